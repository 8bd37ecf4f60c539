/* Extensions come from the registry, for every struct, enum value and flag. Features, formats and
 * limits are listed here. */
#include "daemon/worker/support.h"

#define FIRST_EXTENSION_VALUE 1000000000

enum test {
    NOT_ZERO,
    EQUALS,
    HAS_BITS,
    ABOVE,
    PRESENT,
};

/* The struct's member needs the feature, where it passes the test. */
static const struct rule {
    uint32_t stype;
    uint32_t offset;
    enum test test;
    uint32_t value;
    const char *feature;
} rules[] = {
#define RULE(stype, type, member, ...)                                                             \
    {                                                                                              \
        VK_STRUCTURE_TYPE_##stype, offsetof(type, member), __VA_ARGS__                             \
    }
#define STAGE(bits, feature)                                                                       \
    RULE(PIPELINE_SHADER_STAGE_CREATE_INFO, VkPipelineShaderStageCreateInfo, stage, HAS_BITS,      \
         bits, feature)
#define RASTER(...)                                                                                \
    RULE(PIPELINE_RASTERIZATION_STATE_CREATE_INFO, VkPipelineRasterizationStateCreateInfo,         \
         __VA_ARGS__)
#define SAMPLES(...)                                                                               \
    RULE(PIPELINE_MULTISAMPLE_STATE_CREATE_INFO, VkPipelineMultisampleStateCreateInfo, __VA_ARGS__)
#define WHOLE(stype, feature)                                                                      \
    {                                                                                              \
        VK_STRUCTURE_TYPE_##stype, 0, PRESENT, 0, feature                                          \
    }
    STAGE(VK_SHADER_STAGE_TESSELLATION_EVALUATION_BIT, "tessellationShader"),
    STAGE(VK_SHADER_STAGE_GEOMETRY_BIT, "geometryShader"),
    STAGE(VK_SHADER_STAGE_MESH_BIT_EXT, "meshShader"),
    STAGE(VK_SHADER_STAGE_TASK_BIT_EXT, "taskShader"),
    RASTER(depthClampEnable, NOT_ZERO, 0, "depthClamp"),
    RASTER(polygonMode, EQUALS, VK_POLYGON_MODE_LINE, "fillModeNonSolid"),
    RASTER(polygonMode, EQUALS, VK_POLYGON_MODE_POINT, "fillModeNonSolid"),
    SAMPLES(sampleShadingEnable, NOT_ZERO, 0, "sampleRateShading"),
    SAMPLES(alphaToOneEnable, NOT_ZERO, 0, "alphaToOne"),
    RULE(PIPELINE_VIEWPORT_STATE_CREATE_INFO, VkPipelineViewportStateCreateInfo, viewportCount,
         ABOVE, 1, "multiViewport"),
    RULE(PIPELINE_DEPTH_STENCIL_STATE_CREATE_INFO, VkPipelineDepthStencilStateCreateInfo,
         depthBoundsTestEnable, NOT_ZERO, 0, "depthBounds"),
    RULE(PIPELINE_COLOR_BLEND_STATE_CREATE_INFO, VkPipelineColorBlendStateCreateInfo, logicOpEnable,
         NOT_ZERO, 0, "logicOp"),
    RULE(SAMPLER_CREATE_INFO, VkSamplerCreateInfo, anisotropyEnable, NOT_ZERO, 0,
         "samplerAnisotropy"),
    RULE(PIPELINE_RENDERING_CREATE_INFO, VkPipelineRenderingCreateInfo, viewMask, NOT_ZERO, 0,
         "multiview"),
    RULE(PIPELINE_RASTERIZATION_STATE_STREAM_CREATE_INFO_EXT,
         VkPipelineRasterizationStateStreamCreateInfoEXT, rasterizationStream, NOT_ZERO, 0,
         "geometryStreams"),
    WHOLE(SAMPLER_YCBCR_CONVERSION_CREATE_INFO, "samplerYcbcrConversion"),
    WHOLE(PIPELINE_RENDERING_CREATE_INFO, "dynamicRendering"),
    WHOLE(GRAPHICS_PIPELINE_LIBRARY_CREATE_INFO_EXT, "graphicsPipelineLibrary"),
    WHOLE(RAY_TRACING_PIPELINE_CREATE_INFO_KHR, "rayTracingPipeline"),
    WHOLE(MUTABLE_DESCRIPTOR_TYPE_CREATE_INFO_EXT, "mutableDescriptorType"),
    WHOLE(SAMPLER_CUSTOM_BORDER_COLOR_CREATE_INFO_EXT, "customBorderColors"),
    WHOLE(PIPELINE_SHADER_STAGE_REQUIRED_SUBGROUP_SIZE_CREATE_INFO, "subgroupSizeControl"),
#ifdef VK_EXT_descriptor_heap
    WHOLE(DESCRIPTOR_SET_AND_BINDING_MAPPING_EXT, "descriptorHeap"),
#endif
#ifdef VK_EXT_custom_resolve
    RULE(CUSTOM_RESOLVE_CREATE_INFO_EXT, VkCustomResolveCreateInfoEXT, customResolve, NOT_ZERO, 0,
         "customResolve"),
#endif
#ifdef VK_VALVE_fragment_density_map_layered
    WHOLE(PIPELINE_FRAGMENT_DENSITY_MAP_LAYERED_CREATE_INFO_VALVE, "fragmentDensityMapLayered"),
#endif
};

