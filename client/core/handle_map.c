#include "client/core/handle_map.h"

/* Modules are many, so they have no object. Their names lie apart, as a table is half empty. */
struct module_entry {
    uint32_t adds;
    uint32_t place; /* among the names, from 1 */
};

union module_name {
    struct vkw_hash name;
    uint32_t next_vacancy;
};

struct encoded_object_entry {
    uint32_t adds;
    uint16_t border_slot;
    bool has_border_slot;
    struct encoded_object *object;
};

static union module_name *name_at(const struct handle_map *map, uint32_t place)
{
    return (union module_name *)(void *)map->module_names.data + (place - 1);
}

/* 0 when out of memory. */
static uint32_t take_place(struct handle_map *map)
{
    uint32_t place = map->vacancy;
    if (place)
        map->vacancy = name_at(map, place)->next_vacancy;
    else if (vkw_buffer_extend(&map->module_names, sizeof(union module_name)))
        place = (uint32_t)(VKW_LENGTH(map->module_names, union module_name));
    map->module_names.failed = false;
    return place;
}

static void vacate(struct handle_map *map, uint32_t place)
{
    name_at(map, place)->next_vacancy = map->vacancy;
    map->vacancy = place;
}

void handle_map_init(struct handle_map *map)
{
    *map = (struct handle_map){0};
    fork_mutex_init(&map->mutex, NULL, NULL);
    for (int family = 0; family < VKW_KIND_END; family++)
        map->handles[family] = VKW_MAP(uint64_t, struct encoded_object_entry);
    map->handles[VKW_KIND_MODULE] = VKW_MAP(uint64_t, struct module_entry);
    spirv_names_init(&map->inline_names);
}

void handle_map_finish(struct handle_map *map)
{
    for (int family = 0; family < VKW_KIND_END; family++) {
        if (family != VKW_KIND_MODULE)
            VKW_MAP_EACH (struct encoded_object_entry, entry, &map->handles[family])
                encoded_object_release(entry->object);
        vkw_map_finish(&map->handles[family]);
    }
    vkw_buffer_finish(&map->module_names);
    spirv_names_finish(&map->inline_names);
    fork_mutex_finish(&map->mutex);
}

void handle_map_add_module(struct handle_map *map, uint64_t handle, const struct vkw_hash *name)
{
    struct vkw_map *modules = &map->handles[VKW_KIND_MODULE];
    fork_mutex_lock(&map->mutex);
    struct module_entry *entry = vkw_map_put(modules, &handle, NULL);
    if (entry && !entry->place)
        entry->place = take_place(map);
    if (entry && entry->place) {
        entry->adds++;
        name_at(map, entry->place)->name = *name;
    } else {
        vkw_map_remove(modules, &handle);
    }
    fork_mutex_unlock(&map->mutex);
}

bool handle_map_find_module(struct handle_map *map, uint64_t handle, struct vkw_hash *name)
{
    fork_mutex_lock(&map->mutex);
    const struct module_entry *entry = vkw_map_get(&map->handles[VKW_KIND_MODULE], &handle);
    if (entry)
        *name = name_at(map, entry->place)->name;
    fork_mutex_unlock(&map->mutex);
    return entry;
}

void handle_map_add(struct handle_map *map, enum vkw_kind family, uint64_t handle,
                    struct encoded_object *object)
{
    struct encoded_object *replaced = NULL;
    fork_mutex_lock(&map->mutex);
    struct encoded_object_entry *entry = vkw_map_put(&map->handles[family], &handle, NULL);
    /* Another thread may be encoding with the equal object that is there, so that one stays. */
    if (entry && !(entry->object && object &&
                   vkw_hash_equal(&entry->object->named.ref.name, &object->named.ref.name))) {
        replaced = entry->object;
        entry->object = object ? encoded_object_hold(object) : NULL;
    }
    if (entry)
        entry->adds++;
    fork_mutex_unlock(&map->mutex);
    encoded_object_release(replaced);
}

uint32_t handle_map_take_border_slot(struct handle_map *map, uint64_t sampler)
{
    fork_mutex_lock(&map->mutex);
    struct encoded_object_entry *entry =
        vkw_map_put(&map->handles[VKW_KIND_SAMPLER], &sampler, NULL);
    uint32_t slot = vkw_border_first_free(&map->borders);
    if (entry && !entry->has_border_slot && slot < VKW_BORDER_SLOTS) {
        entry->has_border_slot = true;
        entry->border_slot = (uint16_t)slot;
        vkw_border_set_used(&map->borders, slot, true);
    }
    slot = entry ? entry->border_slot : 0;
    fork_mutex_unlock(&map->mutex);
    return slot;
}

