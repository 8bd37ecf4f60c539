/* The rules are those of "Graphics Pipelines" and its valid usage in the Vulkan specification. */
#include "lib/recipe/ignored_state.h"

#define PART(name) VK_GRAPHICS_PIPELINE_LIBRARY_##name##_BIT_EXT
#define ALL_PARTS                                                                                  \
    (PART(VERTEX_INPUT_INTERFACE) | PART(PRE_RASTERIZATION_SHADERS) | PART(FRAGMENT_SHADER) |      \
     PART(FRAGMENT_OUTPUT_INTERFACE))
#define STIPPLE_FACTOR_MAX 256

bool vkw_state_is_dynamic(const struct vkw_gates *gates, uint32_t state)
{
    const VkPipelineDynamicStateCreateInfo *dynamic = gates->dynamic;
    if (!dynamic || !dynamic->pDynamicStates)
        return false;
    for (uint32_t i = 0; i < dynamic->dynamicStateCount; i++)
        if ((uint32_t)dynamic->pDynamicStates[i] == state)
            return true;
    return false;
}

static void set_gate(struct vkw_gates *gates, enum vkw_gate gate, bool open)
{
    if (!open)
        gates->closed |= 1U << gate;
}

static uint32_t own_parts(const VkGraphicsPipelineCreateInfo *info, bool links)
{
    const VkGraphicsPipelineLibraryCreateInfoEXT *parts =
        vkw_chain_find(info->pNext, VK_STRUCTURE_TYPE_GRAPHICS_PIPELINE_LIBRARY_CREATE_INFO_EXT);
    if (parts)
        return parts->flags;
    return links || (vkw_pipeline_flags(info) & VK_PIPELINE_CREATE_LIBRARY_BIT_KHR) ? 0 : ALL_PARTS;
}

static enum vkw_code learn_from_libraries(const VkPipelineLibraryCreateInfoKHR *libraries,
                                          const struct vkw_namer *namer, struct vkw_named *named,
                                          struct vkw_error *err)
{
    bool layouts_differ = false;
    for (uint32_t i = 0; libraries->pLibraries && i < libraries->libraryCount; i++) {
        struct vkw_named library = {0};
        if (!libraries->pLibraries[i])
            return vkw_fail(err, VKW_INVALID, "a pipeline library is null");
        VKW_TRY(namer->handle(namer->context, VKW_KIND_GRAPHICS,
                              VKW_HANDLE_BITS(libraries->pLibraries[i]), &library, err));
        named->discards |= library.discards;
        named->has_mesh |= library.has_mesh;
        if (library.has_layout) {
            layouts_differ |= named->has_layout && !vkw_hash_equal(&named->layout, &library.layout);
            named->has_layout = true;
            named->layout = library.layout;
        }
    }
    named->has_layout &= !layouts_differ;
    return VKW_OK;
}

struct attachments {
    bool color;
    bool depth;
};

static enum vkw_code subpass_attachments(const VkGraphicsPipelineCreateInfo *info,
                                         const struct vkw_namer *namer, struct attachments *used,
                                         struct vkw_error *err)
{
    struct vkw_named pass = {0};
    if (info->subpass >= VKW_SUBPASS_MAX)
        return vkw_fail(err, VKW_LIMIT, "subpass %u is past the limit of %d", info->subpass,
                        VKW_SUBPASS_MAX);
    VKW_TRY(namer->handle(namer->context, VKW_KIND_RENDER_PASS, VKW_HANDLE_BITS(info->renderPass),
                          &pass, err));
    used->color = pass.color_subpasses >> info->subpass & 1;
    used->depth = pass.depth_subpasses >> info->subpass & 1;
    return VKW_OK;
}

static struct attachments rendering_attachments(const VkGraphicsPipelineCreateInfo *info)
{
    struct attachments used = {0};
    const VkPipelineRenderingCreateInfo *rendering =
        vkw_chain_find(info->pNext, VK_STRUCTURE_TYPE_PIPELINE_RENDERING_CREATE_INFO);
    if (!rendering)
        return used;
    used.depth = rendering->depthAttachmentFormat || rendering->stencilAttachmentFormat;
    for (uint32_t i = 0; rendering->pColorAttachmentFormats && i < rendering->colorAttachmentCount;
         i++)
        used.color |= rendering->pColorAttachmentFormats[i] != VK_FORMAT_UNDEFINED;
    return used;
}

static void set_dynamic_gates(struct vkw_gates *gates)
{
    set_gate(gates, VKW_GATE_VIEWPORTS,
             !vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_VIEWPORT_WITH_COUNT));
    set_gate(gates, VKW_GATE_SCISSORS,
             !vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_SCISSOR_WITH_COUNT));
    /* The static sample count also sizes a static sample mask. */
    set_gate(gates, VKW_GATE_SAMPLE_COUNT,
             !vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_RASTERIZATION_SAMPLES_EXT) ||
                 !vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_SAMPLE_MASK_EXT));
    set_gate(gates, VKW_GATE_BLEND_ATTACHMENTS,
             !vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_COLOR_BLEND_ENABLE_EXT) ||
                 !vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_COLOR_BLEND_EQUATION_EXT) ||
                 !vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_COLOR_WRITE_MASK_EXT));
}

