#include "lib/recipe/physical.h"

#include <stdio.h>

#include "lib/util/arena.h"
#include "lib/util/text.h"

/* Of this process, not of the kernel: a 32-bit driver's blobs need not load in a 64-bit one. */
#if defined(__x86_64__)
#define ARCHITECTURE "x86_64"
#elif defined(__i386__)
#define ARCHITECTURE "i386"
#elif defined(__aarch64__)
#define ARCHITECTURE "aarch64"
#elif defined(__arm__)
#define ARCHITECTURE "arm"
#elif defined(__riscv) && __riscv_xlen == 64
#define ARCHITECTURE "riscv64"
#elif defined(__powerpc64__)
#define ARCHITECTURE "ppc64le"
#else
#error "Name this architecture here: it is part of a target."
#endif

static bool listed(const VkExtensionProperties *extensions, uint32_t count, const char *name)
{
    for (uint32_t i = 0; i < count; i++)
        if (strcmp(extensions[i].extensionName, name) == 0)
            return true;
    return false;
}

enum vkw_code vkw_target_query(VkPhysicalDevice device,
                               PFN_vkGetPhysicalDeviceProperties2 properties2,
                               PFN_vkEnumerateDeviceExtensionProperties enumerate_extensions,
                               struct vkw_target *target, struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    uint32_t count = 0;
    enumerate_extensions(device, NULL, &count, NULL);
    VkExtensionProperties *extensions = VKW_ARENA_NEW(&arena, VkExtensionProperties, count);
    if (!extensions)
        return vkw_fail_memory(err);
    if (enumerate_extensions(device, NULL, &count, extensions) < 0)
        return vkw_fail(err, VKW_DRIVER, "the driver does not list its extensions");

    VkPhysicalDeviceProperties2 all = {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PROPERTIES_2};
    VkPhysicalDeviceDriverProperties driver = {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_DRIVER_PROPERTIES};
    VkPhysicalDeviceShaderModuleIdentifierPropertiesEXT identifiers = {
        VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_SHADER_MODULE_IDENTIFIER_PROPERTIES_EXT};
    memset(target, 0, sizeof *target);
    if (listed(extensions, count, VK_KHR_DRIVER_PROPERTIES_EXTENSION_NAME))
        all.pNext = &driver;
    if (listed(extensions, count, VK_EXT_SHADER_MODULE_IDENTIFIER_EXTENSION_NAME)) {
        target->has_identifiers = true;
        identifiers.pNext = all.pNext;
        all.pNext = &identifiers;
    }
    VkPhysicalDeviceShaderCorePropertiesAMD cores = {
        VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_SHADER_CORE_PROPERTIES_AMD};
    VkPhysicalDeviceShaderCoreProperties2AMD active = {
        VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_SHADER_CORE_PROPERTIES_2_AMD};
    if (listed(extensions, count, VK_AMD_SHADER_CORE_PROPERTIES_EXTENSION_NAME)) {
        cores.pNext = all.pNext;
        all.pNext = &cores;
    }
    if (listed(extensions, count, VK_AMD_SHADER_CORE_PROPERTIES_2_EXTENSION_NAME)) {
        active.pNext = all.pNext;
        all.pNext = &active;
    }
    properties2(device, &all);

    target->vendor_id = all.properties.vendorID;
    target->device_id = all.properties.deviceID;
    target->driver_id = driver.driverID;
    target->driver_version = all.properties.driverVersion;
    vkw_text_copy(target->driver_info, sizeof target->driver_info, driver.driverInfo);
    memcpy(target->cache_uuid, all.properties.pipelineCacheUUID, VKW_UUID_SIZE);
    vkw_text_copy(target->architecture, sizeof target->architecture, ARCHITECTURE);
    vkw_text_copy(target->device_name, sizeof target->device_name, all.properties.deviceName);
    memcpy(target->algorithm, identifiers.shaderModuleIdentifierAlgorithmUUID, VKW_UUID_SIZE);
    if (vkw_target_is_null(target))
        vkw_text_copy(target->layout, sizeof target->layout, VKW_LAYOUT_NULL);
    else if (target->vendor_id == VKW_VENDOR_AMD)
        snprintf(target->layout, sizeof target->layout, "%u CUs of %ux%ux%u",
                 active.activeComputeUnitCount, cores.shaderEngineCount,
                 cores.shaderArraysPerEngineCount, cores.computeUnitsPerShaderArray);
    vkw_target_make_name(target);
    return VKW_OK;
}
