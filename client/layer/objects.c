/* Hooks for what pipelines refer to. A handle is forgotten before the driver destroys it, since
 * another thread may get the same handle right after. */
#include "client/layer/layer.h"

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are types.
#define CREATE_HOOK(name, kind, info_type, handle_type)                                            \
    VKAPI_ATTR VkResult VKAPI_CALL hook_##name(VkDevice handle, const info_type *info,             \
                                               const VkAllocationCallbacks *allocator,             \
                                               handle_type *object)                                \
    {                                                                                              \
        struct layer_device *device = dispatch_find(handle);                                       \
        VkResult result = device->next.name(handle, info, allocator, object);                      \
        if (result == VK_SUCCESS)                                                                  \
            device_cache_track(&device->device_cache, VKW_KIND_##kind, VKW_HANDLE_BITS(*object),   \
                               info, NULL);                                                        \
        return result;                                                                             \
    }

#define DESTROY_HOOK(name, family, handle_type)                                                    \
    VKAPI_ATTR void VKAPI_CALL hook_##name(VkDevice handle, handle_type object,                    \
                                           const VkAllocationCallbacks *allocator)                 \
    {                                                                                              \
        struct layer_device *device = dispatch_find(handle);                                       \
        handle_map_remove(&device->device_cache.map, VKW_KIND_##family, VKW_HANDLE_BITS(object));  \
        device->next.name(handle, object, allocator);                                              \
    }
// NOLINTEND(bugprone-macro-parentheses)

CREATE_HOOK(CreateShaderModule, MODULE, VkShaderModuleCreateInfo, VkShaderModule)
CREATE_HOOK(CreateSamplerYcbcrConversion, CONVERSION, VkSamplerYcbcrConversionCreateInfo,
            VkSamplerYcbcrConversion)
CREATE_HOOK(CreateSamplerYcbcrConversionKHR, CONVERSION, VkSamplerYcbcrConversionCreateInfo,
            VkSamplerYcbcrConversion)
CREATE_HOOK(CreateSampler, SAMPLER, VkSamplerCreateInfo, VkSampler)
CREATE_HOOK(CreateDescriptorSetLayout, SET_LAYOUT, VkDescriptorSetLayoutCreateInfo,
            VkDescriptorSetLayout)
CREATE_HOOK(CreatePipelineLayout, PIPELINE_LAYOUT, VkPipelineLayoutCreateInfo, VkPipelineLayout)
CREATE_HOOK(CreateRenderPass, RENDER_PASS, VkRenderPassCreateInfo, VkRenderPass)
CREATE_HOOK(CreateRenderPass2, RENDER_PASS2, VkRenderPassCreateInfo2, VkRenderPass)
CREATE_HOOK(CreateRenderPass2KHR, RENDER_PASS2, VkRenderPassCreateInfo2, VkRenderPass)

DESTROY_HOOK(DestroyShaderModule, MODULE, VkShaderModule)
DESTROY_HOOK(DestroySamplerYcbcrConversion, CONVERSION, VkSamplerYcbcrConversion)
DESTROY_HOOK(DestroySamplerYcbcrConversionKHR, CONVERSION, VkSamplerYcbcrConversion)
DESTROY_HOOK(DestroySampler, SAMPLER, VkSampler)
DESTROY_HOOK(DestroyDescriptorSetLayout, SET_LAYOUT, VkDescriptorSetLayout)
DESTROY_HOOK(DestroyPipelineLayout, PIPELINE_LAYOUT, VkPipelineLayout)
DESTROY_HOOK(DestroyRenderPass, RENDER_PASS, VkRenderPass)
DESTROY_HOOK(DestroyPipeline, GRAPHICS, VkPipeline)

/* A program that goes on to use only the identifier shows its SPIR-V nowhere else. */
VKAPI_ATTR void VKAPI_CALL hook_GetShaderModuleCreateInfoIdentifierEXT(
    VkDevice handle, const VkShaderModuleCreateInfo *info, VkShaderModuleIdentifierEXT *identifier)
{
    struct layer_device *device = dispatch_find(handle);
    device->next.GetShaderModuleCreateInfoIdentifierEXT(handle, info, identifier);
    device_cache_track(&device->device_cache, VKW_KIND_MODULE, 0, info, NULL);
}
