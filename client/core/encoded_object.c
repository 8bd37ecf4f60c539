#include "client/core/encoded_object.h"

#include <stdlib.h>

struct node *node_create(const struct vkw_named *named, struct vkw_bytes encoded,
                         struct vkw_bytes children, struct vkw_bytes strangers)
{
    struct node *node = malloc(sizeof *node + children.size + strangers.size + encoded.size);
    if (!node)
        return NULL;
    atomic_init(&node->references, 1);
    node->size = (uint32_t)encoded.size;
    node->child_count = (uint32_t)(children.size / sizeof(struct node *));
    node->stranger_count = (uint32_t)(strangers.size / sizeof(struct vkw_identifier));
    node->named = *named;
    const struct vkw_bytes parts[] = {children, strangers, encoded};
    void *end = node->children;
    for (size_t i = 0; i < VKW_COUNT(parts); i++)
        if (parts[i].size)
            end = mempcpy(end, parts[i].data, parts[i].size);
    for (uint32_t i = 0; i < node->child_count; i++)
        node_hold(((struct node *const *)children.data)[i]);
    return node;
}

struct node *node_of_name(const struct vkw_named *named)
{
    const struct vkw_bytes none = {0};
    return node_create(named, none, none, none);
}

struct node *node_hold(struct node *node)
{
    atomic_fetch_add(&node->references, 1);
    return node;
}

void node_release(struct node *node)
{
    if (!node || atomic_fetch_sub(&node->references, 1) != 1)
        return;
    for (uint32_t i = 0; i < node->child_count; i++)
        node_release(node->children[i]);
    free(node);
}

struct vkw_hash node_stand_in(const struct vkw_identifier *stranger)
{
    return vkw_hash_of(VKW_BYTES(stranger, sizeof *stranger));
}

/* A body names its refs by their place in the envelope, so only the envelope changes. That fails
 * if the module is there already, from a stage with SPIR-V: the two should have been one ref. */
static bool replace_ref(const struct vkw_object *object, const struct vkw_hash *from,
                        const struct vkw_hash *to)
{
    struct vkw_ref *refs = (struct vkw_ref *)object->refs;
    struct vkw_ref *found = NULL;
    for (size_t i = 0; i < object->ref_count; i++) {
        if (vkw_hash_equal(&refs[i].name, to))
            return false;
        if (vkw_hash_equal(&refs[i].name, from))
            found = &refs[i];
    }
    if (found)
        found->name = *to;
    return found;
}

struct node *node_resolve(const struct node *node, const struct vkw_hash *modules)
{
    struct node *copy = node_create(
        &node->named, node_bytes(node),
        VKW_BYTES(node->children, node->child_count * sizeof(struct node *)), VKW_BYTES(NULL, 0));
    struct vkw_object object;
    bool sound = copy && vkw_object_parse(node_bytes(copy), &object, NULL) == VKW_OK;
    for (uint32_t i = 0; sound && i < node->stranger_count; i++) {
        struct vkw_hash stand_in = node_stand_in(&node_strangers(node)[i]);
        sound = replace_ref(&object, &stand_in, &modules[i]);
    }
    if (!sound) {
        node_release(copy);
        return NULL;
    }
    copy->named.ref.name = vkw_hash_of(node_bytes(copy));
    return copy;
}
