/* A layer that sits on the driver and writes down whether it had to compile. Before each pipeline
 * is created, it asks for the same one with compiling forbidden. It serves one device at a time.
 *
 * $WITNESS_LOG gets "cached" or "compiled" for each pipeline with code that came into being, and
 * "identified" for a graphics pipeline from identifiers. Any that did not gets "refused".
 * With $WITNESS_SPOILS set, the driver seems to ignore the data that caches are created with.
 * $WITNESS_CACHES gets "main" or "other", for the thread, and a checksum of each such data.
 *
 * $WITNESS_REFUSES makes calls fail: an "instance" with an extension, a "device" with cache
 * control, a "batch" of two, or a pipeline that is "strict" about compiling. With $WITNESS_DEFERS
 * set, a deferred operation does its work when it is joined. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "client/core/create_info.h"
#include "client/core/device_cache.h"

#include <vulkan/vk_layer.h>

static VkInstance instance;
static PFN_vkGetInstanceProcAddr next_instance_address;
static PFN_vkGetDeviceProcAddr next_device_address;

static void *find_link(const void *chain, VkStructureType stype)
{
    const VkLayerDeviceCreateInfo *link = vkw_chain_find(chain, stype);
    while (link->function != VK_LAYER_LINK_INFO)
        link = vkw_chain_find(link->pNext, stype);
    return (void *)link;
}

static bool refuses(const char *what)
{
    const char *refused = getenv("WITNESS_REFUSES");
    return refused && strcmp(refused, what) == 0;
}

static VkResult CreateInstance(const VkInstanceCreateInfo *info,
                               const VkAllocationCallbacks *allocator, VkInstance *made)
{
    VkLayerInstanceCreateInfo *link =
        find_link(info->pNext, VK_STRUCTURE_TYPE_LOADER_INSTANCE_CREATE_INFO);
    next_instance_address = link->u.pLayerInfo->pfnNextGetInstanceProcAddr;
    link->u.pLayerInfo = link->u.pLayerInfo->pNext;
    if (refuses("instance") && info->enabledExtensionCount) {
        *made = VK_NULL_HANDLE;
        return VK_ERROR_EXTENSION_NOT_PRESENT;
    }
    VkResult result = ((PFN_vkCreateInstance)next_instance_address(NULL, "vkCreateInstance"))(
        info, allocator, made);
    instance = *made;
    return result;
}

/* Vulkan allows the feature only one of its two homes in a chain. */
static bool has_cache_control(const void *chain)
{
    unsigned homes = 0;
    bool enabled = false;
    VKW_CHAIN_EACH (link, chain) {
        if (link->sType == VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_VULKAN_1_3_FEATURES)
            enabled =
                ((const VkPhysicalDeviceVulkan13Features *)link)->pipelineCreationCacheControl;
        else if (link->sType ==
                 VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PIPELINE_CREATION_CACHE_CONTROL_FEATURES)
            enabled = true;
        else
            continue;
        if (++homes > 1)
            abort();
    }
    return enabled;
}

static VkResult CreateDevice(VkPhysicalDevice physical, const VkDeviceCreateInfo *given,
                             const VkAllocationCallbacks *allocator, VkDevice *made)
{
    /* RADV lacks this, so the refusal is the driver's own and passes through the loader. */
    const VkPhysicalDeviceProtectedMemoryFeatures absent = {
        VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PROTECTED_MEMORY_FEATURES, (void *)given->pNext, VK_TRUE};
    VkDeviceCreateInfo copy = *given;
    const VkDeviceCreateInfo *info = &copy;
    if (has_cache_control(given->pNext) && refuses("device"))
        copy.pNext = &absent;
    VkLayerDeviceCreateInfo *link =
        find_link(info->pNext, VK_STRUCTURE_TYPE_LOADER_DEVICE_CREATE_INFO);
    next_device_address = link->u.pLayerInfo->pfnNextGetDeviceProcAddr;
    link->u.pLayerInfo = link->u.pLayerInfo->pNext;
    return ((PFN_vkCreateDevice)next_instance_address(instance, "vkCreateDevice"))(physical, info,
                                                                                   allocator, made);
}

static VkResult CreatePipelineCache(VkDevice device, const VkPipelineCacheCreateInfo *given,
                                    const VkAllocationCallbacks *allocator, VkPipelineCache *cache)
{
    VkPipelineCacheCreateInfo info = *given;
    FILE *log = getenv("WITNESS_CACHES") ? fopen(getenv("WITNESS_CACHES"), "ae") : NULL;
    if (log) {
        fprintf(log, "%s %jx\n", gettid() == getpid() ? "main" : "other",
                (uintmax_t)vkw_checksum(info.pInitialData, info.initialDataSize, 0));
        fclose(log);
    }
    if (getenv("WITNESS_SPOILS"))
        info.initialDataSize = 0;
    return ((PFN_vkCreatePipelineCache)next_device_address(device, "vkCreatePipelineCache"))(
        device, &info, allocator, cache);
}

static const char *probe(const struct driver *driver, enum vkw_kind kind, VkPipelineCache cache,
                         const void *info)
{
    VKW_AUTO(vkw_arena) arena = {0};
    union pipeline_info copy;
    info_copy(&copy, kind, info);
    if (kind == VKW_KIND_GRAPHICS && !copy.graphics.stageCount &&
        !(vkw_pipeline_flags(info) & VK_PIPELINE_CREATE_LINK_TIME_OPTIMIZATION_BIT_EXT))
        return "";
    if (!info_change_flags(&copy, VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT, 0,
                           &arena))
        abort();
    VkPipeline pipeline;
    if (driver_create(driver, kind, cache, 1, &copy, NULL, &pipeline) != VK_SUCCESS)
        return "compiled\n";
    ((PFN_vkDestroyPipeline)next_device_address(driver->device, "vkDestroyPipeline"))(
        driver->device, pipeline, NULL);
    bool identified =
        kind == VKW_KIND_GRAPHICS && copy.graphics.stageCount &&
        vkw_chain_find(copy.graphics.pStages->pNext,
                       VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT);
    return identified ? "cached identified\n" : "cached\n";
}

