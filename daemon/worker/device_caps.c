#include "daemon/worker/device_caps.h"

#include <stdlib.h>

#include "lib/recipe/physical.h"

#define INSTANCE_EXTENSIONS_MAX 128

/* Device extensions that programs enable depend on these. */
static const char *const wanted[] = {
    VK_KHR_GET_PHYSICAL_DEVICE_PROPERTIES_2_EXTENSION_NAME,
    VK_KHR_SURFACE_EXTENSION_NAME,
    VK_KHR_EXTERNAL_MEMORY_CAPABILITIES_EXTENSION_NAME,
    VK_KHR_EXTERNAL_SEMAPHORE_CAPABILITIES_EXTENSION_NAME,
    VK_KHR_EXTERNAL_FENCE_CAPABILITIES_EXTENSION_NAME,
};
static const char *enabled[VKW_COUNT(wanted)];
static uint32_t enabled_count;

static void choose_instance_extensions(void)
{
    static VkExtensionProperties offered[INSTANCE_EXTENSIONS_MAX];
    uint32_t count = INSTANCE_EXTENSIONS_MAX;
    if (enabled_count || vkEnumerateInstanceExtensionProperties(NULL, &count, offered) < 0)
        return;
    for (size_t i = 0; i < VKW_COUNT(wanted); i++)
        for (uint32_t j = 0; j < count && !instance_has_extension(wanted[i]); j++)
            if (strcmp(offered[j].extensionName, wanted[i]) == 0)
                enabled[enabled_count++] = wanted[i];
}

bool instance_has_extension(const char *name)
{
    for (uint32_t i = 0; i < enabled_count; i++)
        if (strcmp(enabled[i], name) == 0)
            return true;
    return false;
}

uint32_t instance_newest_version(void)
{
    return VK_MAKE_API_VERSION(0, 1, VK_API_VERSION_MINOR(VK_HEADER_VERSION_COMPLETE), 0);
}

static const char *null_if_empty(const char *name)
{
    return name && *name ? name : NULL;
}

enum vkw_code instance_create(const struct vkw_profile *profile, uint32_t api_version,
                              VkInstance *instance, struct vkw_error *err)
{
    choose_instance_extensions();
    VkApplicationInfo application = {
        .sType = VK_STRUCTURE_TYPE_APPLICATION_INFO,
        .pApplicationName = null_if_empty(profile->application),
        .applicationVersion = profile->application_version,
        .pEngineName = null_if_empty(profile->engine),
        .engineVersion = profile->engine_version,
        .apiVersion = api_version,
    };
    VkInstanceCreateInfo info = {
        .sType = VK_STRUCTURE_TYPE_INSTANCE_CREATE_INFO,
        .pApplicationInfo = &application,
        .enabledExtensionCount = enabled_count,
        .ppEnabledExtensionNames = enabled,
    };
    VkResult result = vkCreateInstance(&info, NULL, instance);
    if (result == VK_ERROR_INCOMPATIBLE_DRIVER)
        return vkw_fail(err, VKW_UNAVAILABLE, "no Vulkan driver is installed, or none will load");
    if (result != VK_SUCCESS)
        return vkw_fail(err, VKW_UNAVAILABLE, "vkCreateInstance gave VkResult %d", result);
    return VKW_OK;
}

uint32_t instance_devices(VkInstance instance, VkPhysicalDevice devices[DEVICE_CAPS_DEVICES_MAX])
{
    uint32_t count = DEVICE_CAPS_DEVICES_MAX;
    return vkEnumeratePhysicalDevices(instance, &count, devices) < 0 ? 0 : count;
}

/* The KHR names work at every version of the instance. */
#define INSTANCE_CALL(instance, name) ((PFN_##name)vkGetInstanceProcAddr(instance, #name "KHR"))

enum vkw_code instance_target(VkInstance instance, VkPhysicalDevice physical,
                              struct vkw_target *target, struct vkw_error *err)
{
    PFN_vkGetPhysicalDeviceProperties2 query =
        INSTANCE_CALL(instance, vkGetPhysicalDeviceProperties2);
    if (!query)
        return vkw_fail(err, VKW_UNAVAILABLE, "the driver lacks %s", wanted[0]);
    return vkw_target_query(physical, query, vkEnumerateDeviceExtensionProperties, target, err);
}

uint32_t version_named(const char *name)
{
    static const char prefix[] = "VK_VERSION_1_";
    if (strncmp(name, prefix, sizeof prefix - 1) != 0)
        return 0;
    return VK_MAKE_API_VERSION(0, 1, (uint32_t)strtoul(name + sizeof prefix - 1, NULL, 10), 0);
}

