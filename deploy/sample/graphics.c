#include "deploy/sample/sample.h"

#include "blade.mesh.h"
#include "mirror.geom.h"
#include "place.vert.h"
#include "shade.frag.h"
#include "spawn.task.h"
#include "split.tesc.h"
#include "split.tese.h"

#define PART(name) VK_GRAPHICS_PIPELINE_LIBRARY_##name##_BIT_EXT
#define OPTIMISE VK_PIPELINE_CREATE_LINK_TIME_OPTIMIZATION_BIT_EXT
#define LIBRARY_FLAGS                                                                              \
    (VK_PIPELINE_CREATE_LIBRARY_BIT_KHR |                                                          \
     VK_PIPELINE_CREATE_RETAIN_LINK_TIME_OPTIMIZATION_INFO_BIT_EXT)

static const VkFormat color_format = VK_FORMAT_R8G8B8A8_UNORM;
static const VkPipelineRenderingCreateInfo rendering = {
    STYPE(PIPELINE_RENDERING_CREATE_INFO), .colorAttachmentCount = 1,
    .pColorAttachmentFormats = &color_format, .depthAttachmentFormat = VK_FORMAT_D32_SFLOAT};
static const VkPipelineVertexInputStateCreateInfo vertices = {
    STYPE(PIPELINE_VERTEX_INPUT_STATE_CREATE_INFO), .vertexBindingDescriptionCount = 1,
    .pVertexBindingDescriptions = &(VkVertexInputBindingDescription){.stride = 16},
    .vertexAttributeDescriptionCount = 1,
    .pVertexAttributeDescriptions =
        &(VkVertexInputAttributeDescription){.format = VK_FORMAT_R32G32B32A32_SFLOAT}};
static const VkPipelineInputAssemblyStateCreateInfo triangles = {
    STYPE(PIPELINE_INPUT_ASSEMBLY_STATE_CREATE_INFO),
    .topology = VK_PRIMITIVE_TOPOLOGY_TRIANGLE_LIST};
static const VkPipelineViewportStateCreateInfo viewport = {
    STYPE(PIPELINE_VIEWPORT_STATE_CREATE_INFO), .viewportCount = 1, .scissorCount = 1,
    .pScissors = &(VkRect2D){{8, 8}, {1280, 800}}};
static const VkPipelineRasterizationStateCreateInfo rasterization = {
    STYPE(PIPELINE_RASTERIZATION_STATE_CREATE_INFO), .lineWidth = 1};
static const VkPipelineMultisampleStateCreateInfo one_sample = {
    STYPE(PIPELINE_MULTISAMPLE_STATE_CREATE_INFO), .rasterizationSamples = VK_SAMPLE_COUNT_1_BIT};
static const VkPipelineDepthStencilStateCreateInfo depth = {
    STYPE(PIPELINE_DEPTH_STENCIL_STATE_CREATE_INFO), .depthTestEnable = VK_TRUE,
    .depthCompareOp = VK_COMPARE_OP_LESS};
static const VkPipelineColorBlendStateCreateInfo blend = {
    STYPE(PIPELINE_COLOR_BLEND_STATE_CREATE_INFO), .attachmentCount = 1,
    .pAttachments = &(VkPipelineColorBlendAttachmentState){.colorWriteMask = 0xf}};
static const VkPipelineDynamicStateCreateInfo dynamic = {
    STYPE(PIPELINE_DYNAMIC_STATE_CREATE_INFO), .dynamicStateCount = 1,
    .pDynamicStates = &(VkDynamicState){VK_DYNAMIC_STATE_VIEWPORT}};

/* A whole pipeline with dynamic rendering. `stages` has room for 4, and gets the usual two. */
static VkGraphicsPipelineCreateInfo usual(VkPipelineShaderStageCreateInfo *stages,
                                          const VkSampler *immutable)
{
    stages[0] = SAMPLE_STAGE(VERTEX_BIT, place_vert);
    stages[1] = SAMPLE_STAGE(FRAGMENT_BIT, shade_frag);
    return (VkGraphicsPipelineCreateInfo){
        STYPE(GRAPHICS_PIPELINE_CREATE_INFO),
        .pNext = &rendering,
        .stageCount = 2,
        .pStages = stages,
        .pVertexInputState = &vertices,
        .pInputAssemblyState = &triangles,
        .pViewportState = &viewport,
        .pRasterizationState = &rasterization,
        .pMultisampleState = &one_sample,
        .pDepthStencilState = &depth,
        .pColorBlendState = &blend,
        .pDynamicState = &dynamic,
        .layout = sample_layout(VK_DESCRIPTOR_TYPE_COMBINED_IMAGE_SAMPLER, immutable),
    };
}