void handle_map_remove(struct handle_map *map, enum vkw_kind family, uint64_t handle)
{
    struct encoded_object *removed = NULL;
    fork_mutex_lock(&map->mutex);
    uint32_t *adds = vkw_map_get(&map->handles[family], &handle);
    if (adds && --*adds == 0) {
        if (family == VKW_KIND_MODULE) {
            vacate(map, ((struct module_entry *)adds)->place);
        } else {
            const struct encoded_object_entry *entry = (void *)adds;
            removed = entry->object;
            if (entry->has_border_slot)
                vkw_border_set_used(&map->borders, entry->border_slot, false);
        }
        vkw_map_remove(&map->handles[family], &handle);
    }
    fork_mutex_unlock(&map->mutex);
    encoded_object_release(removed);
}

struct writing {
    struct encoded_info *encoding;
    struct handle_map *map;
    module_finder *find;
    void *context;
};

static enum vkw_code name_handle(void *context, enum vkw_kind family, uint64_t handle,
                                 struct vkw_named *named, struct vkw_error *err)
{
    const struct writing *writing = context;
    struct encoded_object *object = NULL;
    fork_mutex_lock(&writing->map->mutex);
    const void *entry = vkw_map_get(&writing->map->handles[family], &handle);
    if (entry && family == VKW_KIND_MODULE)
        named->ref = (struct vkw_ref){
            VKW_KIND_MODULE,
            name_at(writing->map, ((const struct module_entry *)entry)->place)->name};
    else if (entry)
        object = ((const struct encoded_object_entry *)entry)->object;
    fork_mutex_unlock(&writing->map->mutex);

    if (entry && family == VKW_KIND_MODULE) {
        writing->encoding->has_stages = true;
        return VKW_OK;
    }
    if (!object)
        return vkw_fail(err, VKW_UNSUPPORTED, "it uses a %s that is untracked or cannot be cached",
                        family == VKW_KIND_GRAPHICS ? "library" : vkw_kind_name(family));
    if (object->unresolved_count)
        return vkw_fail(err, VKW_NOT_FOUND, "a library was made from an unknown identifier");
    *named = object->named;
    vkw_buffer_append(&writing->encoding->children, &object, sizeof(struct encoded_object *));
    return VKW_OK;
}

static enum vkw_code name_code(void *context, struct vkw_bytes spirv, struct vkw_hash *name,
                               struct vkw_error *err)
{
    (void)err;
    const struct writing *writing = context;
    struct encoded_info *encoding = writing->encoding;
    struct inline_module module = {spirv_names_get(&writing->map->inline_names, spirv), spirv};
    vkw_buffer_append(&encoding->inline_modules, &module, sizeof module);
    encoding->has_stages = true;
    *name = module.name;
    return VKW_OK;
}

static enum vkw_code name_identifier(void *context, const struct vkw_identifier *identifier,
                                     struct vkw_hash *name, struct vkw_error *err)
{
    (void)err;
    const struct writing *writing = context;
    struct vkw_buffer *unresolved_ids = &writing->encoding->unresolved_ids;
    writing->encoding->has_stages = true;
    bool listed = false;
    for (size_t at = 0; at < unresolved_ids->size; at += sizeof *identifier)
        listed |= memcmp(unresolved_ids->data + at, identifier, sizeof *identifier) == 0;
    if (!listed && writing->find(writing->context, identifier, name))
        return VKW_OK;
    if (!listed)
        vkw_buffer_append(unresolved_ids, identifier, sizeof *identifier);
    *name = encoded_object_stand_in(identifier);
    return VKW_OK;
}

enum vkw_code encoded_info_write(struct encoded_info *encoding, struct handle_map *map,
                                 enum vkw_kind kind, const void *info, module_finder *find,
                                 void *context, struct vkw_error *err)
{
    struct writing writing = {encoding, map, find, context};
    const struct vkw_namer namer = {name_handle, name_code, name_identifier, &writing};
    encoding->has_stages = false;
    vkw_buffer_clear(&encoding->children);
    vkw_buffer_clear(&encoding->unresolved_ids);
    vkw_buffer_clear(&encoding->inline_modules);
    VKW_TRY(vkw_encode(kind, info, &namer, &encoding->encoded, &encoding->named, err));
    if (encoding->children.failed || encoding->unresolved_ids.failed ||
        encoding->inline_modules.failed)
        return vkw_fail_memory(err);
    return VKW_OK;
}

struct encoded_object *encoded_info_keep(const struct encoded_info *encoding)
{
    return encoded_object_create(&encoding->named, VKW_VIEW(encoding->encoded),
                                 VKW_VIEW(encoding->children), VKW_VIEW(encoding->unresolved_ids));
}

void encoded_info_finish(struct encoded_info *encoding)
{
    vkw_buffer_finish(&encoding->encoded);
    vkw_buffer_finish(&encoding->children);
    vkw_buffer_finish(&encoding->unresolved_ids);
    vkw_buffer_finish(&encoding->inline_modules);
}
