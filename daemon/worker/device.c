#include "daemon/worker/device.h"

#include <stdio.h>
#include <stdlib.h>

#include "anchor.comp.h"
#include "lib/recipe/options.h"

enum vkw_code gpu_result(VkResult result, const char *doing, struct vkw_error *err)
{
    switch (result) {
    case VK_SUCCESS:
        return VKW_OK;
    case VK_ERROR_DEVICE_LOST:
        return vkw_fail(err, VKW_UNAVAILABLE, "the device was lost");
    case VK_ERROR_OUT_OF_DEVICE_MEMORY:
        return vkw_fail(err, VKW_UNAVAILABLE, "the device is out of memory");
    case VK_ERROR_OUT_OF_HOST_MEMORY:
        return vkw_fail(err, VKW_DRIVER, "the driver ran out of memory creating a %s", doing);
    default:
        return vkw_fail(err, VKW_DRIVER, "the driver gave VkResult %d creating a %s", result,
                        doing);
    }
}

enum vkw_code gpu_create_cache(const struct worker_device *gpu, struct vkw_bytes blob,
                               VkPipelineCache *cache, struct vkw_error *err)
{
    if (blob.size && !vkw_target_owns(&gpu->target, blob))
        return vkw_fail(err, VKW_CORRUPT, "the blob is for another target");
    VkPipelineCacheCreateInfo info = {.sType = VK_STRUCTURE_TYPE_PIPELINE_CACHE_CREATE_INFO,
                                      .initialDataSize = blob.size,
                                      .pInitialData = blob.data};
    return gpu_result(vkCreatePipelineCache(gpu->device, &info, NULL, cache), "pipeline cache",
                      err);
}

enum vkw_code gpu_read_cache(const struct worker_device *gpu, VkPipelineCache cache, size_t limit,
                             struct vkw_buffer *out, struct vkw_error *err)
{
    size_t size = 0;
    VKW_TRY(gpu_result(vkGetPipelineCacheData(gpu->device, cache, &size, NULL), "blob", err));
    if (size > limit)
        return vkw_fail(err, VKW_UNSUPPORTED, "its blob is past the limit of %zu bytes", limit);
    vkw_buffer_clear(out);
    uint8_t *data = vkw_buffer_reserve(out, size);
    if (!data)
        return vkw_fail_memory(err);
    /* Drivers leave padding as they find it, and blobs go to other machines. */
    memset(data, 0, size);
    VKW_TRY(gpu_result(vkGetPipelineCacheData(gpu->device, cache, &size, data), "blob", err));
    out->size = size;
    return VKW_OK;
}

static enum vkw_code find_device(VkInstance instance, const struct vkw_hash *name,
                                 VkPhysicalDevice *physical, struct vkw_target *target,
                                 struct vkw_error *err)
{
    VkPhysicalDevice devices[DEVICE_CAPS_DEVICES_MAX];
    uint32_t count = instance_devices(instance, devices);
    for (uint32_t i = 0; i < count; i++) {
        *physical = devices[i];
        if (instance_target(instance, *physical, target, NULL) == VKW_OK &&
            vkw_hash_equal(&target->name, name))
            return VKW_OK;
    }
    return vkw_fail(err, VKW_UNAVAILABLE, "the device is gone, or its driver has changed");
}

static enum vkw_code compile_anchor(struct worker_device *gpu, VkShaderModule module,
                                    VkPipelineCache cache, struct vkw_error *err)
{
    VkPipelineLayoutCreateInfo layout = {VK_STRUCTURE_TYPE_PIPELINE_LAYOUT_CREATE_INFO};
    VKW_TRY(gpu_result(vkCreatePipelineLayout(gpu->device, &layout, NULL, &gpu->anchor_layout),
                       "pipeline layout", err));
    VkComputePipelineCreateInfo info = {
        .sType = VK_STRUCTURE_TYPE_COMPUTE_PIPELINE_CREATE_INFO,
        .stage = {.sType = VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_CREATE_INFO,
                  .stage = VK_SHADER_STAGE_COMPUTE_BIT,
                  .module = module,
                  .pName = "main"},
        .layout = gpu->anchor_layout,
    };
    size_t before = 0, after = 0;
    vkGetPipelineCacheData(gpu->device, cache, &before, NULL);
    VkResult result = vkCreateComputePipelines(gpu->device, cache, 1, &info, NULL, &gpu->anchor);
    vkGetPipelineCacheData(gpu->device, cache, &after, NULL);
    gpu->caches = after > before;
    return gpu_result(result, "first pipeline", err);
}