void sample_graphics(unsigned variant)
{
    VkPipelineShaderStageCreateInfo stages[4];
    VkGraphicsPipelineCreateInfo info = usual(stages, NULL);
    stages[1].pSpecializationInfo = sample_constants(variant);
    sample_add(VKW_KIND_GRAPHICS, &info);
}

static VkRenderPass add_render_pass(void)
{
    VkAttachmentDescription color = {.format = color_format,
                                     .samples = VK_SAMPLE_COUNT_1_BIT,
                                     .loadOp = VK_ATTACHMENT_LOAD_OP_CLEAR,
                                     .finalLayout = VK_IMAGE_LAYOUT_GENERAL};
    VkAttachmentReference first = {0, VK_IMAGE_LAYOUT_GENERAL};
    VkSubpassDescription subpass = {.colorAttachmentCount = 1, .pColorAttachments = &first};
    VkRenderPassCreateInfo info = {STYPE(RENDER_PASS_CREATE_INFO), .attachmentCount = 1,
                                   .pAttachments = &color, .subpassCount = 1,
                                   .pSubpasses = &subpass};
    return SAMPLE_ADD(VkRenderPass, RENDER_PASS, &info);
}

static VkRenderPass add_render_pass2(void)
{
    VkAttachmentDescription2 color = {
        STYPE(ATTACHMENT_DESCRIPTION_2), .format = VK_FORMAT_R16G16B16A16_SFLOAT,
        .samples = VK_SAMPLE_COUNT_1_BIT, .loadOp = VK_ATTACHMENT_LOAD_OP_CLEAR,
        .finalLayout = VK_IMAGE_LAYOUT_GENERAL};
    VkAttachmentReference2 first = {STYPE(ATTACHMENT_REFERENCE_2),
                                    .layout = VK_IMAGE_LAYOUT_GENERAL};
    VkSubpassDescription2 subpass = {STYPE(SUBPASS_DESCRIPTION_2), .colorAttachmentCount = 1,
                                     .pColorAttachments = &first};
    VkRenderPassCreateInfo2 info = {STYPE(RENDER_PASS_CREATE_INFO_2), .attachmentCount = 1,
                                    .pAttachments = &color, .subpassCount = 1,
                                    .pSubpasses = &subpass};
    return SAMPLE_ADD(VkRenderPass, RENDER_PASS2, &info);
}

static void add_with_sampler(const void *chain)
{
    VkSamplerCreateInfo sampler_info = {STYPE(SAMPLER_CREATE_INFO), .pNext = chain,
                                        .addressModeU = VK_SAMPLER_ADDRESS_MODE_CLAMP_TO_EDGE,
                                        .addressModeV = VK_SAMPLER_ADDRESS_MODE_CLAMP_TO_EDGE,
                                        .addressModeW = VK_SAMPLER_ADDRESS_MODE_CLAMP_TO_EDGE};
    VkSampler sampler = SAMPLE_ADD(VkSampler, SAMPLER, &sampler_info);
    VkPipelineShaderStageCreateInfo stages[4];
    VkGraphicsPipelineCreateInfo info = usual(stages, &sampler);
    sample_add(VKW_KIND_GRAPHICS, &info);
}

void sample_basic(void)
{
    VkPipelineShaderStageCreateInfo stages[4];
    VkGraphicsPipelineCreateInfo info = usual(stages, NULL);
    sample_add(VKW_KIND_GRAPHICS, &info);
    add_with_sampler(NULL);

    info.pNext = NULL;
    info.renderPass = add_render_pass2();
    sample_add(VKW_KIND_GRAPHICS, &info);
    info.renderPass = add_render_pass();
    sample_add(VKW_KIND_GRAPHICS, &info);

    stages[2] = SAMPLE_STAGE(GEOMETRY_BIT, mirror_geom);
    info.stageCount = 3;
    sample_add(VKW_KIND_GRAPHICS, &info);

    stages[2] = SAMPLE_STAGE(TESSELLATION_CONTROL_BIT, split_tesc);
    stages[3] = SAMPLE_STAGE(TESSELLATION_EVALUATION_BIT, split_tese);
    VkPipelineInputAssemblyStateCreateInfo patches = triangles;
    patches.topology = VK_PRIMITIVE_TOPOLOGY_PATCH_LIST;
    VkPipelineTessellationStateCreateInfo tessellation = {
        STYPE(PIPELINE_TESSELLATION_STATE_CREATE_INFO), .patchControlPoints = 3};
    info.stageCount = 4;
    info.pInputAssemblyState = &patches;
    info.pTessellationState = &tessellation;
    sample_add(VKW_KIND_GRAPHICS, &info);
}

