/* Create infos to canonical bytes and back. Equal pipelines encode alike, whatever their handles,
 * pNext order, feedback structs, cache-control flags and ignored state. All thread-safe. */
#ifndef VKW_RECIPE_CODEC_H
#define VKW_RECIPE_CODEC_H

#include "lib/recipe/schema.h"
#include "lib/recipe/target.h"
#include "lib/util/arena.h"

#define VKW_SUBPASS_MAX 64

/* An encoded object, and what encoding a pipeline must know about it. A plain value. */
struct vkw_named {
    struct vkw_ref ref;
    /* Of a graphics library. */
    bool discards;
    bool has_mesh;
    bool has_layout;
    union {
        struct vkw_hash layout;
        /* Of a render pass: a bit for each subpass that has such an attachment. */
        struct {
            uint64_t color_subpasses;
            uint64_t depth_subpasses;
        };
    };
};

/* How the caller names what a create info points to. A failure ends the encoding with its code.
 * A call may be repeated for one handle. None is made for a handle that Vulkan ignores. */
struct vkw_namer {
    /* `handle` is not null. For anything but a module, give what vkw_encode gave for it. */
    enum vkw_code (*handle)(void *context, enum vkw_kind family, uint64_t handle,
                            struct vkw_named *named, struct vkw_error *err);
    /* A stage with inline SPIR-V. If NULL, it is only hashed. */
    enum vkw_code (*code)(void *context, struct vkw_bytes spirv, struct vkw_hash *name,
                          struct vkw_error *err);
    /* A stage with only an identifier. If NULL, such a stage is VKW_NOT_FOUND. */
    enum vkw_code (*identifier)(void *context, const struct vkw_identifier *identifier,
                                struct vkw_hash *name, struct vkw_error *err);
    void *context;
};

/* Replaces the contents of `out` with the object for `info`, a create info of `kind`. Reads no
 * pointer that Vulkan ignores. VKW_UNSUPPORTED names a pNext struct that cannot be part of a
 * recipe.
 *
 * A pipeline that links libraries and gives no layout gets theirs, as Fossilize does not record it.
 * So an object can refer to one that the namer was not asked for, but that its libraries refer to.
 */
enum vkw_code vkw_encode(enum vkw_kind kind, const void *info, const struct vkw_namer *namer,
                         struct vkw_buffer *out, struct vkw_named *named, struct vkw_error *err);

struct vkw_resolver {
    /* The handle for a ref. For a module it may leave `handle` 0 and fill `identifier` instead. */
    enum vkw_code (*resolve)(void *context, const struct vkw_ref *ref, uint64_t *handle,
                             struct vkw_identifier *identifier, struct vkw_error *err);
    void *context;
    uint64_t pipeline_flags; /* added to a pipeline's own */
};

/* Builds the create info of `object` in `arena`. Safe on any bytes, given an arena with a limit.
 * Flags that need more than 31 bits come as a chained struct vkw_flags2. Without a resolver, a
 * handle is its ref's index in object->refs plus 1. */
enum vkw_code vkw_decode(const struct vkw_object *object, const struct vkw_resolver *resolver,
                         struct vkw_arena *arena, void **info, struct vkw_error *err);

#define VKW_DECODE_LIMIT (64 * VKW_MIB)

/* Checks that bytes from outside are a whole object of some kind, and parses their envelope. An
 * object with structs from newer headers passes: only compiling it needs to know them. */
enum vkw_code vkw_object_check(struct vkw_bytes bytes, struct vkw_object *object,
                               struct vkw_error *err);

#endif
