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

static union module_name *name_at(const struct handle_map *handle_map, uint32_t place)
{
    return (union module_name *)(void *)handle_map->module_names.data + (place - 1);
}

/* 0 when out of memory. */
static uint32_t take_place(struct handle_map *handle_map)
{
    uint32_t place = handle_map->vacancy;
    if (place)
        handle_map->vacancy = name_at(handle_map, place)->next_vacancy;
    else if (vkw_buffer_extend(&handle_map->module_names, sizeof(union module_name)))
        place = (uint32_t)(handle_map->module_names.size / sizeof(union module_name));
    handle_map->module_names.failed = false;
    return place;
}

static void vacate(struct handle_map *handle_map, uint32_t place)
{
    name_at(handle_map, place)->next_vacancy = handle_map->vacancy;
    handle_map->vacancy = place;
}

void handle_map_init(struct handle_map *handle_map)
{
    *handle_map = (struct handle_map){0};
    fork_mutex_init(&handle_map->fork_mutex, NULL, NULL);
    for (int family = 0; family < VKW_KIND_END; family++)
        handle_map->handles[family] = VKW_MAP(uint64_t, struct encoded_object_entry);
    handle_map->handles[VKW_KIND_MODULE] = VKW_MAP(uint64_t, struct module_entry);
}

void handle_map_finish(struct handle_map *handle_map)
{
    for (int family = 0; family < VKW_KIND_END; family++) {
        if (family != VKW_KIND_MODULE)
            VKW_MAP_EACH (struct encoded_object_entry, entry, &handle_map->handles[family])
                encoded_object_release(entry->object);
        vkw_map_finish(&handle_map->handles[family]);
    }
    vkw_buffer_finish(&handle_map->module_names);
    fork_mutex_finish(&handle_map->fork_mutex);
}

void handle_map_add_module(struct handle_map *handle_map, uint64_t handle,
                           const struct vkw_hash *name)
{
    struct vkw_map *modules = &handle_map->handles[VKW_KIND_MODULE];
    fork_mutex_lock(&handle_map->fork_mutex);
    struct module_entry *entry = vkw_map_put(modules, &handle, NULL);
    if (entry && !entry->place)
        entry->place = take_place(handle_map);
    if (entry && entry->place) {
        entry->adds++;
        name_at(handle_map, entry->place)->name = *name;
    } else {
        vkw_map_remove(modules, &handle);
    }
    fork_mutex_unlock(&handle_map->fork_mutex);
}

void handle_map_add(struct handle_map *handle_map, enum vkw_kind family, uint64_t handle,
                    struct encoded_object *object)
{
    struct encoded_object *replaced = NULL;
    fork_mutex_lock(&handle_map->fork_mutex);
    struct encoded_object_entry *entry = vkw_map_put(&handle_map->handles[family], &handle, NULL);
    /* Another thread may be encoding with the equal object that is there, so that one stays. */
    if (entry && !(entry->object && object &&
                   vkw_hash_equal(&entry->object->named.ref.name, &object->named.ref.name))) {
        replaced = entry->object;
        entry->object = object ? encoded_object_hold(object) : NULL;
    }
    if (entry)
        entry->adds++;
    fork_mutex_unlock(&handle_map->fork_mutex);
    encoded_object_release(replaced);
}

uint32_t handle_map_take_border_slot(struct handle_map *handle_map, uint64_t sampler)
{
    fork_mutex_lock(&handle_map->fork_mutex);
    struct encoded_object_entry *entry =
        vkw_map_put(&handle_map->handles[VKW_KIND_SAMPLER], &sampler, NULL);
    uint32_t slot = vkw_border_first_free(&handle_map->borders);
    if (entry && !entry->has_border_slot && slot < VKW_BORDER_SLOTS) {
        entry->has_border_slot = true;
        entry->border_slot = (uint16_t)slot;
        vkw_border_set_used(&handle_map->borders, slot, true);
    }
    slot = entry ? entry->border_slot : 0;
    fork_mutex_unlock(&handle_map->fork_mutex);
    return slot;
}