static enum vkw_code graphics_gates(struct vkw_gates *gates,
                                    const VkGraphicsPipelineCreateInfo *info,
                                    const struct vkw_namer *namer, struct vkw_named *named,
                                    struct vkw_error *err)
{
    gates->dynamic = info->pDynamicState;
    set_dynamic_gates(gates);

    const VkPipelineLibraryCreateInfoKHR *libraries =
        vkw_chain_find(info->pNext, VK_STRUCTURE_TYPE_PIPELINE_LIBRARY_CREATE_INFO_KHR);
    bool links = libraries && libraries->libraryCount;
    if (links)
        VKW_TRY(learn_from_libraries(libraries, namer, named, err));

    uint32_t parts = own_parts(info, links);
    bool early = parts & PART(PRE_RASTERIZATION_SHADERS);
    bool shaders = early || (parts & PART(FRAGMENT_SHADER));
    VkShaderStageFlags stages = 0;
    for (uint32_t i = 0; shaders && info->pStages && i < info->stageCount; i++)
        stages |= info->pStages[i].stage;
    named->has_mesh |= (stages & VK_SHADER_STAGE_MESH_BIT_EXT) != 0;
    named->discards |= early && info->pRasterizationState &&
                       info->pRasterizationState->rasterizerDiscardEnable &&
                       !vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_RASTERIZER_DISCARD_ENABLE);
    bool fragment = (parts & PART(FRAGMENT_SHADER)) && !named->discards;
    bool output = (parts & PART(FRAGMENT_OUTPUT_INTERFACE)) && !named->discards;
    bool pass = (shaders || output) && info->renderPass;

    /* A fragment shader without its output interface cannot know its attachments. */
    struct attachments used = {.depth = true};
    if (pass)
        VKW_TRY(subpass_attachments(info, namer, &used, err));
    else if (output)
        used = rendering_attachments(info);

    if ((shaders || links) && info->layout) {
        struct vkw_named layout = {0};
        VKW_TRY(namer->handle(namer->context, VKW_KIND_PIPELINE_LAYOUT,
                              VKW_HANDLE_BITS(info->layout), &layout, err));
        named->has_layout = true;
        named->layout = layout.ref.name;
    }

    set_gate(gates, VKW_GATE_SHADERS, shaders);
    set_gate(gates, VKW_GATE_LAYOUT, shaders || links);
    set_gate(gates, VKW_GATE_VERTEX_INPUT,
             (parts & PART(VERTEX_INPUT_INTERFACE)) && !named->has_mesh);
    set_gate(gates, VKW_GATE_PRE_RASTERIZATION, early);
    set_gate(gates, VKW_GATE_TESSELLATION,
             early && (stages & VK_SHADER_STAGE_TESSELLATION_EVALUATION_BIT));
    set_gate(gates, VKW_GATE_VIEWPORT, early && !named->discards);
    set_gate(gates, VKW_GATE_MULTISAMPLE, fragment || output);
    set_gate(gates, VKW_GATE_DEPTH_STENCIL, fragment && used.depth);
    set_gate(gates, VKW_GATE_COLOR_BLEND, output && used.color);
    set_gate(gates, VKW_GATE_RENDER_PASS, pass);
    set_gate(gates, VKW_GATE_RENDERING, (shaders || output) && !pass);
    set_gate(gates, VKW_GATE_RENDERING_FRAGMENT, fragment && !pass);
    set_gate(gates, VKW_GATE_RENDERING_OUTPUT, output && !pass);
    return VKW_OK;
}

/* Both kinds of render pass spell their subpasses alike, in structs of different sizes. */
#define NOTE_ATTACHMENTS(pass, named)                                                              \
    for (uint32_t i = 0; (pass)->pSubpasses && i < VKW_MIN((pass)->subpassCount, VKW_SUBPASS_MAX); \
         i++) {                                                                                    \
        __typeof__((pass)->pSubpasses) subpass = &(pass)->pSubpasses[i];                           \
        for (uint32_t j = 0; subpass->pColorAttachments && j < subpass->colorAttachmentCount; j++) \
            if (subpass->pColorAttachments[j].attachment != VK_ATTACHMENT_UNUSED)                  \
                (named)->color_subpasses |= 1ULL << i;                                             \
        if (subpass->pDepthStencilAttachment &&                                                    \
            subpass->pDepthStencilAttachment->attachment != VK_ATTACHMENT_UNUSED)                  \
            (named)->depth_subpasses |= 1ULL << i;                                                 \
    }

