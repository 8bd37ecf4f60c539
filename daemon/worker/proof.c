#include "daemon/worker/proof.h"

#include "lib/util/message.h"
#include "proof.comp.h"

/* As a game would: by identifier where the driver has them. */
static VkResult create(const struct worker_device *gpu, VkPipelineCache cache, bool may_compile)
{
    VkShaderModuleCreateInfo spirv = {.sType = VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO,
                                      .codeSize = sizeof proof_comp,
                                      .pCode = proof_comp};
    VkComputePipelineCreateInfo info = {
        .sType = VK_STRUCTURE_TYPE_COMPUTE_PIPELINE_CREATE_INFO,
        .flags = may_compile ? 0 : VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT,
        .stage = {.sType = VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_CREATE_INFO,
                  .stage = VK_SHADER_STAGE_COMPUTE_BIT,
                  .pName = "main"},
        .layout = gpu->anchor_layout,
    };
    VkShaderModuleIdentifierEXT identifier = {VK_STRUCTURE_TYPE_SHADER_MODULE_IDENTIFIER_EXT};
    VkPipelineShaderStageModuleIdentifierCreateInfoEXT named = {
        VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT,
        .pIdentifier = identifier.identifier};
    VkResult result = VK_SUCCESS;
    if (!may_compile && gpu->identify) {
        gpu->identify(gpu->device, &spirv, &identifier);
        named.identifierSize = identifier.identifierSize;
        info.stage.pNext = &named;
    } else {
        result = vkCreateShaderModule(gpu->device, &spirv, NULL, &info.stage.module);
    }
    if (result != VK_SUCCESS)
        return result;
    VkPipeline pipeline = VK_NULL_HANDLE;
    result = vkCreateComputePipelines(gpu->device, cache, 1, &info, NULL, &pipeline);
    vkDestroyPipeline(gpu->device, pipeline, NULL);
    vkDestroyShaderModule(gpu->device, info.stage.module, NULL);
    return result;
}

enum vkw_code proof_answer(const struct worker_device *gpu, struct vkw_bytes blob,
                           struct vkw_arena *arena, Vkw__WorkerReply *reply, struct vkw_error *err)
{
    if (!gpu->caches)
        return vkw_fail(err, VKW_UNSUPPORTED, "it keeps no pipeline cache%s",
                        vkw_profile_enables(&gpu->profile, "shaderAbort")
                            ? " for an app that enables shaderAbort"
                            : " with these features and options");
    VkPipelineCache cache;
    VKW_TRY(gpu_create_cache(gpu, blob, &cache, err));
    VkResult result = create(gpu, cache, !blob.size);
    reply->hit = blob.size && result == VK_SUCCESS;
    enum vkw_code code =
        result == VK_PIPELINE_COMPILE_REQUIRED ? VKW_OK : gpu_result(result, "pipeline", err);
    if (code == VKW_OK && !blob.size) {
        VKW_AUTO(vkw_buffer) made = {0};
        code = gpu_read_cache(gpu, cache, VKW_BLOB_MAX, &made, err);
        reply->blob = vkw_binary_copy(arena, made.data, made.size);
    }
    vkDestroyPipelineCache(gpu->device, cache, NULL);
    return code == VKW_OK && arena->failed ? vkw_fail_memory(err) : code;
}
