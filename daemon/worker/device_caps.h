/* What a physical device has. */
#ifndef VKW_DAEMON_WORKER_DEVICE_CAPS_H
#define VKW_DAEMON_WORKER_DEVICE_CAPS_H

#include "lib/recipe/profile.h"

#define DEVICE_CAPS_DEVICES_MAX 16

struct device_caps {
    VkPhysicalDevice physical;
    uint32_t api_version;
    uint32_t extension_count;
    VkExtensionProperties *extensions; /* by name */
    uint64_t *features;                /* a mask for each of vkw_feature_structs */
    struct vkw_properties properties;
    VkPhysicalDeviceSubgroupSizeControlProperties subgroups;
    /* NULL, or a flag for each extension. device_caps_has and device_caps_has_feature set those
     * that they answer from, so checking a recipe also tells what it needs. */
    bool *needed;
};

/* An instance with the profile's names, at `api_version`. */
enum vkw_code instance_create(const struct vkw_profile *profile, uint32_t api_version,
                              VkInstance *instance, struct vkw_error *err);
uint32_t instance_newest_version(void);
/* Whether instance_create enables it. */
bool instance_has_extension(const char *name);
uint32_t instance_devices(VkInstance instance, VkPhysicalDevice devices[DEVICE_CAPS_DEVICES_MAX]);
enum vkw_code instance_target(VkInstance instance, VkPhysicalDevice physical,
                              struct vkw_target *target, struct vkw_error *err);

/* The instance must be of the newest version. The result lives in `arena`. */
enum vkw_code device_caps_take(struct device_caps *caps, VkInstance instance,
                               VkPhysicalDevice physical, struct vkw_arena *arena,
                               struct vkw_error *err);
/* `name` is an extension, or a core version as "VK_VERSION_1_2". */
bool device_caps_has(const void *caps, const char *name);
/* In the struct with this sType, or with 0 in any. */
bool device_caps_has_feature(const struct device_caps *caps, uint32_t stype, const char *name);

/* The version that "VK_VERSION_1_2" stands for, or 0 for any other name. */
uint32_t version_named(const char *name);
/* A zeroed feature struct at the front of `chain`. NULL when out of memory. */
void *feature_struct_chain(const struct vkw_feature_struct *type, void **chain,
                           struct vkw_arena *arena);

#endif