void handle_map_remove(struct handle_map *handle_map, enum vkw_kind family, uint64_t handle)
{
    struct encoded_object *removed = NULL;
    fork_mutex_lock(&handle_map->fork_mutex);
    uint32_t *adds = vkw_map_get(&handle_map->handles[family], &handle);
    if (adds && --*adds == 0) {
        if (family == VKW_KIND_MODULE) {
            vacate(handle_map, ((struct module_entry *)adds)->place);
        } else {
            const struct encoded_object_entry *entry = (void *)adds;
            removed = entry->object;
            if (entry->has_border_slot)
                vkw_border_set_used(&handle_map->borders, entry->border_slot, false);
        }
        vkw_map_remove(&handle_map->handles[family], &handle);
    }
    fork_mutex_unlock(&handle_map->fork_mutex);
    encoded_object_release(removed);
}

struct writing {
    struct encoded_info *encoded_info;
    struct handle_map *handle_map;
    module_finder *find;
    void *context;
};

static enum vkw_code name_handle(void *context, enum vkw_kind family, uint64_t handle,
                                 struct vkw_named *named, struct vkw_error *err)
{
    const struct writing *writing = context;
    struct encoded_object *object = NULL;
    fork_mutex_lock(&writing->handle_map->fork_mutex);
    const void *entry = vkw_map_get(&writing->handle_map->handles[family], &handle);
    if (entry && family == VKW_KIND_MODULE)
        named->ref = (struct vkw_ref){
            VKW_KIND_MODULE,
            name_at(writing->handle_map, ((const struct module_entry *)entry)->place)->name};
    else if (entry)
        object = ((const struct encoded_object_entry *)entry)->object;
    fork_mutex_unlock(&writing->handle_map->fork_mutex);

    if (entry && family == VKW_KIND_MODULE) {
        writing->encoded_info->has_stages = true;
        return VKW_OK;
    }
    if (!object)
        return vkw_fail(err, VKW_UNSUPPORTED, "it uses a %s that is untracked or cannot be cached",
                        family == VKW_KIND_GRAPHICS ? "library" : vkw_kind_name(family));
    if (object->unresolved_count)
        return vkw_fail(err, VKW_NOT_FOUND, "a library was made from an unknown identifier");
    *named = object->named;
    vkw_buffer_append(&writing->encoded_info->children, &object, sizeof(struct encoded_object *));
    return VKW_OK;
}

static enum vkw_code name_code(void *context, struct vkw_bytes spirv, struct vkw_hash *name,
                               struct vkw_error *err)
{
    (void)err;
    struct encoded_info *encoded_info = ((const struct writing *)context)->encoded_info;
    struct inline_module module = {vkw_hash_of(spirv), spirv};
    vkw_buffer_append(&encoded_info->inline_modules, &module, sizeof module);
    encoded_info->has_stages = true;
    *name = module.name;
    return VKW_OK;
}

static enum vkw_code name_identifier(void *context, const struct vkw_identifier *identifier,
                                     struct vkw_hash *name, struct vkw_error *err)
{
    (void)err;
    const struct writing *writing = context;
    struct vkw_buffer *unresolved_ids = &writing->encoded_info->unresolved_ids;
    writing->encoded_info->has_stages = true;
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

enum vkw_code encoded_info_write(struct encoded_info *encoded_info, struct handle_map *handle_map,
                                 enum vkw_kind kind, const void *info, module_finder *find,
                                 void *context, struct vkw_error *err)
{
    struct writing writing = {encoded_info, handle_map, find, context};
    const struct vkw_namer namer = {name_handle, name_code, name_identifier, &writing};
    encoded_info->has_stages = false;
    vkw_buffer_clear(&encoded_info->children);
    vkw_buffer_clear(&encoded_info->unresolved_ids);
    vkw_buffer_clear(&encoded_info->inline_modules);
    VKW_TRY(vkw_encode(kind, info, &namer, &encoded_info->encoded, &encoded_info->named, err));
    if (encoded_info->children.failed || encoded_info->unresolved_ids.failed ||
        encoded_info->inline_modules.failed)
        return vkw_fail_memory(err);
    return VKW_OK;
}

struct encoded_object *encoded_info_keep(const struct encoded_info *encoded_info)
{
    return encoded_object_create(&encoded_info->named, VKW_VIEW(encoded_info->encoded),
                                 VKW_VIEW(encoded_info->children),
                                 VKW_VIEW(encoded_info->unresolved_ids));
}

void encoded_info_finish(struct encoded_info *encoded_info)
{
    vkw_buffer_finish(&encoded_info->encoded);
    vkw_buffer_finish(&encoded_info->children);
    vkw_buffer_finish(&encoded_info->unresolved_ids);
    vkw_buffer_finish(&encoded_info->inline_modules);
}