static enum vkw_code create_anchor(struct worker_device *gpu, struct vkw_error *err)
{
    VkShaderModuleCreateInfo info = {.sType = VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO,
                                     .codeSize = sizeof anchor_comp,
                                     .pCode = anchor_comp};
    VkShaderModule module;
    VkPipelineCache cache = VK_NULL_HANDLE;
    VKW_TRY(gpu_result(vkCreateShaderModule(gpu->device, &info, NULL, &module), "module", err));
    enum vkw_code code = gpu_create_cache(gpu, (struct vkw_bytes){0}, &cache, err);
    if (code == VKW_OK)
        code = compile_anchor(gpu, module, cache, err);
    vkDestroyPipelineCache(gpu->device, cache, NULL);
    vkDestroyShaderModule(gpu->device, module, NULL);
    return code;
}

static void destroy_device(struct worker_device *gpu)
{
    if (gpu->device) {
        vkDestroyPipeline(gpu->device, gpu->anchor, NULL);
        vkDestroyPipelineLayout(gpu->device, gpu->anchor_layout, NULL);
        vkDestroyDevice(gpu->device, NULL);
    }
    gpu->anchor = VK_NULL_HANDLE;
    gpu->anchor_layout = VK_NULL_HANDLE;
    gpu->device = VK_NULL_HANDLE;
}

/* Gives the gpu a device that meets `demand`, unless it has one. If the driver refuses, that is
 * VKW_DRIVER and nothing has changed. */
static enum vkw_code meet(struct worker_device *gpu, const struct demand *demand,
                          struct vkw_error *err)
{
    /* RADV's null device has no queues, and other drivers insist on one. */
    uint32_t families = 0;
    vkGetPhysicalDeviceQueueFamilyProperties(gpu->physical, &families, NULL);
    VkDeviceQueueCreateInfo queue = {.sType = VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO,
                                     .queueCount = 1,
                                     .pQueuePriorities = &(float){0}};
    VkDeviceCreateInfo info = {.sType = VK_STRUCTURE_TYPE_DEVICE_CREATE_INFO,
                               .queueCreateInfoCount = families ? 1 : 0,
                               .pQueueCreateInfos = &queue};
    VKW_AUTO(vkw_arena) arena = {0};
    VKW_TRY(enable_for_profile(&gpu->caps, &gpu->profile, demand, &arena, &info, err));
    if (gpu->device && info.enabledExtensionCount == gpu->extension_count &&
        demand->essential == gpu->demand.essential) {
        gpu->demand = *demand;
        return VKW_OK;
    }
    VkDevice device;
    VKW_TRY(gpu_result(vkCreateDevice(gpu->physical, &info, NULL, &device), "device", err));
    destroy_device(gpu);
    gpu->device = device;
    gpu->demand = *demand;
    gpu->extension_count = info.enabledExtensionCount;
    if (gpu->target.has_identifiers) {
        gpu->identify = (PFN_vkGetShaderModuleCreateInfoIdentifierEXT)vkGetDeviceProcAddr(
            device, "vkGetShaderModuleCreateInfoIdentifierEXT");
        gpu->identify_module = (PFN_vkGetShaderModuleIdentifierEXT)vkGetDeviceProcAddr(
            device, "vkGetShaderModuleIdentifierEXT");
    }
    return create_anchor(gpu, err) ? vkw_wrap(err, VKW_UNAVAILABLE, "the device does not work")
                                   : VKW_OK;
}

/* A driver may list an extension that it cannot start in a worker, as NVIDIA's does without CUDA.
 */
static enum vkw_code create_device(struct worker_device *gpu, struct demand demand,
                                   struct vkw_error *err)
{
    enum vkw_code code = meet(gpu, &demand, err);
    if (code != VKW_DRIVER || demand.essential ||
        !(gpu->profile.extension_count || gpu->profile.feature_count))
        return code;
    demand.essential = true;
    return meet(gpu, &demand, err);
}

