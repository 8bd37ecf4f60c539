/* Takes blobs from the program's own compiles, so that the daemon need not compile them again. */
#include <stdlib.h>
#include <time.h>

#include "client/core/create_info.h"
#include "client/layer/layer.h"

/* A batch goes into one cache, whose size must stay bounded. A larger one is left to the daemon. */
#define BATCH_MAX 64

static bool is_true(const char *value)
{
    return value && *value && strchr("1tTyY", *value);
}

/* Whoever switches the driver's disk cache off wants nothing kept of a program's compiles. It is
 * also what saves compiling a shader again for a second group. */
static bool is_wanted(void)
{
    const char *chosen = secure_getenv("VKWARM_CAPTURE");
    const char *nvidia = secure_getenv("__GL_SHADER_DISK_CACHE");
    if (chosen && *chosen)
        return is_true(chosen);
    return !is_true(secure_getenv("MESA_SHADER_CACHE_DISABLE")) && (!nvidia || is_true(nvidia));
}

void capture_init(struct layer_device *device, bool has_identifiers, bool may_use_thread)
{
    struct device_cache *device_cache = &device->device_cache;
    device->capture = (struct capture_groups){
        device_cache, device->next.GetPipelineCacheData, device->next.MergePipelineCaches,
        may_use_thread, .off = !device_cache->driver.can_refuse || !is_wanted()};
    capture_groups_init(&device->capture);
    if (has_identifiers)
        device->get_identifier = (PFN_vkGetShaderModuleIdentifierEXT)device->get_address(
            device_cache->driver.device, "vkGetShaderModuleIdentifierEXT");
}

static uint64_t thread_time_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

static void note_identifier(struct layer_device *device, struct capture_group *group,
                            const VkPipelineShaderStageCreateInfo *stage)
{
    VkDevice handle = device->device_cache.driver.device;
    VkShaderModuleIdentifierEXT named = {VK_STRUCTURE_TYPE_SHADER_MODULE_IDENTIFIER_EXT};
    const VkShaderModuleCreateInfo *code =
        vkw_chain_find(stage->pNext, VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO);
    struct vkw_hash module;
    struct vkw_identifier identifier;
    if (stage->module) {
        if (handle_map_find_module(&device->device_cache.map, VKW_HANDLE_BITS(stage->module),
                                   &module))
            device->get_identifier(handle, stage->module, &named);
    } else if (code && code->pCode) {
        VkShaderModuleCreateInfo alone = *code;
        alone.pNext = NULL;
        module = vkw_hash_of(VKW_BYTES(code->pCode, code->codeSize));
        device->next.GetShaderModuleCreateInfoIdentifierEXT(handle, &alone, &named);
    }
    if (vkw_identifier_from(&identifier, VKW_BYTES(named.identifier, named.identifierSize)))
        capture_groups_add_identifier(&device->capture, group, &module, &identifier);
}

/* Its next run may name these shaders by identifier alone. */
static void note_identifiers(const struct capture_call *call, struct capture_group *group,
                             const void *info)
{
    union pipeline_info copy;
    info_copy(&copy, call->kind, info);
    const VkPipelineShaderStageCreateInfo *stages = &copy.compute.stage;
    uint32_t count = 1;
    if (call->kind == VKW_KIND_GRAPHICS) {
        stages = copy.graphics.pStages;
        count = copy.graphics.stageCount;
    } else if (call->kind == VKW_KIND_RAY_TRACING) {
        stages = copy.ray_tracing.pStages;
        count = copy.ray_tracing.stageCount;
    }
    for (uint32_t i = 0; i < count; i++)
        note_identifier(call->device, group, &stages[i]);
}

static bool is_worth_taking(const struct attempt *attempt)
{
    return attempt->is_named && attempt->object &&
           (attempt->found == LOOKUP_RESULT_ABSENT ||
            attempt->found == LOOKUP_RESULT_OTHER_PROFILE);
}

static void note_created(const struct capture_call *call, struct capture_group *group,
                         uint64_t started_us)
{
    uint32_t cost_us = (uint32_t)VKW_MIN((thread_time_us() - started_us) / call->count, UINT32_MAX);
    struct attempt *attempt = call->attempts;
    for (uint32_t i = 0; i < call->count; i++, attempt++) {
        while (attempt->pipeline)
            attempt++;
        if (!call->pipelines[i] || !is_worth_taking(attempt))
            continue;
        attempt->captured = capture_groups_add(&call->device->capture, group, attempt, cost_us);
        if (attempt->has_stages && call->device->get_identifier)
            note_identifiers(call, group, (const uint8_t *)call->infos + i * info_size(call->kind));
    }
}

