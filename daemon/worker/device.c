#include "daemon/worker/device.h"

#include "anchor.comp.h"
#include "daemon/worker/enable.h"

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

enum vkw_code gpu_create_cache(const struct gpu *gpu, struct vkw_bytes blob, VkPipelineCache *cache,
                               struct vkw_error *err)
{
    if (blob.size && !vkw_target_owns(&gpu->target, blob))
        return vkw_fail(err, VKW_CORRUPT, "the blob is for another target");
    VkPipelineCacheCreateInfo info = {.sType = VK_STRUCTURE_TYPE_PIPELINE_CACHE_CREATE_INFO,
                                      .initialDataSize = blob.size,
                                      .pInitialData = blob.data};
    return gpu_result(vkCreatePipelineCache(gpu->device, &info, NULL, cache), "pipeline cache",
                      err);
}

enum vkw_code gpu_read_cache(const struct gpu *gpu, VkPipelineCache cache, size_t limit,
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
    VkPhysicalDevice devices[SURVEY_DEVICES_MAX];
    uint32_t count = instance_devices(instance, devices);
    for (uint32_t i = 0; i < count; i++) {
        *physical = devices[i];
        if (instance_target(instance, *physical, target, NULL) == VKW_OK &&
            vkw_hash_equal(&target->name, name))
            return VKW_OK;
    }
    return vkw_fail(err, VKW_UNAVAILABLE, "the device is gone, or its driver has changed");
}

static enum vkw_code create_device(struct gpu *gpu, VkPhysicalDevice physical,
                                   const struct vkw_profile *profile, uint32_t api_version,
                                   struct vkw_error *err)
{
    /* RADV's null device has no queues, and other drivers insist on one. */
    uint32_t families = 0;
    vkGetPhysicalDeviceQueueFamilyProperties(physical, &families, NULL);
    VkDeviceQueueCreateInfo queue = {.sType = VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO,
                                     .queueCount = 1,
                                     .pQueuePriorities = &(float){0}};
    VkDeviceCreateInfo info = {.sType = VK_STRUCTURE_TYPE_DEVICE_CREATE_INFO,
                               .queueCreateInfoCount = families ? 1 : 0,
                               .pQueueCreateInfos = &queue};
    VKW_TRY(enable_for_profile(&gpu->survey, profile, api_version, &gpu->arena, &info, err));
    VKW_TRY(gpu_result(vkCreateDevice(physical, &info, NULL, &gpu->device), "device", err));
    if (gpu->target.has_identifiers) {
        gpu->identify = (PFN_vkGetShaderModuleCreateInfoIdentifierEXT)vkGetDeviceProcAddr(
            gpu->device, "vkGetShaderModuleCreateInfoIdentifierEXT");
        gpu->identify_module = (PFN_vkGetShaderModuleIdentifierEXT)vkGetDeviceProcAddr(
            gpu->device, "vkGetShaderModuleIdentifierEXT");
    }
    return VKW_OK;
}

static enum vkw_code compile_anchor(struct gpu *gpu, VkShaderModule module, VkPipelineCache cache,
                                    struct vkw_error *err)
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

static enum vkw_code create_anchor(struct gpu *gpu, struct vkw_error *err)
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

static enum vkw_code open_gpu(struct gpu *gpu, const struct vkw_hash *target,
                              const struct vkw_profile *profile, struct vkw_error *err)
{
    VkPhysicalDevice physical;
    VKW_TRY(instance_create(profile, instance_newest_version(), &gpu->survey_instance, err));
    VKW_TRY(find_device(gpu->survey_instance, target, &physical, &gpu->target, err));
    VKW_TRY(survey_take(&gpu->survey, gpu->survey_instance, physical, &gpu->arena, err));

    uint32_t api_version = gpu->survey.api_version;
    uint32_t asked = VK_MAKE_API_VERSION(0, 1, VK_API_VERSION_MINOR(profile->api_version), 0);
    /* An archive without application info does not say, and may need anything. */
    if (asked < api_version && (profile->api_version || !profile->partial)) {
        api_version = asked;
        VKW_TRY(instance_create(profile, api_version, &gpu->instance, err));
        VKW_TRY(find_device(gpu->instance, target, &physical, &gpu->target, err));
    }
    VKW_TRY(create_device(gpu, physical, profile, api_version, err));
    return create_anchor(gpu, err);
}

enum vkw_code gpu_init(struct gpu *gpu, const struct vkw_hash *target,
                       const struct vkw_profile *profile, struct vkw_error *err)
{
    *gpu = (struct gpu){0};
    if (open_gpu(gpu, target, profile, err) == VKW_OK)
        return VKW_OK;
    return vkw_wrap(err, VKW_UNAVAILABLE, "the driver cannot start");
}

void gpu_finish(struct gpu *gpu)
{
    if (gpu->device) {
        vkDestroyPipeline(gpu->device, gpu->anchor, NULL);
        vkDestroyPipelineLayout(gpu->device, gpu->anchor_layout, NULL);
        vkDestroyDevice(gpu->device, NULL);
    }
    vkDestroyInstance(gpu->instance, NULL);
    vkDestroyInstance(gpu->survey_instance, NULL);
    vkw_arena_finish(&gpu->arena);
    *gpu = (struct gpu){0};
}
