/* The calls of one VkDevice that vkwarm makes itself. */
#ifndef VKW_CLIENT_CORE_DRIVER_H
#define VKW_CLIENT_CORE_DRIVER_H

#include "lib/recipe/codec.h"

/* A cache's header, and a count of no entries. */
#define EMPTY_BLOB_MAX 40

struct driver {
    VkDevice device;
    PFN_vkCreatePipelineCache create_cache;
    PFN_vkDestroyPipelineCache destroy_cache;
    PFN_vkCreateGraphicsPipelines create_graphics;
    PFN_vkCreateComputePipelines create_compute;
    PFN_vkCreateRayTracingPipelinesKHR create_ray_tracing;
    /* pipelineCreationCacheControl is on. Without it blobs are loaded, but no hit can be proved. */
    bool can_refuse;
};

void driver_load(struct driver *driver, VkDevice device, PFN_vkGetDeviceProcAddr get_address);
/* Null if the driver refuses. */
VkPipelineCache driver_create_cache(const struct driver *driver, struct vkw_bytes blob);
VkResult driver_create(const struct driver *driver, enum vkw_kind kind, VkPipelineCache cache,
                       uint32_t count, const void *infos, const VkAllocationCallbacks *allocator,
                       VkPipeline *pipelines);

#endif