static void destroy_pipelines(const struct capture_call *call, VkPipeline *pipelines)
{
    for (uint32_t i = 0; i < call->count; i++) {
        call->device->next.DestroyPipeline(call->device->device_cache.driver.device, pipelines[i],
                                           call->allocator);
        pipelines[i] = VK_NULL_HANDLE;
    }
}

/* False if the driver gave an error, which may be the cache's fault. */
static bool create_in(const struct capture_call *call, VkPipelineCache cache, VkResult *result)
{
    *result = driver_create(&call->device->device_cache.driver, call->kind, cache, call->count,
                            call->infos, call->allocator, call->pipelines);
    if (*result < VK_SUCCESS)
        destroy_pipelines(call, call->pipelines);
    return *result >= VK_SUCCESS;
}

static bool create_without_compiling(const struct capture_call *call, VkPipelineCache cache,
                                     const union pipeline_info *refusing, VkPipeline *pipeline)
{
    *pipeline = VK_NULL_HANDLE;
    return driver_create(&call->device->device_cache.driver, call->kind, cache, 1, refusing,
                         call->allocator, pipeline) == VK_SUCCESS;
}

/* The program's cache must still be asked first, and end up with this pipeline and no other. So a
 * compile goes into a cache of its own, and the group gets a `*copy` of that. */
static bool create_beside(const struct capture_call *call, struct capture_group *group,
                          VkPipelineCache *copy, VkResult *result)
{
    struct layer_device *device = call->device;
    const struct driver *driver = &device->device_cache.driver;
    uint64_t started_us = thread_time_us();
    VKW_AUTO(vkw_arena) arena = {0};
    union pipeline_info refusing;
    info_copy(&refusing, call->kind, call->infos);
    if (!info_change_flags(&refusing, VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT, 0,
                           &arena))
        return false;
    caches_enter(device, call->cache);
    bool known = create_without_compiling(call, call->cache, &refusing, call->pipelines);
    caches_leave(device, call->cache);
    if (known) {
        VkPipeline again;
        *result = VK_SUCCESS;
        if (chain_remove(&refusing.head.pNext,
                         VK_STRUCTURE_TYPE_PIPELINE_CREATION_FEEDBACK_CREATE_INFO, &arena) &&
            create_without_compiling(call, group->cache, &refusing, &again)) {
            destroy_pipelines(call, &again);
            note_created(call, group, started_us);
        }
        return true;
    }
    VkPipelineCache single = driver_create_cache(driver, VKW_BYTES(NULL, 0));
    if (!single)
        return false;
    bool created = create_in(call, single, result);
    /* RADV 22 empties the source of a merge. */
    VKW_AUTO(vkw_buffer) data = {0};
    if (created && *call->pipelines && capture_groups_read(&device->capture, single, &data) &&
        (*copy = driver_create_cache(driver, VKW_VIEW(data))))
        note_created(call, group, started_us);
    caches_add(device, call->cache, single);
    return created;
}

bool capture_create(const struct capture_call *call, VkResult *result)
{
    struct capture_groups *groups = &call->device->capture;
    if (groups->off || !call->count || call->count > (call->cache ? 1 : BATCH_MAX) ||
        !recorder_pack_cache(groups->device->recorder)->takes_blobs)
        return false;
    const struct attempt *first = NULL, *attempt = call->attempts;
    for (uint32_t i = 0; i < call->count; i++, attempt++) {
        while (attempt->pipeline)
            attempt++;
        /* A pipeline that has no recipe may be one that must not be given a cache. */
        if (attempt->found < LOOKUP_RESULT_ABSENT)
            return false;
        if (!first && is_worth_taking(attempt))
            first = attempt;
    }
    struct capture_group *group = first ? capture_groups_enter(groups, first) : NULL;
    if (!group)
        return false;
    VkPipelineCache copy = VK_NULL_HANDLE;
    uint64_t started_us = thread_time_us();
    bool created = call->cache ? create_beside(call, group, &copy, result)
                               : create_in(call, group->cache, result);
    if (created && !call->cache)
        note_created(call, group, started_us);
    capture_groups_leave(groups, group, copy);
    return created;
}
