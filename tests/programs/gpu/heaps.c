/* Turns the test programs' pipelines into those of VK_EXT_descriptor_heap. */
#include "tests/programs/gpu/gpu.h"

#ifdef VK_EXT_descriptor_heap

struct stage_mappings {
    VkShaderDescriptorSetAndBindingMappingInfoEXT info;
    VkDescriptorSetAndBindingMappingEXT mappings[2];
    VkSamplerCreateInfo sampler;
};

const void *heaps_map(const void *next)
{
    static _Thread_local struct stage_mappings ring[BATCH_MAX];
    static _Thread_local unsigned used;
    if (!gpu.heaps)
        return next;
    struct stage_mappings *stage = &ring[used++ % BATCH_MAX];
    stage->info = (VkShaderDescriptorSetAndBindingMappingInfoEXT){
        STYPE(SHADER_DESCRIPTOR_SET_AND_BINDING_MAPPING_INFO_EXT), next, 2, stage->mappings};
    stage->sampler =
        (VkSamplerCreateInfo){STYPE(SAMPLER_CREATE_INFO),
                              .addressModeU = gpu.heaps == 3 ? VK_SAMPLER_ADDRESS_MODE_CLAMP_TO_EDGE
                                                             : VK_SAMPLER_ADDRESS_MODE_REPEAT};
    for (uint32_t i = 0; i < 2; i++) {
        VkDescriptorSetAndBindingMappingEXT *mapping = &stage->mappings[i];
        *mapping = (VkDescriptorSetAndBindingMappingEXT){
            STYPE(DESCRIPTOR_SET_AND_BINDING_MAPPING_EXT), .firstBinding = i, .bindingCount = 1,
            .resourceMask = VK_SPIRV_RESOURCE_TYPE_ALL_EXT,
            .source = VK_DESCRIPTOR_MAPPING_SOURCE_HEAP_WITH_CONSTANT_OFFSET_EXT};
        mapping->sourceData.constantOffset = (VkDescriptorMappingSourceConstantOffsetEXT){
            256 * i + (gpu.heaps == 2 ? 1024 : 0), .pEmbeddedSampler = i ? &stage->sampler : NULL};
    }
    return &stage->info;
}

void heaps_flag(void *info, struct vkw_flags2 *wide)
{
    if (!gpu.heaps)
        return;
    struct vkw_pipeline_head head;
    memcpy(&head, info, sizeof head);
    *wide = (struct vkw_flags2){VKW_STYPE_FLAGS2, head.pNext,
                                head.flags | VK_PIPELINE_CREATE_2_DESCRIPTOR_HEAP_BIT_EXT};
    head.pNext = wide;
    head.flags = 0;
    memcpy(info, &head, offsetof(struct vkw_pipeline_head, flags) + sizeof head.flags);
}

#else

const void *heaps_map(const void *next)
{
    CHECK(!gpu.heaps);
    return next;
}

void heaps_flag(void *info, struct vkw_flags2 *wide)
{
    (void)info;
    (void)wide;
    CHECK(!gpu.heaps);
}

#endif
