/* vkCreate*Pipelines. Each create info is first tried alone, from its blob. The misses then go to
 * the driver in one call, with the program's cache, so that it can still compile them together. */
#include "client/core/info.h"
#include "client/layer/layer.h"

struct batch {
    struct device *device;
    enum vkw_kind kind;
    VkPipelineCache cache;
    uint32_t count;
    const void *infos;
    const VkAllocationCallbacks *allocator;
    VkPipeline *pipelines;
    struct attempt *attempts;
    struct vkw_arena arena;
};

static void batch_finish(struct batch *batch)
{
    for (uint32_t i = 0; batch->attempts && i < batch->count; i++)
        session_drop(&batch->device->session, &batch->attempts[i]);
    vkw_arena_finish(&batch->arena);
}

static const void *info_at(const struct batch *batch, uint32_t index)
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

static bool try_one(const struct batch *batch, uint32_t index)
{
    struct session *session = &batch->device->session;
    struct attempt *attempt = &batch->attempts[index];
    session_try(session, batch->kind, info_at(batch, index), batch->allocator, attempt);
    if (!attempt->pipeline)
        return false;
    if (batch->cache)
        caches_fill(batch->device, batch->cache, &attempt->cache);
    else
        correct_feedback(info_at(batch, index));
    session_drop_cache(session, attempt);
    return true;
}

static VkResult call_down(const struct batch *batch, uint32_t count, const void *infos,
                          VkPipeline *pipelines)
{
    caches_enter(batch->device, batch->cache, false);
    VkResult result = driver_create(&batch->device->session.driver, batch->kind, batch->cache,
                                    count, infos, batch->allocator, pipelines);
    caches_leave(batch->device, batch->cache);
    return result;
}

/* Takes back the hits from `first` on. */
static void undo_hits(const struct batch *batch, uint32_t first)
{
    for (uint32_t i = first; i < batch->count; i++) {
        struct attempt *attempt = &batch->attempts[i];
        if (!attempt->pipeline)
            continue;
        batch->device->next.DestroyPipeline(batch->device->session.driver.device, attempt->pipeline,
                                            batch->allocator);
        attempt->pipeline = batch->pipelines[i] = VK_NULL_HANDLE;
        attempt->verdict = VERDICT_LOADED;
    }
}

static VkResult create_misses(struct batch *batch, uint32_t misses)
{
    size_t size = info_size(batch->kind);
    uint8_t *infos = vkw_arena_array(&batch->arena, misses, size);
    VkPipeline *pipelines = VKW_ARENA_NEW(&batch->arena, VkPipeline, misses);
    int32_t *places = VKW_ARENA_NEW(&batch->arena, int32_t, batch->count); /* -1 for a hit */
    if (!infos || !pipelines || !places) {
        undo_hits(batch, 0);
        return call_down(batch, batch->count, batch->infos, batch->pipelines);
    }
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
    VkResult result = call_down(batch, misses, infos, pipelines);
    for (uint32_t i = 0; i < batch->count; i++)
        batch->pipelines[i] = places[i] < 0 ? batch->attempts[i].pipeline : pipelines[places[i]];
    return result;
}

static VkResult create_pipelines(VkDevice handle, enum vkw_kind kind, VkPipelineCache cache,
                                 uint32_t count, const void *infos,
                                 const VkAllocationCallbacks *allocator, VkPipeline *pipelines)
{
    struct attempt only;
    VKW_AUTO(batch)
    batch = {dispatch_find(handle), kind, cache, count, infos, allocator, pipelines};
    batch.attempts = count == 1 ? &only : VKW_ARENA_NEW(&batch.arena, struct attempt, count);
    if (!batch.attempts)
        return call_down(&batch, count, infos, pipelines);

    uint32_t misses = 0;
    for (uint32_t i = 0; i < count; i++) {
        misses += !try_one(&batch, i);
        pipelines[i] = batch.attempts[i].pipeline;
    }
    VkResult result = VK_SUCCESS;
    if (misses == count)
        result = call_down(&batch, count, infos, pipelines);
    else if (misses)
        result = create_misses(&batch, misses);

    for (uint32_t i = 0; i < count; i++) {
        if (pipelines[i] || result >= VK_SUCCESS)
            session_conclude(&batch.device->session, &batch.attempts[i], pipelines[i]);
        if (!pipelines[i] && (vkw_pipeline_flags(info_at(&batch, i)) &
                              VK_PIPELINE_CREATE_EARLY_RETURN_ON_FAILURE_BIT)) {
            undo_hits(&batch, i);
            break;
        }
    }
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

static void count_unsupported(struct device *device, uint32_t count)
{
    while (count-- && !recorder_shelf(device->session.recorder)->disabled)
        recorder_count(device->session.recorder, VKW__COUNTER__UNSUPPORTED_STRUCT);
}

VKAPI_ATTR VkResult VKAPI_CALL hook_CreateRayTracingPipelinesKHR(
    VkDevice handle, VkDeferredOperationKHR operation, VkPipelineCache cache, uint32_t count,
    const VkRayTracingPipelineCreateInfoKHR *infos, const VkAllocationCallbacks *allocator,
    VkPipeline *pipelines)
{
    if (!operation)
        return create_pipelines(handle, VKW_KIND_RAY_TRACING, cache, count, infos, allocator,
                                pipelines);
    struct device *device = dispatch_find(handle);
    count_unsupported(device, count);
    caches_enter(device, cache, true);
    VkResult result = device->next.CreateRayTracingPipelinesKHR(handle, operation, cache, count,
                                                                infos, allocator, pipelines);
    caches_leave(device, cache);
    return result;
}

VKAPI_ATTR VkResult VKAPI_CALL
hook_CreateRayTracingPipelinesNV(VkDevice handle, VkPipelineCache cache, uint32_t count,
                                 const VkRayTracingPipelineCreateInfoNV *infos,
                                 const VkAllocationCallbacks *allocator, VkPipeline *pipelines)
{
    struct device *device = dispatch_find(handle);
    count_unsupported(device, count);
    caches_enter(device, cache, false);
    VkResult result =
        device->next.CreateRayTracingPipelinesNV(handle, cache, count, infos, allocator, pipelines);
    caches_leave(device, cache);
    return result;
}
