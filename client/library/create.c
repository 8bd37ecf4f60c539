/* The speculative create: from identifiers if that works, else from SPIR-V. */
#include "client/core/create_info.h"
#include "client/library/client.h"

#define IDENTIFIER_STYPE VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT

struct creation {
    vkwarm_client *client;
    vkwarm_create_options options;
    enum vkw_kind kind;
    union pipeline_info info;
    VkPipelineShaderStageCreateInfo *stages; /* those of `info`, and writable */
    uint32_t stage_count;
    VkShaderModule *made; /* by stage */
    struct vkw_arena arena;
    struct attempt attempt;
    bool attempted;
    struct vkw_error *err;
};

static bool has_spirv(const VkPipelineShaderStageCreateInfo *stage)
{
    return stage->module ||
           vkw_chain_find(stage->pNext, VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO);
}

static bool has_identifier(const VkPipelineShaderStageCreateInfo *stage)
{
    const VkPipelineShaderStageModuleIdentifierCreateInfoEXT *given =
        vkw_chain_find(stage->pNext, IDENTIFIER_STYPE);
    return given && given->pIdentifier && given->identifierSize &&
           given->identifierSize <= VKW_IDENTIFIER_MAX;
}

/* Vulkan ignores the stages of a graphics pipeline that defines no shaders itself. */
static bool defines_shaders(const VkGraphicsPipelineCreateInfo *info)
{
    const VkGraphicsPipelineLibraryCreateInfoEXT *parts =
        vkw_chain_find(info->pNext, VK_STRUCTURE_TYPE_GRAPHICS_PIPELINE_LIBRARY_CREATE_INFO_EXT);
    if (parts)
        return parts->flags & (VK_GRAPHICS_PIPELINE_LIBRARY_PRE_RASTERIZATION_SHADERS_BIT_EXT |
                               VK_GRAPHICS_PIPELINE_LIBRARY_FRAGMENT_SHADER_BIT_EXT);
    const VkPipelineLibraryCreateInfoKHR *libraries =
        vkw_chain_find(info->pNext, VK_STRUCTURE_TYPE_PIPELINE_LIBRARY_CREATE_INFO_KHR);
    return !(libraries && libraries->libraryCount) &&
           !(vkw_pipeline_flags(info) & VK_PIPELINE_CREATE_LIBRARY_BIT_KHR);
}

static bool copy_stages(struct creation *creation)
{
    union pipeline_info *info = &creation->info;
    if (creation->kind == VKW_KIND_COMPUTE) {
        creation->stages = &info->compute.stage;
        creation->stage_count = 1;
    } else if (creation->kind == VKW_KIND_RAY_TRACING || defines_shaders(&info->graphics)) {
        bool graphics = creation->kind == VKW_KIND_GRAPHICS;
        const VkPipelineShaderStageCreateInfo **stages =
            graphics ? &info->graphics.pStages : &info->ray_tracing.pStages;
        creation->stage_count = graphics ? info->graphics.stageCount : info->ray_tracing.stageCount;
        *stages = creation->stages = vkw_arena_copy(
            &creation->arena, *stages, creation->stage_count * sizeof *creation->stages);
    }
    creation->made = VKW_ARENA_NEW(&creation->arena, VkShaderModule, creation->stage_count);
    return !creation->arena.failed;
}

/* Only the last attempt is counted, so a pipeline is one hit or one miss. */
static VkResult attempt(struct creation *creation, const union pipeline_info *info,
                        VkPipeline *pipeline)
{
    struct device_cache *device_cache = creation->client->device_cache;
    device_cache_drop(&creation->attempt);
    device_cache_try(device_cache, creation->kind, info, creation->options.allocator,
                     &creation->attempt);
    creation->attempted = true;
    *pipeline = creation->attempt.pipeline;
    if (*pipeline)
        return VK_SUCCESS;
    return driver_create(&device_cache->driver, creation->kind, creation->options.cache, 1, info,
                         creation->options.allocator, pipeline);
}

static VkResult misuse(enum vkw_code code)
{
    return code == VKW_NO_MEMORY ? VK_ERROR_OUT_OF_HOST_MEMORY : VK_ERROR_INITIALIZATION_FAILED;
}

