/* vkCreate*Pipelines. Each create info is first tried alone, from its blob. The misses then go to
 * the driver in one call, with the program's cache, so that it can still compile them together. */
#include "client/core/create_info.h"
#include "client/layer/layer.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

struct create_call {
    struct layer_device *device;
    enum vkw_kind kind;
    VkPipelineCache cache;
    uint32_t count;
    const void *infos;
    const VkAllocationCallbacks *allocator;
    VkPipeline *pipelines;
    struct attempt *attempts; /* NULL if there was no memory for them */
    struct attempt only;
    struct vkw_arena arena;
};

static void create_call_finish(struct create_call *batch)
{
    for (uint32_t i = 0; batch->attempts && i < batch->count; i++)
        device_cache_drop(&batch->attempts[i]);
    vkw_arena_finish(&batch->arena);
}

static const void *info_at(const struct create_call *batch, uint32_t index)
{
    return (const uint8_t *)batch->infos + index * info_size(batch->kind);
}

/* The bit speaks of the program's own cache, and it gave none. */
static void correct_feedback(const void *info)
{
    const VkPipelineCreationFeedbackCreateInfo *feedback =
        vkw_chain_find(info, VK_STRUCTURE_TYPE_PIPELINE_CREATION_FEEDBACK_CREATE_INFO);
    const VkFlags hit = VK_PIPELINE_CREATION_FEEDBACK_APPLICATION_PIPELINE_CACHE_HIT_BIT;
    if (!feedback)
        return;
    feedback->pPipelineCreationFeedback->flags &= ~hit;
    for (uint32_t i = 0; i < feedback->pipelineStageCreationFeedbackCount; i++)
        feedback->pPipelineStageCreationFeedbacks[i].flags &= ~hit;
}

static bool try_one(const struct create_call *batch, uint32_t index)
{
    struct device_cache *device_cache = &batch->device->device_cache;
    struct attempt *attempt = &batch->attempts[index];
    device_cache_try(device_cache, batch->kind, info_at(batch, index), batch->allocator, attempt);
    if (!attempt->pipeline)
        return false;
    if (batch->cache)
        caches_note_hit(batch->device, batch->cache, attempt);
    else
        correct_feedback(info_at(batch, index));
    return true;
}

static VkResult call_down(const struct create_call *batch, uint32_t count, const void *infos,
                          VkPipeline *pipelines)
{
    caches_enter(batch->device, batch->cache);
    VkResult result = driver_create(&batch->device->device_cache.driver, batch->kind, batch->cache,
                                    count, infos, batch->allocator, pipelines);
    caches_leave(batch->device, batch->cache);
    return result;
}

static VkResult call_down_for_misses(const struct create_call *batch, uint32_t count,
                                     const void *infos, VkPipeline *pipelines)
{
    VkResult result;
    const struct capture_call call = {batch->device,    batch->kind, batch->cache,   count, infos,
                                      batch->allocator, pipelines,   batch->attempts};
    if (!batch->attempts || !capture_create(&call, &result))
        return call_down(batch, count, infos, pipelines);
    for (uint32_t i = 0; i < count && !batch->cache; i++)
        correct_feedback((const uint8_t *)infos + i * info_size(batch->kind));
    return result;
}

/* Takes back the hits from `first` on. */
static void undo_hits(const struct create_call *batch, uint32_t first)
{
    for (uint32_t i = first; i < batch->count; i++) {
        struct attempt *attempt = &batch->attempts[i];
        if (!attempt->pipeline)
            continue;
        batch->device->next.DestroyPipeline(batch->device->device_cache.driver.device,
                                            attempt->pipeline, batch->allocator);
        attempt->pipeline = batch->pipelines[i] = VK_NULL_HANDLE;
        attempt->found = LOOKUP_RESULT_UNDONE;
    }
}

/* Makes the program's own call after all. */
static VkResult start_over(const struct create_call *batch)
{
    undo_hits(batch, 0);
    return call_down(batch, batch->count, batch->infos, batch->pipelines);
}