/* VkExtensionProperties starts with its name. */
static int by_name(const void *a, const void *b)
{
    return strcmp(a, b);
}

bool device_caps_has(const void *context, const char *name)
{
    const struct device_caps *caps = context;
    if (version_named(name))
        return version_named(name) <= caps->api_version;
    const VkExtensionProperties *found =
        bsearch(name, caps->extensions, caps->extension_count, sizeof *caps->extensions, by_name);
    if (found && caps->needed)
        caps->needed[found - caps->extensions] = true;
    return found;
}

bool device_caps_has_feature(const struct device_caps *caps, uint32_t stype, const char *name)
{
    bool has = false;
    for (size_t i = 0; i < vkw_feature_struct_count; i++) {
        const struct vkw_feature_struct *type = &vkw_feature_structs[i];
        if (caps->features[i] && (!stype || type->stype == stype) &&
            (caps->features[i] & vkw_feature_bit(type, name)))
            has |= vkw_needs_met(type->needs, device_caps_has, caps);
    }
    return has;
}

void *feature_struct_chain(const struct vkw_feature_struct *type, void **chain,
                           struct vkw_arena *arena)
{
    /* One more member than it has, for the padding at its end. */
    VkBaseOutStructure *link =
        vkw_arena_array(arena, 1, sizeof *link + (type->count + 1) * sizeof(VkBool32));
    if (link) {
        *link = (VkBaseOutStructure){(VkStructureType)type->stype, *chain};
        *chain = link;
    }
    return link;
}

static enum vkw_code device_caps_features(struct device_caps *caps, VkInstance instance,
                                          struct vkw_arena *arena, struct vkw_error *err)
{
    VkPhysicalDeviceFeatures2 all = {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FEATURES_2};
    for (size_t i = 0; i < vkw_feature_struct_count; i++) {
        const struct vkw_feature_struct *type = &vkw_feature_structs[i];
        if (type->stype != (uint32_t)all.sType && vkw_needs_met(type->needs, device_caps_has, caps))
            feature_struct_chain(type, &all.pNext, arena);
    }
    caps->features = VKW_ARENA_NEW(arena, uint64_t, vkw_feature_struct_count);
    if (!caps->features || arena->failed)
        return vkw_fail_memory(err);
    INSTANCE_CALL(instance, vkGetPhysicalDeviceFeatures2)(caps->physical, &all);
    VKW_CHAIN_EACH (link, &all) {
        const struct vkw_feature_struct *type = vkw_feature_struct_find(link->sType);
        caps->features[type - vkw_feature_structs] =
            vkw_feature_mask(vkw_feature_members(link), type->count);
    }
    return VKW_OK;
}

static void device_caps_properties(struct device_caps *caps, VkInstance instance)
{
    struct vkw_properties *all = &caps->properties;
    all->core.sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PROPERTIES_2;
    if (caps->api_version >= VK_API_VERSION_1_2) {
        all->vulkan11.sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_VULKAN_1_1_PROPERTIES;
        all->vulkan12.sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_VULKAN_1_2_PROPERTIES;
        all->vulkan11.pNext = &all->vulkan12;
        all->core.pNext = &all->vulkan11;
    }
    if (vkw_needs_met("VK_VERSION_1_3,VK_EXT_subgroup_size_control", device_caps_has, caps)) {
        caps->subgroups.sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_SUBGROUP_SIZE_CONTROL_PROPERTIES;
        caps->subgroups.pNext = all->core.pNext;
        all->core.pNext = &caps->subgroups;
    }
    INSTANCE_CALL(instance, vkGetPhysicalDeviceProperties2)(caps->physical, &all->core);
}

enum vkw_code device_caps_take(struct device_caps *caps, VkInstance instance,
                               VkPhysicalDevice physical, struct vkw_arena *arena,
                               struct vkw_error *err)
{
    *caps = (struct device_caps){.physical = physical};
    vkGetPhysicalDeviceProperties(physical, &caps->properties.core.properties);
    caps->api_version =
        VKW_MIN(caps->properties.core.properties.apiVersion, instance_newest_version());
    vkEnumerateDeviceExtensionProperties(physical, NULL, &caps->extension_count, NULL);
    caps->extensions = VKW_ARENA_NEW(arena, VkExtensionProperties, caps->extension_count);
    if (!caps->extensions)
        return vkw_fail_memory(err);
    vkEnumerateDeviceExtensionProperties(physical, NULL, &caps->extension_count, caps->extensions);
    qsort(caps->extensions, caps->extension_count, sizeof *caps->extensions, by_name);
    device_caps_properties(caps, instance);
    return device_caps_features(caps, instance, arena, err);
}