bool gpu_provides(const struct worker_device *gpu, const bool *needed)
{
    if (!gpu->profile.partial && !gpu->demand.essential)
        return true;
    const bool *had = gpu->demand.needed;
    for (uint32_t i = 0; i < gpu->caps.extension_count; i++)
        if (needed[i] && !(had && had[i]))
            return false;
    return true;
}

enum vkw_code gpu_provide(struct worker_device *gpu, const bool *needed, struct vkw_error *err)
{
    if (gpu_provides(gpu, needed))
        return VKW_OK;
    const bool *had = gpu->demand.needed;
    uint32_t count = gpu->caps.extension_count;
    bool *all = vkw_arena_copy(&gpu->arena, needed, count * sizeof *needed);
    if (!all)
        return vkw_fail_memory(err);
    for (uint32_t i = 0; had && i < count; i++)
        all[i] |= had[i];
    struct demand before = gpu->demand, demand = before;
    bool cached = gpu->caches;
    demand.needed = all;
    enum vkw_code code = create_device(gpu, demand, err);
    if (code == VKW_DRIVER)
        return vkw_wrap(err, VKW_UNSUPPORTED, "the device refuses an extension that it needs");
    if (code || gpu->caches || !cached)
        return code;
    /* As RADV does with shaderAbort. The other recipes must not pay for it. */
    VKW_TRY(meet(gpu, &before, err));
    return vkw_fail(err, VKW_UNSUPPORTED,
                    "it needs a feature that switches the driver's cache off");
}

static enum vkw_code open_gpu(struct worker_device *gpu, const struct vkw_hash *target,
                              struct vkw_error *err)
{
    const struct vkw_profile *profile = &gpu->profile;
    VKW_TRY(instance_create(profile, instance_newest_version(), &gpu->device_caps_instance, err));
    VKW_TRY(find_device(gpu->device_caps_instance, target, &gpu->physical, &gpu->target, err));
    VKW_TRY(
        device_caps_take(&gpu->caps, gpu->device_caps_instance, gpu->physical, &gpu->arena, err));

    struct demand demand = {gpu->caps.api_version};
    uint32_t asked = VK_MAKE_API_VERSION(0, 1, VK_API_VERSION_MINOR(profile->api_version), 0);
    /* An archive without application info does not say, and may need anything. */
    if (asked < demand.api_version && (profile->api_version || !profile->partial)) {
        demand.api_version = asked;
        VKW_TRY(instance_create(profile, asked, &gpu->instance, err));
        VKW_TRY(find_device(gpu->instance, target, &gpu->physical, &gpu->target, err));
    }
    return create_device(gpu, demand, err);
}

void gpu_pose_as(const struct vkw_profile *profile)
{
    /* Mesa chooses workarounds by the executable's name. */
    if (*profile->executable)
        setenv("MESA_DRICONF_EXECUTABLE_OVERRIDE", profile->executable, 1);
    vkw_options_apply(profile->options);
}

enum vkw_code gpu_init(struct worker_device *gpu, const struct vkw_hash *target,
                       struct vkw_bytes profile, struct vkw_error *err)
{
    *gpu = (struct worker_device){.profile.api_version = instance_newest_version()};
    if (profile.size)
        VKW_TRY(vkw_profile_decode(profile, &gpu->arena, &gpu->profile, err));
    struct vkw_error unknown;
    if (vkw_profile_check_features(&gpu->profile, &unknown))
        fprintf(stderr, "%s\n", unknown.message);
    if (profile.size)
        gpu_pose_as(&gpu->profile);
    if (open_gpu(gpu, target, err) == VKW_OK)
        return VKW_OK;
    return vkw_wrap(err, VKW_UNAVAILABLE, "the driver cannot start");
}

void worker_device_finish(struct worker_device *gpu)
{
    destroy_device(gpu);
    vkDestroyInstance(gpu->instance, NULL);
    vkDestroyInstance(gpu->device_caps_instance, NULL);
    vkw_arena_finish(&gpu->arena);
    *gpu = (struct worker_device){0};
}