static VkResult create_misses(struct create_call *batch, uint32_t misses)
{
    size_t size = info_size(batch->kind);
    uint8_t *infos = vkw_arena_array(&batch->arena, misses, size);
    VkPipeline *pipelines = VKW_ARENA_NEW(&batch->arena, VkPipeline, misses);
    int32_t *places = VKW_ARENA_NEW(&batch->arena, int32_t, batch->count); /* -1 for a hit */
    if (!infos || !pipelines || !places)
        return start_over(batch);
    int32_t taken = 0;
    for (uint32_t i = 0; i < batch->count; i++) {
        places[i] = batch->attempts[i].pipeline ? -1 : taken++;
        if (places[i] < 0)
            continue;
        union pipeline_info copy;
        info_copy(&copy, batch->kind, info_at(batch, i));
        struct info_base base = info_base(&copy, batch->kind);
        if (info_derives_by_index(&copy, batch->kind) && (uint32_t)*base.index < i) {
            *base.handle = batch->attempts[*base.index].pipeline;
            *base.index = places[*base.index];
        }
        memcpy(infos + places[i] * size, &copy, size);
    }
    VkResult result = call_down_for_misses(batch, misses, infos, pipelines);
    if (result < VK_SUCCESS) {
        vkw_log(VKW_LOG_DEBUG, "a batch's misses gave %d; repeating it without changes", result);
        for (uint32_t i = 0; i < misses; i++)
            batch->device->next.DestroyPipeline(batch->device->device_cache.driver.device,
                                                pipelines[i], batch->allocator);
        return start_over(batch);
    }
    for (uint32_t i = 0; i < batch->count; i++)
        batch->pipelines[i] = places[i] < 0 ? batch->attempts[i].pipeline : pipelines[places[i]];
    return result;
}

/* Returns the number of misses. */
static uint32_t try_all(struct create_call *batch)
{
    batch->attempts = batch->count == 1
                          ? &batch->only
                          : VKW_ARENA_NEW(&batch->arena, struct attempt, batch->count);
    if (!batch->attempts)
        return batch->count;
    uint32_t misses = 0;
    for (uint32_t i = 0; i < batch->count; i++) {
        misses += !try_one(batch, i);
        batch->pipelines[i] = batch->attempts[i].pipeline;
    }
    for (uint32_t i = 0; misses > 1 && i < batch->count; i++)
        batch->attempts[i].companions = misses - 1;
    return misses;
}

/* While an operation is `pending`, the program's array of pipelines is the driver's. */
static void conclude_all(const struct create_call *batch, VkResult result, bool pending)
{
    for (uint32_t i = 0; batch->attempts && i < batch->count; i++) {
        VkPipeline pipeline = pending ? VK_NULL_HANDLE : batch->pipelines[i];
        if (pipeline || result >= VK_SUCCESS)
            device_cache_conclude(&batch->device->device_cache, &batch->attempts[i], pipeline);
        if (!pipeline && !pending &&
            (vkw_pipeline_flags(info_at(batch, i)) &
             VK_PIPELINE_CREATE_EARLY_RETURN_ON_FAILURE_BIT)) {
            undo_hits(batch, i);
            break;
        }
    }
}

static VkResult create_pipelines(VkDevice handle, enum vkw_kind kind, VkPipelineCache cache,
                                 uint32_t count, const void *infos,
                                 const VkAllocationCallbacks *allocator, VkPipeline *pipelines)
{
    VKW_AUTO(create_call)
    batch = {dispatch_find(handle), kind, cache, count, infos, allocator, pipelines};
    uint32_t misses = try_all(&batch);
    VkResult result = VK_SUCCESS;
    if (misses == count)
        result = call_down_for_misses(&batch, count, infos, pipelines);
    else if (misses)
        result = create_misses(&batch, misses);
    conclude_all(&batch, result, false);
    return result;
}

/* The driver may use the arrays of a deferred call after it returns, so it can only be given the
 * program's own. One miss therefore sends it the whole batch. */