static enum vkw_code check_needs(const struct device_caps *caps, const char *what,
                                 const char *needs, struct vkw_error *err)
{
    if (vkw_needs_met(needs, device_caps_has, caps))
        return VKW_OK;
    return vkw_fail(err, VKW_UNSUPPORTED, "%s needs %s%s", what,
                    strchr(needs, ',') ? "one of " : "", needs);
}

static enum vkw_code need_feature(const struct device_caps *caps, const char *what,
                                  const char *feature, struct vkw_error *err)
{
    if (device_caps_has_feature(caps, 0, feature))
        return VKW_OK;
    return vkw_fail(err, VKW_UNSUPPORTED, "%s needs the feature %s", what, feature);
}

static enum vkw_code check_rules(const struct device_caps *caps, const struct vkw_struct *type,
                                 const uint8_t *object, struct vkw_error *err)
{
    for (const struct rule *rule = rules; rule < rules + VKW_COUNT(rules); rule++) {
        if (!type->chained || rule->stype != type->stype)
            continue;
        uint32_t value = vkw_load32(object + rule->offset);
        if (rule->test == PRESENT || (rule->test == NOT_ZERO && value) ||
            (rule->test == EQUALS && value == rule->value) ||
            (rule->test == HAS_BITS && (value & rule->value)) ||
            (rule->test == ABOVE && value > rule->value))
            VKW_TRY(need_feature(caps, type->name, rule->feature, err));
    }
    return VKW_OK;
}

static enum vkw_code check_value(const struct device_caps *caps, const struct vkw_enum *type,
                                 uint64_t value, struct vkw_error *err)
{
    if (!value)
        return VKW_OK;
    bool known = type->is_mask || value < FIRST_EXTENSION_VALUE;
    for (const struct vkw_value *entry = type->values; entry->name; entry++) {
        if (type->is_mask ? entry->value & value : entry->value == value) {
            VKW_TRY(check_needs(caps, entry->name, entry->needs, err));
            known = true;
        }
    }
    /* Programs leave junk in members that go unused. Junk rarely looks like an extension's value.
     */
    if (known || value >= FIRST_EXTENSION_VALUE + 1000000)
        return VKW_OK;
    return vkw_fail(err, VKW_UNSUPPORTED, "%s %ju is newer than this build's Vulkan headers",
                    type->name, (uintmax_t)value);
}

static enum vkw_code check_format(const struct device_caps *caps, VkFormat format,
                                  bool for_vertices, struct vkw_error *err)
{
    if (format == VK_FORMAT_UNDEFINED)
        return VKW_OK;
    /* check_value has passed the extensions' formats, and a driver may index a table with these. */
    bool exists = format <= VK_FORMAT_ASTC_12x12_SRGB_BLOCK ||
                  (format >= FIRST_EXTENSION_VALUE && format < FIRST_EXTENSION_VALUE + 1000000);
    VkFormatProperties has = {0};
    if (exists)
        vkGetPhysicalDeviceFormatProperties(caps->physical, format, &has);
    if (for_vertices ? has.bufferFeatures & VK_FORMAT_FEATURE_VERTEX_BUFFER_BIT
                     : (has.optimalTilingFeatures | has.linearTilingFeatures) &
                           (VK_FORMAT_FEATURE_COLOR_ATTACHMENT_BIT |
                            VK_FORMAT_FEATURE_DEPTH_STENCIL_ATTACHMENT_BIT))
        return VKW_OK;
    return vkw_fail(err, VKW_UNSUPPORTED, "the device cannot use format %d for %s", format,
                    for_vertices ? "vertices" : "an attachment");
}

static enum vkw_code check_limit(const char *name, uint64_t value, uint32_t limit,
                                 struct vkw_error *err)
{
    if (value <= limit)
        return VKW_OK;
    return vkw_fail(err, VKW_UNSUPPORTED, "it needs a %s of %ju, and the device's is %u", name,
                    (uintmax_t)value, limit);
}

