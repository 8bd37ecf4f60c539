#include "client/core/encoded_object.h"

#include <stdlib.h>

struct encoded_object *encoded_object_create(const struct vkw_named *named,
                                             struct vkw_bytes encoded, struct vkw_bytes children,
                                             struct vkw_bytes unresolved_ids)
{
    struct encoded_object *object =
        malloc(sizeof *object + children.size + unresolved_ids.size + encoded.size);
    if (!object)
        return NULL;
    atomic_init(&object->references, 1);
    object->size = (uint32_t)encoded.size;
    object->child_count = (uint32_t)(VKW_LENGTH(children, struct encoded_object *));
    object->unresolved_count = (uint32_t)(VKW_LENGTH(unresolved_ids, struct vkw_identifier));
    object->named = *named;
    const struct vkw_bytes parts[] = {children, unresolved_ids, encoded};
    void *end = object->children;
    for (size_t i = 0; i < VKW_COUNT(parts); i++)
        if (parts[i].size)
            end = mempcpy(end, parts[i].data, parts[i].size);
    for (uint32_t i = 0; i < object->child_count; i++)
        encoded_object_hold(((struct encoded_object *const *)children.data)[i]);
    return object;
}

struct encoded_object *encoded_object_of_name(const struct vkw_named *named)
{
    const struct vkw_bytes none = {0};
    return encoded_object_create(named, none, none, none);
}

struct encoded_object *encoded_object_hold(struct encoded_object *object)
{
    atomic_fetch_add(&object->references, 1);
    return object;
}

void encoded_object_release(struct encoded_object *object)
{
    if (!object || atomic_fetch_sub(&object->references, 1) != 1)
        return;
    for (uint32_t i = 0; i < object->child_count; i++)
        encoded_object_release(object->children[i]);
    free(object);
}

struct vkw_hash encoded_object_stand_in(const struct vkw_identifier *unresolved)
{
    return vkw_hash_of(VKW_BYTES(unresolved, sizeof *unresolved));
}

/* A body names its refs by their place in the envelope, so only the envelope changes. That fails
 * if the module is there already, from a stage with SPIR-V: the two should have been one ref. */
static bool replace_ref(const struct vkw_object *parsed, const struct vkw_hash *from,
                        const struct vkw_hash *to)
{
    struct vkw_ref *refs = (struct vkw_ref *)parsed->refs;
    struct vkw_ref *found = NULL;
    for (size_t i = 0; i < parsed->ref_count; i++) {
        if (vkw_hash_equal(&refs[i].name, to))
            return false;
        if (vkw_hash_equal(&refs[i].name, from))
            found = &refs[i];
    }
    if (found)
        found->name = *to;
    return found;
}

struct encoded_object *encoded_object_resolve(const struct encoded_object *object,
                                              const struct vkw_hash *modules)
{
    struct encoded_object *copy = encoded_object_create(
        &object->named, encoded_object_bytes(object),
        VKW_BYTES(object->children, object->child_count * sizeof(struct encoded_object *)),
        VKW_BYTES(NULL, 0));
    struct vkw_object parsed;
    bool sound = copy && vkw_object_parse(encoded_object_bytes(copy), &parsed, NULL) == VKW_OK;
    for (uint32_t i = 0; sound && i < object->unresolved_count; i++) {
        struct vkw_hash stand_in = encoded_object_stand_in(&encoded_object_unresolved(object)[i]);
        sound = replace_ref(&parsed, &stand_in, &modules[i]);
    }
    if (!sound) {
        encoded_object_release(copy);
        return NULL;
    }
    copy->named.ref.name = vkw_hash_of(encoded_object_bytes(copy));
    return copy;
}