void sample_ycbcr(void)
{
    VkSamplerYcbcrConversionCreateInfo conversion = {
        STYPE(SAMPLER_YCBCR_CONVERSION_CREATE_INFO),
        .format = VK_FORMAT_G8_B8R8_2PLANE_420_UNORM,
        .ycbcrModel = VK_SAMPLER_YCBCR_MODEL_CONVERSION_YCBCR_709,
        .ycbcrRange = VK_SAMPLER_YCBCR_RANGE_ITU_NARROW,
        .components = {.r = VK_COMPONENT_SWIZZLE_B, .b = VK_COMPONENT_SWIZZLE_R},
        .xChromaOffset = VK_CHROMA_LOCATION_MIDPOINT,
        .yChromaOffset = VK_CHROMA_LOCATION_MIDPOINT,
    };
    add_with_sampler(&(VkSamplerYcbcrConversionInfo){
        STYPE(SAMPLER_YCBCR_CONVERSION_INFO),
        .conversion = SAMPLE_ADD(VkSamplerYcbcrConversion, CONVERSION, &conversion)});
}

static VkPipeline add_part(VkGraphicsPipelineLibraryFlagsEXT part)
{
    VkPipelineShaderStageCreateInfo stages[4];
    VkGraphicsPipelineCreateInfo info = usual(stages, NULL);
    VkGraphicsPipelineLibraryCreateInfoEXT library = {
        STYPE(GRAPHICS_PIPELINE_LIBRARY_CREATE_INFO_EXT), .pNext = (void *)&rendering,
        .flags = part};
    info.pNext = &library;
    info.flags = LIBRARY_FLAGS;
    info.stageCount = 1;
    info.pStages = &stages[part == PART(FRAGMENT_SHADER)];
    return SAMPLE_ADD(VkPipeline, GRAPHICS, &info);
}

static VkPipeline add_link(const VkPipeline *libraries, uint32_t count, VkPipelineCreateFlags flags)
{
    VkPipelineLibraryCreateInfoKHR link = {STYPE(PIPELINE_LIBRARY_CREATE_INFO_KHR),
                                           .libraryCount = count, .pLibraries = libraries};
    VkGraphicsPipelineCreateInfo info = {STYPE(GRAPHICS_PIPELINE_CREATE_INFO), .pNext = &link,
                                         .flags = flags};
    return SAMPLE_ADD(VkPipeline, GRAPHICS, &info);
}

void sample_libraries(void)
{
    VkPipeline parts[4];
    parts[0] = add_part(PART(VERTEX_INPUT_INTERFACE));
    parts[1] = add_part(PART(FRAGMENT_OUTPUT_INTERFACE));
    parts[2] = add_part(PART(PRE_RASTERIZATION_SHADERS));
    parts[3] = add_part(PART(FRAGMENT_SHADER));
    add_link(parts, 4, 0);
    add_link(parts, 4, OPTIMISE);
    /* The only nesting that RADV 25 can serve from a cache. It never caches a library that is a
     * fast link, and a nested library that came from a cache has lost its link-time information. */
    parts[2] = add_link(&parts[2], 2, VK_PIPELINE_CREATE_LIBRARY_BIT_KHR | OPTIMISE);
    add_link(parts, 3, 0);
}

void sample_mesh(void)
{
    VkPipelineShaderStageCreateInfo stages[4];
    VkGraphicsPipelineCreateInfo info = usual(stages, NULL);
    stages[0] = SAMPLE_STAGE(MESH_BIT_EXT, blade_mesh);
    sample_add(VKW_KIND_GRAPHICS, &info);
    stages[info.stageCount++] = SAMPLE_STAGE(TASK_BIT_EXT, spawn_task);
    sample_add(VKW_KIND_GRAPHICS, &info);
}