static VkResult create_deferred(struct create_call *batch, VkDeferredOperationKHR operation)
{
    struct layer_device *device = batch->device;
    VkDevice handle = device->device_cache.driver.device;
    if (try_all(batch) == 0) {
        conclude_all(batch, VK_SUCCESS, false);
        return VK_OPERATION_NOT_DEFERRED_KHR;
    }
    if (batch->attempts)
        undo_hits(batch, 0);
    caches_enter(device, batch->cache);
    VkResult result =
        device->next.CreateRayTracingPipelinesKHR(handle, operation, batch->cache, batch->count,
                                                  batch->infos, batch->allocator, batch->pipelines);
    caches_leave(device, batch->cache);
    conclude_all(batch, result,
                 result == VK_OPERATION_DEFERRED_KHR &&
                     device->get_deferred_result(handle, operation) == VK_NOT_READY);
    return result;
}

VKAPI_ATTR VkResult VKAPI_CALL
hook_CreateGraphicsPipelines(VkDevice handle, VkPipelineCache cache, uint32_t count,
                             const VkGraphicsPipelineCreateInfo *infos,
                             const VkAllocationCallbacks *allocator, VkPipeline *pipelines)
{
    return create_pipelines(handle, VKW_KIND_GRAPHICS, cache, count, infos, allocator, pipelines);
}

VKAPI_ATTR VkResult VKAPI_CALL hook_CreateComputePipelines(VkDevice handle, VkPipelineCache cache,
                                                           uint32_t count,
                                                           const VkComputePipelineCreateInfo *infos,
                                                           const VkAllocationCallbacks *allocator,
                                                           VkPipeline *pipelines)
{
    return create_pipelines(handle, VKW_KIND_COMPUTE, cache, count, infos, allocator, pipelines);
}

static void count_unsupported(struct layer_device *device, uint32_t count, uint64_t began_us,
                              const char *reason)
{
    vkw_log(VKW_LOG_DEBUG, "%s: %u passed on", reason, count);
    struct recorder *recorder = device->device_cache.recorder;
    struct miss miss = {.cause = VKW__COUNTER__UNSUPPORTED_STRUCT,
                        .cost_us = (uint32_t)((vkw_now_us() - began_us) / VKW_MAX(count, 1)),
                        .reason = reason};
    while (count-- && !recorder_pack_cache(recorder)->disabled) {
        recorder_count(recorder, miss.cause);
        recorder_add_miss(recorder, &miss);
    }
}

VKAPI_ATTR VkResult VKAPI_CALL hook_CreateRayTracingPipelinesKHR(
    VkDevice handle, VkDeferredOperationKHR operation, VkPipelineCache cache, uint32_t count,
    const VkRayTracingPipelineCreateInfoKHR *infos, const VkAllocationCallbacks *allocator,
    VkPipeline *pipelines)
{
    if (!operation)
        return create_pipelines(handle, VKW_KIND_RAY_TRACING, cache, count, infos, allocator,
                                pipelines);
    VKW_AUTO(create_call)
    batch = {
        dispatch_find(handle), VKW_KIND_RAY_TRACING, cache, count, infos, allocator, pipelines};
    return create_deferred(&batch, operation);
}

VKAPI_ATTR VkResult VKAPI_CALL
hook_CreateRayTracingPipelinesNV(VkDevice handle, VkPipelineCache cache, uint32_t count,
                                 const VkRayTracingPipelineCreateInfoNV *infos,
                                 const VkAllocationCallbacks *allocator, VkPipeline *pipelines)
{
    struct layer_device *device = dispatch_find(handle);
    uint64_t began_us = vkw_now_us();
    caches_enter(device, cache);
    VkResult result =
        device->next.CreateRayTracingPipelinesNV(handle, cache, count, infos, allocator, pipelines);
    caches_leave(device, cache);
    count_unsupported(device, count, began_us, "VK_NV_ray_tracing pipelines have no recipe");
    return result;
}

/* They take no VkPipelineCache, so no blob can serve them. */
VKAPI_ATTR VkResult VKAPI_CALL hook_CreateShadersEXT(VkDevice handle, uint32_t count,
                                                     const VkShaderCreateInfoEXT *infos,
                                                     const VkAllocationCallbacks *allocator,
                                                     VkShaderEXT *shaders)
{
    struct layer_device *device = dispatch_find(handle);
    uint64_t began_us = vkw_now_us();
    VkResult result = device->next.CreateShadersEXT(handle, count, infos, allocator, shaders);
    count_unsupported(device, count, began_us, "shader objects have no recipe");
    return result;
}
