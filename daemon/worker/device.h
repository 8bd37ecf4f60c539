/* A worker's instance and device, made as the profile's app made its own. */
#ifndef VKW_DAEMON_WORKER_DEVICE_H
#define VKW_DAEMON_WORKER_DEVICE_H

#include "daemon/worker/device_features.h"

struct worker_device {
    struct vkw_arena arena;
    struct vkw_target target;
    struct device_caps caps;
    VkInstance device_caps_instance;
    VkInstance instance; /* null if that of `caps` serves */
    VkPhysicalDevice physical;
    struct vkw_profile profile;
    struct demand demand;
    uint32_t extension_count; /* that the device has enabled */
    VkDevice device;
    PFN_vkGetShaderModuleCreateInfoIdentifierEXT identify; /* NULL without identifiers */
    PFN_vkGetShaderModuleIdentifierEXT identify_module;    /* the same */
    /* RADV frees its shader arena with the last pipeline, and has crashed remaking it again and
     * again. So one pipeline stays. */
    VkPipelineLayout anchor_layout;
    VkPipeline anchor;
    bool caches; /* compiling the anchor put something in a cache */
};

/* Gives this process a decoded profile's executable and options, in place of the daemon's. */
void gpu_pose_as(const struct vkw_profile *profile);
/* `profile` is an encoded one, or empty for the barest device. Fails with VKW_UNAVAILABLE if the
 * driver is at fault. Finish it even after a failure. */
enum vkw_code gpu_init(struct worker_device *gpu, const struct vkw_hash *target,
                       struct vkw_bytes profile, struct vkw_error *err);
bool gpu_provides(const struct worker_device *gpu, const bool *needed);
/* Where the device was not made from a whole list of extensions, replaces it with one that also has
 * those that are `needed` (see struct device_caps). No object of the device's may exist.
 */
enum vkw_code gpu_provide(struct worker_device *gpu, const bool *needed, struct vkw_error *err);
void worker_device_finish(struct worker_device *gpu);

/* VKW_OK for VK_SUCCESS. VKW_UNAVAILABLE if the device is at fault, else VKW_DRIVER. */
enum vkw_code gpu_result(VkResult result, const char *doing, struct vkw_error *err);
/* `blob` may be empty. One of another target is refused. */
enum vkw_code gpu_create_cache(const struct worker_device *gpu, struct vkw_bytes blob,
                               VkPipelineCache *cache, struct vkw_error *err);
/* Replaces the contents of `out`. */
enum vkw_code gpu_read_cache(const struct worker_device *gpu, VkPipelineCache cache, size_t limit,
                             struct vkw_buffer *out, struct vkw_error *err);

#endif
