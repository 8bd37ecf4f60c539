#include <stdlib.h>

#include "client/layer/layer.h"
#include "lib/util/log.h"

bool extensions_add(uint32_t *count, const char *const **names, const char *name,
                    struct vkw_arena *arena)
{
    for (uint32_t i = 0; i < *count; i++)
        if (strcmp((*names)[i], name) == 0)
            return true;
    const char **longer = VKW_ARENA_NEW(arena, const char *, *count + 1);
    if (!longer)
        return false;
    for (uint32_t i = 0; i < *count; i++)
        longer[i] = (*names)[i];
    longer[(*count)++] = name;
    *names = longer;
    return true;
}

static void destroy_instance(struct instance *instance)
{
    vkw_arena_finish(&instance->memory);
    free(instance);
}

VKAPI_ATTR VkResult VKAPI_CALL hook_CreateInstance(const VkInstanceCreateInfo *given,
                                                   const VkAllocationCallbacks *allocator,
                                                   VkInstance *handle)
{
    VkLayerInstanceCreateInfo *link =
        dispatch_link(given->pNext, VK_STRUCTURE_TYPE_LOADER_INSTANCE_CREATE_INFO);
    if (!link)
        return VK_ERROR_INITIALIZATION_FAILED;
    struct instance *instance = calloc(1, sizeof *instance);
    if (!instance)
        return VK_ERROR_OUT_OF_HOST_MEMORY;
    PFN_vkGetInstanceProcAddr get = link->u.pLayerInfo->pfnNextGetInstanceProcAddr;
    PFN_vkCreateInstance create = (PFN_vkCreateInstance)get(VK_NULL_HANDLE, "vkCreateInstance");
    VkLayerInstanceLink *below = link->u.pLayerInfo = link->u.pLayerInfo->pNext;
    vkw_profile_set_application(&instance->profile, given->pApplicationInfo, &instance->memory);

    /* Vulkan 1.0 cannot tell which driver a device has. The loader always offers this extension. */
    VkInstanceCreateInfo info = *given;
    bool core = instance->profile.api_version >= VK_API_VERSION_1_1;
    if (!core)
        extensions_add(&info.enabledExtensionCount, &info.ppEnabledExtensionNames,
                       VK_KHR_GET_PHYSICAL_DEVICE_PROPERTIES_2_EXTENSION_NAME, &instance->memory);
    VkInstance loaders_own = *handle;
    VkResult result = create(&info, allocator, handle);
    bool refused =
        result != VK_SUCCESS && info.enabledExtensionCount != given->enabledExtensionCount;
    if (refused) {
        vkw_log(VKW_LOG_DEBUG, "vkCreateInstance gave %d; repeating it without changes", result);
        /* The layers below have advanced the link, and the loader keeps its state in the handle. */
        link->u.pLayerInfo = below;
        *handle = loaders_own;
        result = create(given, allocator, handle);
    }
    if (result != VK_SUCCESS) {
        destroy_instance(instance);
        return result;
    }

    instance->handle = *handle;
    instance->has_allocator = allocator;
    instance->get_address = get;
    instance->destroy = (PFN_vkDestroyInstance)get(*handle, "vkDestroyInstance");
    instance->enumerate_extensions = (PFN_vkEnumerateDeviceExtensionProperties)get(
        *handle, "vkEnumerateDeviceExtensionProperties");
    if (!instance->memory.failed && !refused)
        instance->properties = (PFN_vkGetPhysicalDeviceProperties2)get(
            *handle, core ? "vkGetPhysicalDeviceProperties2" : "vkGetPhysicalDeviceProperties2KHR");
    dispatch_add(&instance->entry, *handle);
    return VK_SUCCESS;
}

VKAPI_ATTR void VKAPI_CALL hook_DestroyInstance(VkInstance handle,
                                                const VkAllocationCallbacks *allocator)
{
    struct instance *instance = dispatch_find(handle);
    if (!instance)
        return;
    dispatch_remove(&instance->entry);
    instance->destroy(handle, allocator);
    destroy_instance(instance);
}
