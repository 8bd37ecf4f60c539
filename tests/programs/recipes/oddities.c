/* Creates pipelines whose code the driver keys by more than Vulkan says they depend on. */
#include "tests/programs/gpu/gpu.h"

static VkSampler samplers[BATCH_MAX];
static const void *extra_features;

static void open_device(void)
{
    gpu_open();
    vkDestroyDevice(gpu.device, NULL);
    VkPhysicalDeviceCustomBorderColorFeaturesEXT colors = {
        STYPE(PHYSICAL_DEVICE_CUSTOM_BORDER_COLOR_FEATURES_EXT), (void *)extra_features, VK_TRUE,
        VK_TRUE};
    VkDeviceCreateInfo info = gpu.device_info;
    info.pNext = &colors;
    info.enabledExtensionCount = 1;
    info.ppEnabledExtensionNames = &(const char *){VK_EXT_CUSTOM_BORDER_COLOR_EXTENSION_NAME};
    CHECK_VK(vkCreateDevice(gpu.physical, &info, NULL, &gpu.device));
    gpu_make_layouts();
}

static void create_pipeline(VkPipelineLayout layout, const VkSpecializationInfo *constants)
{
    VkComputePipelineCreateInfo info = gpu_compute(gpu_module(COMPUTE, 0), NULL);
    info.layout = layout;
    info.stage.pSpecializationInfo = constants;
    VkPipeline pipeline;
    CHECK_VK(vkCreateComputePipelines(gpu.device, VK_NULL_HANDLE, 1, &info, NULL, &pipeline));
    show_pipeline(pipeline);
    vkDestroyShaderModule(gpu.device, info.stage.module, NULL);
}

static void with_unmapped_data(struct range range)
{
    for (uint32_t data = range.first; data < range.end; data++)
        create_pipeline(gpu.layout,
                        &(VkSpecializationInfo){.dataSize = sizeof data, .pData = &data});
}

static void create_samplers(struct range range, VkSamplerAddressMode mode)
{
    CHECK(range.end <= BATCH_MAX);
    for (uint32_t i = range.first; i < range.end; i++) {
        const VkSamplerCustomBorderColorCreateInfoEXT color = {
            STYPE(SAMPLER_CUSTOM_BORDER_COLOR_CREATE_INFO_EXT),
            .customBorderColor.float32 = {(float)i / BATCH_MAX}};
        const VkSamplerCreateInfo info = {STYPE(SAMPLER_CREATE_INFO), &color, .addressModeV = mode,
                                          .borderColor = VK_BORDER_COLOR_FLOAT_CUSTOM_EXT};
        CHECK_VK(vkCreateSampler(gpu.device, &info, NULL, &samplers[i]));
    }
}

static void create_clamping(struct range range)
{
    create_samplers(range, VK_SAMPLER_ADDRESS_MODE_CLAMP_TO_BORDER);
}

static void create_repeating(struct range range)
{
    create_samplers(range, VK_SAMPLER_ADDRESS_MODE_REPEAT);
}

static void destroy_samplers(struct range range)
{
    for (uint32_t i = range.first; i < range.end; i++) {
        vkDestroySampler(gpu.device, samplers[i], NULL);
        samplers[i] = VK_NULL_HANDLE;
    }
}

static void with_immutable(struct range range)
{
    const VkDescriptorSetLayoutBinding bindings[] = {
        {0, VK_DESCRIPTOR_TYPE_STORAGE_BUFFER, 1, VK_SHADER_STAGE_ALL},
        {1, VK_DESCRIPTOR_TYPE_SAMPLER, range.end - range.first, VK_SHADER_STAGE_ALL,
         &samplers[range.first]},
    };
    const VkDescriptorSetLayoutCreateInfo set_info = {STYPE(DESCRIPTOR_SET_LAYOUT_CREATE_INFO),
                                                      .bindingCount = 2, .pBindings = bindings};
    VkDescriptorSetLayout set;
    CHECK_VK(vkCreateDescriptorSetLayout(gpu.device, &set_info, NULL, &set));
    const VkPipelineLayoutCreateInfo info = {STYPE(PIPELINE_LAYOUT_CREATE_INFO),
                                             .setLayoutCount = 1, .pSetLayouts = &set};
    VkPipelineLayout layout;
    CHECK_VK(vkCreatePipelineLayout(gpu.device, &info, NULL, &layout));
    create_pipeline(layout, NULL);
    vkDestroyPipelineLayout(gpu.device, layout, NULL);
    vkDestroyDescriptorSetLayout(gpu.device, set, NULL);
}

static void add_unknown_feature(struct range range)
{
    static VkBaseInStructure unknown;
    unknown.sType = (VkStructureType)range.first;
    extra_features = &unknown;
}

int main(int argc, char **argv)
{
    static const struct step steps[] = {
        {"unmapped", with_unmapped_data, true},
        {"clamping", create_clamping, true},
        {"repeating", create_repeating, true},
        {"destroy", destroy_samplers, true},
        {"immutable", with_immutable, true},
        {"feature", add_unknown_feature},
        {0},
    };
    CHECK(argc > 1);
    run_steps(steps, open_device, argv + 1);
    if (gpu.device)
        destroy_samplers((struct range){0, BATCH_MAX});
    gpu_close();
    return 0;
}
