/* The envelope of everything that is named by its SHA-256 (docs/formats.md). It tells an object's
 * kind and what the object refers to, without any knowledge of Vulkan. */
#ifndef VKW_RECIPE_OBJECT_H
#define VKW_RECIPE_OBJECT_H

#include "lib/util/error.h"
#include "lib/util/hash.h"
#include "lib/util/map.h"

#define VKW_OBJECT_VERSION 1
#define VKW_SPIRV_MAGIC 0x07230203
#define VKW_SPIRV_HEADER_SIZE 20
#define VKW_MODULE_MAX (32 * VKW_MIB)
#define VKW_OBJECT_MAX (4 * VKW_MIB)
#define VKW_REFS_MAX 65536
/* From a pipeline down through its libraries to a sampler's conversion. */
#define VKW_DEPTH_MAX 16
#define VKW_BLOB_MAX (60 * VKW_MIB)

/* The values are stored. */
enum vkw_kind {
    VKW_KIND_MODULE = 1,
    VKW_KIND_PROFILE = 2,
    VKW_KIND_CONVERSION = 3,
    VKW_KIND_SAMPLER = 4,
    VKW_KIND_SET_LAYOUT = 5,
    VKW_KIND_PIPELINE_LAYOUT = 6,
    VKW_KIND_RENDER_PASS = 7,
    VKW_KIND_RENDER_PASS2 = 8,
    VKW_KIND_GRAPHICS = 9,
    VKW_KIND_COMPUTE = 10,
    VKW_KIND_RAY_TRACING = 11,
    VKW_KIND_END
};

struct vkw_ref {
    uint8_t kind;
    struct vkw_hash name;
};

/* A recipe as it was seen under a profile: the unit of compiling. */
struct vkw_pipeline_key {
    struct vkw_hash recipe;
    struct vkw_hash profile;
};

/* Appends an object's bytes to `out`. */
typedef enum vkw_code vkw_object_loader(void *context, const struct vkw_ref *ref,
                                        struct vkw_buffer *out, struct vkw_error *err);

/* A view of encoded bytes. A module is plain SPIR-V: it has no refs, and its body is all of it. */
struct vkw_object {
    enum vkw_kind kind;
    size_t ref_count;
    const struct vkw_ref *refs;
    struct vkw_bytes body;
};

enum vkw_code vkw_object_parse(struct vkw_bytes bytes, struct vkw_object *object,
                               struct vkw_error *err);
/* Appends the envelope. The body follows it. */
void vkw_object_begin(struct vkw_buffer *out, enum vkw_kind kind, const struct vkw_ref *refs,
                      size_t ref_count);

const char *vkw_kind_name(enum vkw_kind kind);

/* A pipeline object is the root of a recipe, and its name is the recipe's key. */
static inline bool vkw_kind_is_pipeline(enum vkw_kind kind)
{
    return kind >= VKW_KIND_GRAPHICS && kind <= VKW_KIND_RAY_TRACING;
}

/* One kind per Vulkan handle type: render passes share one, and so do pipelines. */
static inline enum vkw_kind vkw_kind_family(enum vkw_kind kind)
{
    if (kind == VKW_KIND_RENDER_PASS2)
        return VKW_KIND_RENDER_PASS;
    return vkw_kind_is_pipeline(kind) ? VKW_KIND_GRAPHICS : kind;
}

/* Walks all that a root needs: each object once, and after everything that it refers to. */
struct vkw_walk {
    /* VKW_NOT_FOUND ends the walk unless `missing` is set. */
    vkw_object_loader *load;
    /* May be NULL. `bytes` is empty for a module unless `load_modules` is set. */
    enum vkw_code (*visit)(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                           struct vkw_error *err);
    enum vkw_code (*missing)(void *context, const struct vkw_ref *ref, struct vkw_error *err);
    void *context;
    bool load_modules;
    /* A VKW_SET(struct vkw_ref) of objects to pass over, which the walk adds to. May be NULL. */
    struct vkw_map *seen;
};

/* The root is a pipeline. Its ref has kind 0 in `load` and `missing`, and its own in `visit`.
 * Fails on nesting past VKW_DEPTH_MAX, and on an object whose hash or kind is not its ref's. */
enum vkw_code vkw_object_walk(const struct vkw_walk *walk, const struct vkw_hash *root,
                              struct vkw_error *err);

#endif