enum vkw_code vkw_gates_init(struct vkw_gates *gates, enum vkw_kind kind, const void *info,
                             const struct vkw_namer *namer, struct vkw_named *named,
                             struct vkw_error *err)
{
    *gates = (struct vkw_gates){0};
    memset(named, 0, sizeof *named);
    if (kind == VKW_KIND_GRAPHICS)
        return graphics_gates(gates, info, namer, named, err);
    if (kind == VKW_KIND_RENDER_PASS) {
        NOTE_ATTACHMENTS((const VkRenderPassCreateInfo *)info, named)
    } else if (kind == VKW_KIND_RENDER_PASS2) {
        NOTE_ATTACHMENTS((const VkRenderPassCreateInfo2 *)info, named)
    }
    return VKW_OK;
}

static bool is_constant(VkBlendFactor factor)
{
    return factor >= VK_BLEND_FACTOR_CONSTANT_COLOR &&
           factor <= VK_BLEND_FACTOR_ONE_MINUS_CONSTANT_ALPHA;
}

static bool uses_blend_constants(const struct vkw_gates *gates,
                                 const VkPipelineColorBlendStateCreateInfo *blend)
{
    if (vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_COLOR_BLEND_EQUATION_EXT))
        return true;
    for (uint32_t i = 0; blend->pAttachments && i < blend->attachmentCount; i++) {
        const VkPipelineColorBlendAttachmentState *state = &blend->pAttachments[i];
        if ((state->blendEnable ||
             vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_COLOR_BLEND_ENABLE_EXT)) &&
            (is_constant(state->srcColorBlendFactor) || is_constant(state->dstColorBlendFactor) ||
             is_constant(state->srcAlphaBlendFactor) || is_constant(state->dstAlphaBlendFactor)))
            return true;
    }
    return false;
}

/* Zink leaves the stipple uninitialised where it is off. One that looks set still counts then, as
 * it does in released keys. */
static bool has_stipple(const VkPipelineRasterizationLineStateCreateInfoEXT *line)
{
    return line->stippledLineEnable || line->lineStippleFactor <= STIPPLE_FACTOR_MAX;
}

#define AS(type) ((const type *)object)

bool vkw_gate_is_open(const struct vkw_gates *gates, enum vkw_gate gate, const void *object)
{
    switch (gate) {
    case VKW_GATE_BLEND_CONSTANTS:
        return uses_blend_constants(gates, object);
    case VKW_GATE_W_SCALINGS:
        return AS(VkPipelineViewportWScalingStateCreateInfoNV)->viewportWScalingEnable ||
               vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_VIEWPORT_W_SCALING_ENABLE_NV);
    case VKW_GATE_PALETTES:
        return AS(VkPipelineViewportShadingRateImageStateCreateInfoNV)->shadingRateImageEnable ||
               vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_SHADING_RATE_IMAGE_ENABLE_NV);
#ifdef VK_EXT_depth_clamp_control
    case VKW_GATE_CLAMP_RANGE:
        return AS(VkPipelineViewportDepthClampControlCreateInfoEXT)->depthClampMode ==
               VK_DEPTH_CLAMP_MODE_USER_DEFINED_RANGE_EXT;
#endif
    case VKW_GATE_COVERAGE_TABLE:
        return AS(VkPipelineCoverageModulationStateCreateInfoNV)->coverageModulationTableEnable ||
               vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_COVERAGE_MODULATION_TABLE_ENABLE_NV);
    case VKW_GATE_SAMPLE_LOCATIONS:
        return AS(VkPipelineSampleLocationsStateCreateInfoEXT)->sampleLocationsEnable ||
               vkw_state_is_dynamic(gates, VK_DYNAMIC_STATE_SAMPLE_LOCATIONS_ENABLE_EXT);
    case VKW_GATE_LINE_STIPPLE:
        return has_stipple(object);
    case VKW_GATE_LIBRARIES:
        return AS(VkPipelineLibraryCreateInfoKHR)->libraryCount != 0;
    case VKW_GATE_DYNAMIC_STATES:
        return AS(VkPipelineDynamicStateCreateInfo)->dynamicStateCount != 0;
    case VKW_GATE_SPECIALIZATION:
        /* Mesa hashes the data even if no entry maps it. */
        return AS(VkSpecializationInfo)->mapEntryCount ||
               (AS(VkSpecializationInfo)->dataSize && AS(VkSpecializationInfo)->pData);
    case VKW_GATE_SAMPLERS:
        return AS(VkDescriptorSetLayoutBinding)->descriptorType == VK_DESCRIPTOR_TYPE_SAMPLER ||
               AS(VkDescriptorSetLayoutBinding)->descriptorType ==
                   VK_DESCRIPTOR_TYPE_COMBINED_IMAGE_SAMPLER;
    default:
        return !(gates->closed >> gate & 1);
    }
}