static VkResult create(VkDevice device, enum vkw_kind kind, VkPipelineCache cache, uint32_t count,
                       const void *infos, const VkAllocationCallbacks *allocator,
                       VkPipeline *pipelines)
{
    bool strict =
        vkw_pipeline_flags(infos) & VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT;
    if ((refuses("batch") && count == 2) || (refuses("strict") && strict)) {
        memset(pipelines, 0, count * sizeof(VkPipeline));
        return VK_ERROR_UNKNOWN;
    }
    struct driver driver;
    driver_load(&driver, device, next_device_address);
    const char **lines = calloc(count, sizeof *lines);
    const char *path = getenv("WITNESS_LOG");
    if (!lines || !path)
        abort();
    for (uint32_t i = 0; i < count; i++)
        lines[i] = probe(&driver, kind, cache, (const uint8_t *)infos + i * info_size(kind));
    VkResult result = driver_create(&driver, kind, cache, count, infos, allocator, pipelines);
    int log = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    for (uint32_t i = 0; i < count; i++) {
        const char *words = pipelines[i] ? lines[i] : "refused ";
        if (!vkw_write_all(log, words, strlen(words)))
            abort();
    }
    close(log);
    free(lines);
    return result;
}

static VkResult CreateGraphicsPipelines(VkDevice device, VkPipelineCache cache, uint32_t count,
                                        const VkGraphicsPipelineCreateInfo *infos,
                                        const VkAllocationCallbacks *allocator, VkPipeline *made)
{
    return create(device, VKW_KIND_GRAPHICS, cache, count, infos, allocator, made);
}

static VkResult CreateComputePipelines(VkDevice device, VkPipelineCache cache, uint32_t count,
                                       const VkComputePipelineCreateInfo *infos,
                                       const VkAllocationCallbacks *allocator, VkPipeline *made)
{
    return create(device, VKW_KIND_COMPUTE, cache, count, infos, allocator, made);
}

static struct {
    VkPipelineCache cache;
    uint32_t count; /* 0 if nothing is pending */
    const VkRayTracingPipelineCreateInfoKHR *infos;
    VkPipeline *made;
} pending;

static VkResult CreateRayTracingPipelinesKHR(VkDevice device, VkDeferredOperationKHR operation,
                                             VkPipelineCache cache, uint32_t count,
                                             const VkRayTracingPipelineCreateInfoKHR *infos,
                                             const VkAllocationCallbacks *allocator,
                                             VkPipeline *made)
{
    if (!operation)
        return create(device, VKW_KIND_RAY_TRACING, cache, count, infos, allocator, made);
    if (!getenv("WITNESS_DEFERS"))
        return ((PFN_vkCreateRayTracingPipelinesKHR)next_device_address(
            device, "vkCreateRayTracingPipelinesKHR"))(device, operation, cache, count, infos,
                                                       allocator, made);
    pending = (__typeof__(pending)){cache, count, infos, made};
    return VK_OPERATION_DEFERRED_KHR;
}

static VkResult DeferredOperationJoinKHR(VkDevice device, VkDeferredOperationKHR operation)
{
    uint32_t count = pending.count;
    pending.count = 0;
    if (count)
        return create(device, VKW_KIND_RAY_TRACING, pending.cache, count, pending.infos, NULL,
                      pending.made);
    return ((PFN_vkDeferredOperationJoinKHR)next_device_address(
        device, "vkDeferredOperationJoinKHR"))(device, operation);
}

static VkResult GetDeferredOperationResultKHR(VkDevice device, VkDeferredOperationKHR operation)
{
    if (pending.count)
        return VK_NOT_READY;
    return ((PFN_vkGetDeferredOperationResultKHR)next_device_address(
        device, "vkGetDeferredOperationResultKHR"))(device, operation);
}

#define OWN(function) (strcmp(name, "vk" #function) == 0) ? (PFN_vkVoidFunction)(function)

static PFN_vkVoidFunction GetDeviceProcAddr(VkDevice device, const char *name)
{
    PFN_vkVoidFunction next = next_device_address(device, name);
    // clang-format off
    return !next ? NULL
        : OWN(GetDeviceProcAddr)
        : OWN(CreatePipelineCache)
        : OWN(CreateGraphicsPipelines)
        : OWN(CreateComputePipelines)
        : OWN(CreateRayTracingPipelinesKHR)
        : OWN(DeferredOperationJoinKHR)
        : OWN(GetDeferredOperationResultKHR)
        : next;
}

static PFN_vkVoidFunction GetInstanceProcAddr(VkInstance handle, const char *name)
{
    return OWN(GetInstanceProcAddr)
        : OWN(CreateInstance)
        : OWN(CreateDevice)
        : handle ? next_instance_address(handle, name) : NULL;
    // clang-format on
}

__attribute__((visibility("default"))) VkResult
vkNegotiateLoaderLayerInterfaceVersion(VkNegotiateLayerInterface *pVersionStruct)
{
    *pVersionStruct = (VkNegotiateLayerInterface){LAYER_NEGOTIATE_INTERFACE_STRUCT, NULL, 2,
                                                  GetInstanceProcAddr, GetDeviceProcAddr};
    return VK_SUCCESS;
}
