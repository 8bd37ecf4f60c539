/* An encoded object that the daemon may yet ask for. A program can destroy a sampler or a layout
 * while what was made from it lives on, so a node holds the nodes that it refers to. Modules are
 * not among those: they are sent ahead of any pipeline. Reference counts are thread-safe. */
#ifndef VKW_CLIENT_CORE_ENCODED_OBJECT_H
#define VKW_CLIENT_CORE_ENCODED_OBJECT_H

#include <stdatomic.h>

#include "lib/recipe/codec.h"

struct node {
    atomic_uint references;
    uint32_t size; /* 0 if only the name is kept */
    uint32_t child_count;
    /* Identifiers whose modules were not known. While there are any, the name is not final. */
    uint32_t stranger_count;
    struct vkw_named named;
    struct node *children[]; /* then the strangers, then the bytes */
};

/* Copies the arrays and holds the children. Any of them may be empty. NULL when out of memory. */
struct node *node_create(const struct vkw_named *named, struct vkw_bytes encoded,
                         struct vkw_bytes children, struct vkw_bytes strangers);
/* Enough to link a library that the daemon has. NULL when out of memory. */
struct node *node_of_name(const struct vkw_named *named);
struct node *node_hold(struct node *node);
/* `node` may be NULL. */
void node_release(struct node *node);

static inline const struct vkw_identifier *node_strangers(const struct node *node)
{
    return (const struct vkw_identifier *)(node->children + node->child_count);
}

static inline struct vkw_bytes node_bytes(const struct node *node)
{
    return VKW_BYTES(node_strangers(node) + node->stranger_count, node->size);
}

/* What a recipe has in place of a stranger's module. */
struct vkw_hash node_stand_in(const struct vkw_identifier *stranger);
/* The same pipeline under its final name, given each stranger's module. NULL on failure. */
struct node *node_resolve(const struct node *node, const struct vkw_hash *modules);

#endif