#define LIMIT(name, value)                                                                         \
    check_limit(#name, value, caps->properties.core.properties.limits.name, err)

/* Members that are checked for more than their extension. */
static enum vkw_code check_member(const struct device_caps *caps, const struct vkw_struct *type,
                                  const struct vkw_field *field, uint64_t value,
                                  struct vkw_error *err)
{
    const char *name = field->name;
    if (field->values && strcmp(field->values->name, "VkFormat") == 0) {
        bool for_vertices = strcmp(type->name, "VkVertexInputAttributeDescription") == 0;
        if (for_vertices || strstr(type->name, "Attachment") || strstr(name, "Attachment"))
            return check_format(caps, (VkFormat)value, for_vertices, err);
    } else if (strcmp(name, "pDynamicStates") == 0) {
        for (const struct vkw_value *state = vkw_dynamic_state_features; state->name; state++)
            if (state->value == value)
                return need_feature(caps, state->name, state->needs, err);
    } else if (strcmp(name, "requiredSubgroupSize") == 0) {
        if (value < caps->subgroups.minSubgroupSize || value > caps->subgroups.maxSubgroupSize)
            return vkw_fail(err, VKW_UNSUPPORTED, "the device has no subgroups of size %ju",
                            (uintmax_t)value);
    } else if (strcmp(name, "rasterizationSamples") == 0) {
        const VkPhysicalDeviceLimits *limits = &caps->properties.core.properties.limits;
        if (value & ~(uint64_t)(limits->framebufferColorSampleCounts |
                                limits->framebufferDepthSampleCounts |
                                limits->framebufferNoAttachmentsSampleCounts))
            return vkw_fail(err, VKW_UNSUPPORTED, "the device cannot rasterize %ju samples",
                            (uintmax_t)value);
    } else if (strcmp(name, "setLayoutCount") == 0) {
        return LIMIT(maxBoundDescriptorSets, value);
    } else if (strcmp(name, "colorAttachmentCount") == 0) {
        return LIMIT(maxColorAttachments, value);
    } else if (strcmp(name, "viewportCount") == 0) {
        return LIMIT(maxViewports, value);
    } else if (strcmp(name, "location") == 0) {
        return LIMIT(maxVertexInputAttributes, value + 1);
    }
    return VKW_OK;
}

static enum vkw_code check_struct(const struct device_caps *caps, const struct vkw_struct *type,
                                  const void *object, bool with_chain, struct vkw_error *err);

static enum vkw_code check_field(const struct device_caps *caps, const struct vkw_struct *type,
                                 const struct vkw_field *field, const void *object,
                                 struct vkw_error *err)
{
    if (field->type != VKW_TYPE_STRUCT && field->type != VKW_TYPE_U32 && !field->values)
        return VKW_OK;
    const uint8_t *element = vkw_field_elements(field, object);
    uint64_t count = element ? vkw_field_count(type, field, object) : 0;
    for (; count--; element += vkw_field_size(field)) {
        if (field->child) {
            VKW_TRY(check_struct(caps, field->child, element, true, err));
            continue;
        }
        uint64_t value = field->type == VKW_TYPE_PIPELINE_FLAGS ? vkw_pipeline_flags(object)
                                                                : vkw_field_load(field, element);
        if (field->type == VKW_TYPE_PIPELINE_FLAGS && field->values &&
            (value & ~field->values->known_bits))
            return vkw_fail(err, VKW_UNSUPPORTED,
                            "pipeline flags 0x%jx are newer than this build's Vulkan headers",
                            (uintmax_t)(value & ~field->values->known_bits));
        if (field->values)
            VKW_TRY(check_value(caps, field->values, value, err));
        if (value)
            VKW_TRY(check_member(caps, type, field, value, err));
    }
    return VKW_OK;
}

static enum vkw_code check_struct(const struct device_caps *caps, const struct vkw_struct *type,
                                  const void *object, bool with_chain, struct vkw_error *err)
{
    VKW_TRY(check_needs(caps, type->name, type->needs, err));
    VKW_TRY(check_rules(caps, type, object, err));
    if (type->chained && with_chain) {
        VKW_CHAIN_EACH (link, ((const VkBaseInStructure *)object)->pNext) {
            const struct vkw_struct *linked;
            VKW_TRY(vkw_pnext_entry_find(link->sType, &linked, err));
            if (linked)
                VKW_TRY(check_struct(caps, linked, link, false, err));
            else if (link->sType == VKW_STYPE_FLAGS2)
                VKW_TRY(need_feature(caps, "flags2", "maintenance5", err));
        }
    }
    for (unsigned i = 0; i < type->field_count; i++)
        VKW_TRY(check_field(caps, type, &type->fields[i], object, err));
    return VKW_OK;
}

enum vkw_code support_object(const struct device_caps *caps, enum vkw_kind kind, const void *info,
                             struct vkw_error *err)
{
    if (kind == VKW_KIND_PIPELINE_LAYOUT) {
        const VkPipelineLayoutCreateInfo *layout = info;
        for (uint32_t i = 0; i < layout->pushConstantRangeCount; i++) {
            const VkPushConstantRange *range = &layout->pPushConstantRanges[i];
            VKW_TRY(LIMIT(maxPushConstantsSize, (uint64_t)range->offset + range->size));
        }
    }
    return check_struct(caps, vkw_roots[kind], info, true, err);
}
