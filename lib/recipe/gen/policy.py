"""What vk.xml does not say: the hand-written exceptions, each with its reason.

Use the oldest name of a struct or constant, so that every registry knows it. A rule that changes
what a released version encodes changes recipes' keys, which needs a new object version.
"""

# The create info of each enum vkw_kind.
ROOTS = {
    "CONVERSION": "VkSamplerYcbcrConversionCreateInfo",
    "SAMPLER": "VkSamplerCreateInfo",
    "SET_LAYOUT": "VkDescriptorSetLayoutCreateInfo",
    "PIPELINE_LAYOUT": "VkPipelineLayoutCreateInfo",
    "RENDER_PASS": "VkRenderPassCreateInfo",
    "RENDER_PASS2": "VkRenderPassCreateInfo2",
    "GRAPHICS": "VkGraphicsPipelineCreateInfo",
    "COMPUTE": "VkComputePipelineCreateInfo",
    "RAY_TRACING": "VkRayTracingPipelineCreateInfoKHR",
}
PIPELINES = [ROOTS[kind] for kind in ("GRAPHICS", "COMPUTE", "RAY_TRACING")]

# Pipelines that have no recipe.
OTHER_PIPELINES = {
    "VkRayTracingPipelineCreateInfoNV": "VK_KHR_ray_tracing_pipeline has replaced it",
    "VkExecutionGraphPipelineCreateInfoAMDX": "it is provisional",
    "VkDataGraphPipelineCreateInfoARM": "it is a neural network, with weights in host memory",
}

# Structs that vk.xml does not allow in a recipe's chains, and that belong there all the same.
ALSO_CHAINED = {
    "VkSampleLocationsInfoEXT": "Fossilize records it in a render pass",
    "vkw_border_slot": "drivers compile it into shaders",
}

# Structs of our own (vulkan.h), each with its sType and its members, which are uint32_t.
OWN_STRUCTS = {"vkw_border_slot": (2000000001, ["slot"])}

HANDLES = {
    "VkShaderModule": "MODULE",
    "VkSamplerYcbcrConversion": "CONVERSION",
    "VkSampler": "SAMPLER",
    "VkDescriptorSetLayout": "SET_LAYOUT",
    "VkPipelineLayout": "PIPELINE_LAYOUT",
    "VkRenderPass": "RENDER_PASS",
    "VkPipeline": "GRAPHICS",
}

# Structs that are no part of a recipe.
PASSED_OVER = {
    "VkPipelineCreationFeedbackCreateInfoEXT": "it is output",
    "VkRenderPassCreationFeedbackCreateInfoEXT": "it is output",
    "VkRenderPassSubpassFeedbackCreateInfoEXT": "it is output",
    "VkDebugUtilsObjectNameInfoEXT": "it is for debuggers",
    "VkShaderModuleValidationCacheCreateInfoEXT": "it is for the validation layer",
    "VkValidationFeaturesEXT": "it is for the validation layer",
    "VkOpaqueCaptureDescriptorDataCreateInfoEXT": "it belongs to one run of a capture tool",
    "VkPipelineCreateFlags2CreateInfoKHR": "it is folded into the pipeline's flags",
    "VkShaderModuleCreateInfo": "it is folded into the stage's module",
    "VkPipelineShaderStageModuleIdentifierCreateInfoEXT": "it is folded into the stage's module",
}

# Structs that make a pipeline unsupported. So do those of other platforms, of provisional
# extensions, and any with a member that the generator cannot describe, but check.py fails until
# they are listed.
REFUSED = {
    "VkPipelineBinaryInfoKHR": "the program brings its own binaries, and no cache may be used",
    "VkComputePipelineIndirectBufferInfoNV": "it holds a device address of one process",
    "VkGraphicsPipelineShaderGroupsCreateInfoNV":
        "its groups override state that belongs to pipelines that are not libraries",
    "VkExternalFormatANDROID": "it belongs to another platform",
    "VkExternalFormatOHOS": "it belongs to another platform",
    "VkExternalFormatQNX": "it belongs to another platform",
    "VkPipelineOfflineCreateInfo": "it belongs to Vulkan SC",
    "VkPipelineShaderStageNodeCreateInfoAMDX": "it is provisional",
}

