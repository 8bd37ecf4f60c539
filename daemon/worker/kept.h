/* The objects and caches that a worker holds on to, so that related pipelines need not make them
 * again. The daemon decides for how long (proto/worker.proto). */
#ifndef VKW_DAEMON_WORKER_KEPT_H
#define VKW_DAEMON_WORKER_KEPT_H

#include "daemon/worker/device.h"
#include "lib/recipe/border.h"
#include "lib/recipe/object.h"
#include "proto/worker.pb-c.h"

/* The core name, or the extension's where the app's version is too old for that. */
#define DEVICE_CALL(device, name) ((PFN_##name)device_call(device, #name, #name "KHR"))

static inline PFN_vkVoidFunction device_call(VkDevice device, const char *name,
                                             const char *extension_name)
{
    PFN_vkVoidFunction call = vkGetDeviceProcAddr(device, name);
    return call ? call : vkGetDeviceProcAddr(device, extension_name);
}

struct kept_object {
    enum vkw_kind kind;
    union {
        uint64_t bits;
        VkShaderModule module;
        VkSamplerYcbcrConversion conversion;
        VkSampler sampler;
        VkDescriptorSetLayout set_layout;
        VkPipelineLayout layout;
        VkRenderPass pass;
        VkPipeline pipeline;
    };
};

struct kept_cache {
    VkPipelineCache cache;
    size_t size; /* of the data that the daemon knows it by */
};

struct kept {
    struct vkw_buffer objects; /* of struct kept_object, oldest first */
    struct vkw_map names;      /* to the same */
    struct vkw_map caches;     /* by id */
    struct vkw_border_table borders;
};

#define KEPT_INIT                                                                                  \
    {                                                                                              \
        .names = VKW_MAP(struct vkw_hash, struct kept_object),                                     \
        .caches = VKW_MAP(uint64_t, struct kept_cache)                                             \
    }

/* Takes over the object, even on failure. */
enum vkw_code kept_add(struct kept *kept, const struct worker_device *gpu, const void *name,
                       struct kept_object object, struct vkw_error *err);
/* Makes the cache, unless it has one of that id. */
enum vkw_code kept_add_cache(struct kept *kept, const struct worker_device *gpu,
                             const Vkw__Cache *given, struct vkw_error *err);
/* Destroys all of it. */
void kept_clear(struct kept *kept, const struct worker_device *gpu);

#endif