static VkResult make_module(struct creation *creation, uint32_t index)
{
    vkwarm_client *client = creation->client;
    VkPipelineShaderStageCreateInfo *stage = &creation->stages[index];
    vkwarm_source source = {0};
    if (!creation->options.get_source ||
        !creation->options.get_source(creation->options.user, index, &source))
        return VK_PIPELINE_COMPILE_REQUIRED;
    enum vkw_code code =
        vkw_wrap(creation->err, source_check(&source, creation->err), "stage %u", index);
    /* An empty identifier may stay: Vulkan ignores it. */
    if (!code && !chain_remove(&stage->pNext, IDENTIFIER_STYPE, &creation->arena) &&
        has_identifier(stage))
        code = vkw_fail(creation->err, VKW_INVALID,
                        "stage %u has an unknown struct before its identifier", index);
    if (code)
        return misuse(code);

    const VkShaderModuleCreateInfo info = {VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO,
                                           .codeSize = source.spirv_size, .pCode = source.spirv};
    VkResult result = client->create_module(client->device_cache->driver.device, &info,
                                            creation->options.allocator, &stage->module);
    if (result != VK_SUCCESS)
        return result;
    creation->made[index] = stage->module;
    device_cache_track_module(client->device_cache, VKW_HANDLE_BITS(stage->module),
                              VKW_BYTES(source.spirv, source.spirv_size),
                              VKW_BYTES(source.alias, source.alias_size));
    return VK_SUCCESS;
}

static VkResult create(struct creation *creation, VkPipeline *pipeline)
{
    bool lacks_spirv = false;
    bool can_speculate = creation->client->takes_identifiers;
    for (uint32_t i = 0; i < creation->stage_count; i++) {
        const VkPipelineShaderStageCreateInfo *stage = &creation->stages[i];
        lacks_spirv |= !has_spirv(stage);
        can_speculate &= has_spirv(stage) || has_identifier(stage);
    }
    union pipeline_info strict = creation->info;
    VkResult refusal = VK_PIPELINE_COMPILE_REQUIRED;
    if (lacks_spirv && can_speculate &&
        info_change_flags(&strict, VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT, 0,
                          &creation->arena)) {
        refusal = attempt(creation, &strict, pipeline);
        if (refusal == VK_SUCCESS)
            return VK_SUCCESS;
    }
    for (uint32_t i = 0; i < creation->stage_count; i++) {
        VkResult result = has_spirv(&creation->stages[i]) ? VK_SUCCESS : make_module(creation, i);
        if (result != VK_SUCCESS)
            return result == VK_PIPELINE_COMPILE_REQUIRED ? refusal : result;
    }
    return attempt(creation, &creation->info, pipeline);
}

static void creation_finish(struct creation *creation)
{
    vkwarm_client *client = creation->client;
    for (uint32_t i = 0; creation->made && i < creation->stage_count; i++) {
        if (!creation->made[i])
            continue;
        handle_map_remove(&client->device_cache->map, VKW_KIND_MODULE,
                          VKW_HANDLE_BITS(creation->made[i]));
        client->destroy_module(client->device_cache->driver.device, creation->made[i],
                               creation->options.allocator);
    }
    if (creation->attempted)
        device_cache_drop(&creation->attempt);
    vkw_arena_finish(&creation->arena);
}

VkResult vkwarm_create_pipeline(vkwarm_client *client, const void *pipeline_info,
                                const vkwarm_create_options *options, VkPipeline *pipeline,
                                vkwarm_origin *origin)
{
    VKW_AUTO(creation) creation = {client, .err = client_error()};
    if (origin)
        *origin = VKWARM_ORIGIN_NONE;
    if (!pipeline)
        return misuse(vkw_fail(creation.err, VKW_INVALID, "`pipeline` is null"));
    *pipeline = VK_NULL_HANDLE;
    if (client_pipeline_kind(client, pipeline_info, &creation.kind, creation.err) ||
        client_read_options(&creation.options, sizeof creation.options, options, creation.err))
        return VK_ERROR_INITIALIZATION_FAILED;
    info_copy(&creation.info, creation.kind, pipeline_info);
    if (!copy_stages(&creation))
        return misuse(vkw_fail_memory(creation.err));

    VkResult result = create(&creation, pipeline);
    if (creation.attempted && result >= VK_SUCCESS)
        device_cache_conclude(client->device_cache, &creation.attempt, *pipeline);
    if (origin && result == VK_SUCCESS)
        *origin =
            creation.attempt.found == LOOKUP_RESULT_HIT ? VKWARM_ORIGIN_BLOB : VKWARM_ORIGIN_DRIVER;
    return result;
}