# Members that are no part of a recipe, with the value that a decoded create info has.
DROPPED = {
    "basePipelineHandle": "0",  # deriving is only a hint
    "basePipelineIndex": "UINT32_MAX",
    "pShaderGroupCaptureReplayHandle": "0",  # it belongs to one run of a capture tool
}

# A struct, or "struct.member", that counts only when its gate is open (ignored_state.c).
GATES = {
    "VkGraphicsPipelineCreateInfo.stageCount": "SHADERS",
    "VkGraphicsPipelineCreateInfo.pVertexInputState": "VERTEX_INPUT",
    "VkGraphicsPipelineCreateInfo.pInputAssemblyState": "VERTEX_INPUT",
    "VkGraphicsPipelineCreateInfo.pTessellationState": "TESSELLATION",
    "VkGraphicsPipelineCreateInfo.pViewportState": "VIEWPORT",
    "VkGraphicsPipelineCreateInfo.pRasterizationState": "PRE_RASTERIZATION",
    "VkGraphicsPipelineCreateInfo.pMultisampleState": "MULTISAMPLE",
    "VkGraphicsPipelineCreateInfo.pDepthStencilState": "DEPTH_STENCIL",
    "VkGraphicsPipelineCreateInfo.pColorBlendState": "COLOR_BLEND",
    "VkGraphicsPipelineCreateInfo.layout": "LAYOUT",
    "VkGraphicsPipelineCreateInfo.renderPass": "RENDER_PASS",
    "VkGraphicsPipelineCreateInfo.subpass": "RENDER_PASS",
    "VkPipelineRenderingCreateInfoKHR": "RENDERING",
    "VkPipelineRenderingCreateInfoKHR.colorAttachmentCount": "RENDERING_OUTPUT",
    "VkPipelineRenderingCreateInfoKHR.depthAttachmentFormat": "RENDERING_OUTPUT",
    "VkPipelineRenderingCreateInfoKHR.stencilAttachmentFormat": "RENDERING_OUTPUT",
    "VkCustomResolveCreateInfoEXT.colorAttachmentCount": "RENDERING_OUTPUT",
    "VkCustomResolveCreateInfoEXT.depthAttachmentFormat": "RENDERING_OUTPUT",
    "VkCustomResolveCreateInfoEXT.stencilAttachmentFormat": "RENDERING_OUTPUT",
    "VkMultiviewPerViewAttributesInfoNVX": "RENDERING",
    "VkAttachmentSampleCountInfoAMD": "RENDERING_OUTPUT",
    "VkRenderingAttachmentLocationInfoKHR": "RENDERING_OUTPUT",
    "VkRenderingInputAttachmentIndexInfoKHR": "RENDERING_FRAGMENT",
    "VkPipelineDiscardRectangleStateCreateInfoEXT": "PRE_RASTERIZATION",
    "VkPipelineFragmentShadingRateStateCreateInfoKHR": "SHADERS",
    "VkPipelineFragmentShadingRateEnumStateCreateInfoNV": "SHADERS",
    "VkPipelineRepresentativeFragmentTestStateCreateInfoNV": "SHADERS",
    "VkPipelineMultisampleStateCreateInfo.rasterizationSamples": "SAMPLE_COUNT",
    "VkPipelineColorBlendStateCreateInfo.pAttachments": "BLEND_ATTACHMENTS",
    "VkPipelineColorBlendStateCreateInfo.blendConstants": "BLEND_CONSTANTS",
    "VkPipelineViewportStateCreateInfo.pViewports": "VIEWPORTS",
    "VkPipelineViewportStateCreateInfo.pScissors": "SCISSORS",
    "VkPipelineViewportWScalingStateCreateInfoNV.pViewportWScalings": "W_SCALINGS",
    "VkPipelineViewportShadingRateImageStateCreateInfoNV.pShadingRatePalettes": "PALETTES",
    "VkPipelineViewportDepthClampControlCreateInfoEXT.pDepthClampRange": "CLAMP_RANGE",
    "VkPipelineCoverageModulationStateCreateInfoNV.pCoverageModulationTable": "COVERAGE_TABLE",
    "VkPipelineSampleLocationsStateCreateInfoEXT.sampleLocationsInfo": "SAMPLE_LOCATIONS",
    "VkPipelineRasterizationLineStateCreateInfoEXT.lineStippleFactor": "LINE_STIPPLE",
    "VkPipelineRasterizationLineStateCreateInfoEXT.lineStipplePattern": "LINE_STIPPLE",
    "VkPipelineLibraryCreateInfoKHR": "LIBRARIES",
    "VkPipelineDynamicStateCreateInfo": "DYNAMIC_STATES",
    "VkSpecializationInfo": "SPECIALIZATION",
    "VkDescriptorSetLayoutBinding.pImmutableSamplers": "SAMPLERS",
}

