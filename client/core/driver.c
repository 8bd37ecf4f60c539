#include "client/core/driver.h"

void driver_load(struct driver *driver, VkDevice device, PFN_vkGetDeviceProcAddr get_address)
{
#define LOAD(member, name) driver->member = (PFN_##name)get_address(device, #name)
    driver->device = device;
    LOAD(create_cache, vkCreatePipelineCache);
    LOAD(destroy_cache, vkDestroyPipelineCache);
    LOAD(create_graphics, vkCreateGraphicsPipelines);
    LOAD(create_compute, vkCreateComputePipelines);
    LOAD(create_ray_tracing, vkCreateRayTracingPipelinesKHR);
}

VkPipelineCache driver_create_cache(const struct driver *driver, struct vkw_bytes blob)
{
    const VkPipelineCacheCreateInfo info = {VK_STRUCTURE_TYPE_PIPELINE_CACHE_CREATE_INFO,
                                            .initialDataSize = blob.size,
                                            .pInitialData = blob.data};
    VkPipelineCache cache;
    VkResult result = driver->create_cache(driver->device, &info, NULL, &cache);
    return result == VK_SUCCESS ? cache : VK_NULL_HANDLE;
}

VkResult driver_create(const struct driver *driver, enum vkw_kind kind, VkPipelineCache cache,
                       uint32_t count, const void *infos, const VkAllocationCallbacks *allocator,
                       VkPipeline *pipelines)
{
    if (kind == VKW_KIND_GRAPHICS)
        return driver->create_graphics(driver->device, cache, count, infos, allocator, pipelines);
    if (kind == VKW_KIND_COMPUTE)
        return driver->create_compute(driver->device, cache, count, infos, allocator, pipelines);
    if (!driver->create_ray_tracing)
        return VK_ERROR_EXTENSION_NOT_PRESENT;
    return driver->create_ray_tracing(driver->device, VK_NULL_HANDLE, cache, count, infos,
                                      allocator, pipelines);
}
