/* An encoded object that the daemon may yet ask for. A program can destroy a sampler or a layout
 * while what was made from it lives on, so each holds those that it refers to. Modules
 * are not among those: they are sent ahead of any pipeline. Reference counts are thread-safe. */
#ifndef VKW_CLIENT_CORE_ENCODED_OBJECT_H
#define VKW_CLIENT_CORE_ENCODED_OBJECT_H

#include <stdatomic.h>

#include "lib/recipe/codec.h"

struct encoded_object {
    atomic_uint references;
    uint32_t size; /* 0 if only the name is kept */
    uint32_t child_count;
    /* Identifiers whose modules were not known. While there are any, the name is not final. */
    uint32_t unresolved_count;
    struct vkw_named named;
    struct encoded_object *children[]; /* then the unresolved identifiers, then the bytes */
};

/* Copies the arrays and holds the children. Any of them may be empty. NULL when out of memory. */
struct encoded_object *encoded_object_create(const struct vkw_named *named,
                                             struct vkw_bytes encoded, struct vkw_bytes children,
                                             struct vkw_bytes unresolved_ids);
/* Enough to link a library that the daemon has. NULL when out of memory. */
struct encoded_object *encoded_object_of_name(const struct vkw_named *named);
struct encoded_object *encoded_object_hold(struct encoded_object *object);
/* `object` may be NULL. */
void encoded_object_release(struct encoded_object *object);

static inline const struct vkw_identifier *
encoded_object_unresolved(const struct encoded_object *object)
{
    return (const struct vkw_identifier *)(object->children + object->child_count);
}

static inline struct vkw_bytes encoded_object_bytes(const struct encoded_object *object)
{
    return VKW_BYTES(encoded_object_unresolved(object) + object->unresolved_count, object->size);
}

/* What a recipe has in place of an unresolved identifier's module. */
struct vkw_hash encoded_object_stand_in(const struct vkw_identifier *unresolved);
/* The same pipeline under its final name, given each unresolved identifier's module. NULL on
 * failure. */
struct encoded_object *encoded_object_resolve(const struct encoded_object *object,
                                              const struct vkw_hash *modules);

#endif