# Members that a dynamic state replaces. Some that Vulkan lists are left out, because drivers hash
# the static value all the same, and a blob made without it would miss: the topology (its class is
# static anyway), the provoking vertex, alpha to coverage, and single fields of a blend attachment.
DYNAMIC = {
    "VkGraphicsPipelineCreateInfo": {"pVertexInputState": "VERTEX_INPUT_EXT"},
    "VkVertexInputBindingDescription": {"stride": "VERTEX_INPUT_BINDING_STRIDE"},
    "VkPipelineInputAssemblyStateCreateInfo": {
        "primitiveRestartEnable": "PRIMITIVE_RESTART_ENABLE"},
    "VkPipelineTessellationStateCreateInfo": {"patchControlPoints": "PATCH_CONTROL_POINTS_EXT"},
    "VkPipelineTessellationDomainOriginStateCreateInfo": {
        "domainOrigin": "TESSELLATION_DOMAIN_ORIGIN_EXT"},
    "VkPipelineViewportStateCreateInfo": {
        "viewportCount": "VIEWPORT_WITH_COUNT", "pViewports": "VIEWPORT",
        "scissorCount": "SCISSOR_WITH_COUNT", "pScissors": "SCISSOR"},
    "VkPipelineViewportWScalingStateCreateInfoNV": {"pViewportWScalings": "VIEWPORT_W_SCALING_NV"},
    "VkPipelineViewportSwizzleStateCreateInfoNV": {"pViewportSwizzles": "VIEWPORT_SWIZZLE_NV"},
    "VkPipelineViewportExclusiveScissorStateCreateInfoNV": {
        "pExclusiveScissors": "EXCLUSIVE_SCISSOR_NV"},
    "VkPipelineViewportShadingRateImageStateCreateInfoNV": {
        "pShadingRatePalettes": "VIEWPORT_SHADING_RATE_PALETTE_NV"},
    "VkPipelineViewportCoarseSampleOrderStateCreateInfoNV": {
        "customSampleOrderCount": "VIEWPORT_COARSE_SAMPLE_ORDER_NV"},
    "VkPipelineViewportDepthClipControlCreateInfoEXT": {
        "negativeOneToOne": "DEPTH_CLIP_NEGATIVE_ONE_TO_ONE_EXT"},
    "VkPipelineViewportDepthClampControlCreateInfoEXT": {
        "pDepthClampRange": "DEPTH_CLAMP_RANGE_EXT"},
    "VkPipelineRasterizationStateCreateInfo": {
        "depthClampEnable": "DEPTH_CLAMP_ENABLE_EXT",
        "rasterizerDiscardEnable": "RASTERIZER_DISCARD_ENABLE",
        "polygonMode": "POLYGON_MODE_EXT", "cullMode": "CULL_MODE", "frontFace": "FRONT_FACE",
        "depthBiasEnable": "DEPTH_BIAS_ENABLE", "depthBiasConstantFactor": "DEPTH_BIAS",
        "depthBiasClamp": "DEPTH_BIAS", "depthBiasSlopeFactor": "DEPTH_BIAS",
        "lineWidth": "LINE_WIDTH"},
    "VkPipelineRasterizationDepthClipStateCreateInfoEXT": {
        "depthClipEnable": "DEPTH_CLIP_ENABLE_EXT"},
    "VkPipelineRasterizationLineStateCreateInfoEXT": {
        "lineRasterizationMode": "LINE_RASTERIZATION_MODE_EXT",
        "stippledLineEnable": "LINE_STIPPLE_ENABLE_EXT",
        "lineStippleFactor": "LINE_STIPPLE_EXT", "lineStipplePattern": "LINE_STIPPLE_EXT"},
    "VkPipelineMultisampleStateCreateInfo": {
        "pSampleMask": "SAMPLE_MASK_EXT", "alphaToOneEnable": "ALPHA_TO_ONE_ENABLE_EXT"},
    "VkPipelineSampleLocationsStateCreateInfoEXT": {"sampleLocationsInfo": "SAMPLE_LOCATIONS_EXT"},
    "VkPipelineCoverageModulationStateCreateInfoNV": {
        "pCoverageModulationTable": "COVERAGE_MODULATION_TABLE_NV"},
    "VkPipelineDepthStencilStateCreateInfo": {
        "depthTestEnable": "DEPTH_TEST_ENABLE", "depthWriteEnable": "DEPTH_WRITE_ENABLE",
        "depthCompareOp": "DEPTH_COMPARE_OP", "depthBoundsTestEnable": "DEPTH_BOUNDS_TEST_ENABLE",
        "stencilTestEnable": "STENCIL_TEST_ENABLE",
        "minDepthBounds": "DEPTH_BOUNDS", "maxDepthBounds": "DEPTH_BOUNDS"},
    "VkStencilOpState": {
        "failOp": "STENCIL_OP", "passOp": "STENCIL_OP", "depthFailOp": "STENCIL_OP",
        "compareOp": "STENCIL_OP", "compareMask": "STENCIL_COMPARE_MASK",
        "writeMask": "STENCIL_WRITE_MASK", "reference": "STENCIL_REFERENCE"},
    "VkPipelineColorBlendStateCreateInfo": {
        "logicOpEnable": "LOGIC_OP_ENABLE_EXT", "logicOp": "LOGIC_OP_EXT",
        "blendConstants": "BLEND_CONSTANTS"},
    "VkPipelineColorWriteCreateInfoEXT": {"pColorWriteEnables": "COLOR_WRITE_ENABLE_EXT"},
    "VkPipelineDiscardRectangleStateCreateInfoEXT": {
        "pDiscardRectangles": "DISCARD_RECTANGLE_EXT"},
    "VkPipelineFragmentShadingRateStateCreateInfoKHR": {
        "fragmentSize": "FRAGMENT_SHADING_RATE_KHR", "combinerOps": "FRAGMENT_SHADING_RATE_KHR"},
}

# What an ignored member is set to, where zero is not a valid value.
NEUTRAL = {
    "lineWidth": "0x3f800000",
    "patchControlPoints": "1",
    "rasterizationSamples": "1",
    "lineStippleFactor": "1",
}

# "noautovalidity" arrays without a gate of their own, which are read whenever their count is not 0.
ALWAYS_READ = {"pStages", "pColorAttachmentFormats", "pColorAttachmentSamples",
               "pColorAttachmentLocations"}

# Arrays that Vulkan reads only sometimes, and that drivers have been known to touch regardless.
# When ignored they decode to zeroed elements, not to NULL.
PADDED = {"pAttachments", "pColorWriteEnables"}

# Unions that are plain words.
UNIONS = {"VkClearColorValue": 4}
