/* The target of a physical device, computed the same way by workers and by clients. */
#ifndef VKW_RECIPE_PHYSICAL_H
#define VKW_RECIPE_PHYSICAL_H

#include "lib/recipe/target.h"
#include "lib/recipe/vulkan.h"

/* `properties2` is vkGetPhysicalDeviceProperties2 or its KHR twin, and must be usable on the
 * device's instance: that needs Vulkan 1.1 or VK_KHR_get_physical_device_properties2. */
enum vkw_code vkw_target_query(VkPhysicalDevice device,
                               PFN_vkGetPhysicalDeviceProperties2 properties2,
                               PFN_vkEnumerateDeviceExtensionProperties enumerate_extensions,
                               struct vkw_target *target, struct vkw_error *err);

#endif
