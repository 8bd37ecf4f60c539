#include "client/core/stage_identifiers.h"

#define CODE_STYPE VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO
#define IDENTIFIER_STYPE VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT

struct stage_identifier {
    VkPipelineShaderStageModuleIdentifierCreateInfoEXT link;
    struct vkw_identifier identifier;
};

static const struct vkw_hash *inline_name(const VkPipelineShaderStageCreateInfo *stage,
                                          const struct encoded_info *encoding)
{
    const VkShaderModuleCreateInfo *code = vkw_chain_find(stage->pNext, CODE_STYPE);
    if (stage->module || !code || vkw_chain_find(stage->pNext, IDENTIFIER_STYPE))
        return NULL;
    const struct inline_module *modules = (const void *)encoding->inline_modules.data;
    for (size_t i = 0; i < VKW_LENGTH(encoding->inline_modules, *modules); i++)
        if (modules[i].spirv.data == (const uint8_t *)code->pCode &&
            modules[i].spirv.size == code->codeSize)
            return &modules[i].name;
    return NULL;
}

static bool put_in_stage(VkPipelineShaderStageCreateInfo *stage,
                         const struct encoded_info *encoding, struct pack_cache *packs,
                         struct vkw_arena *arena)
{
    const struct vkw_hash *name = inline_name(stage, encoding);
    struct stage_identifier *made = name ? VKW_ARENA_NEW(arena, struct stage_identifier, 1) : NULL;
    const void *chain = stage->pNext;
    if (!made || !pack_cache_find_identifier(packs, name, &made->identifier) ||
        !chain_remove(&chain, CODE_STYPE, arena))
        return false;
    struct vkw_bytes bytes = VKW_IDENTIFIER_VIEW(made->identifier);
    made->link = (VkPipelineShaderStageModuleIdentifierCreateInfoEXT){
        IDENTIFIER_STYPE, chain, (uint32_t)bytes.size, bytes.data};
    stage->pNext = &made->link;
    return true;
}

bool stage_identifiers_put(union pipeline_info *info, const struct encoded_info *encoding,
                           struct pack_cache *packs, struct vkw_arena *arena)
{
    enum vkw_kind kind = encoding->named.ref.kind;
    if (!encoding->inline_modules.size || kind == VKW_KIND_RAY_TRACING ||
        (vkw_pipeline_flags(info) & VK_PIPELINE_CREATE_LIBRARY_BIT_KHR))
        return false;
    if (kind == VKW_KIND_COMPUTE)
        return put_in_stage(&info->compute.stage, encoding, packs, arena);
    VkGraphicsPipelineCreateInfo *graphics = &info->graphics;
    VkPipelineShaderStageCreateInfo *stages =
        vkw_arena_copy(arena, graphics->pStages, graphics->stageCount * sizeof *stages);
    bool changed = false;
    for (uint32_t i = 0; stages && i < graphics->stageCount; i++)
        changed |= put_in_stage(&stages[i], encoding, packs, arena);
    if (changed)
        graphics->pStages = stages;
    return changed;
}
