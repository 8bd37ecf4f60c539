/* What devices can have, and what SPIR-V asks of them. gen/ makes the tables from vk.xml. */
#ifndef VKW_RECIPE_FEATURES_H
#define VKW_RECIPE_FEATURES_H

#include "lib/recipe/schema.h"

/* sType and pNext, then `count` VkBool32. VkPhysicalDeviceFeatures2 is one of them. */
struct vkw_feature_struct {
    uint32_t stype;
    const char *needs;
    unsigned count;
    const char *const *names;
};

extern const struct vkw_feature_struct vkw_feature_structs[];
extern const size_t vkw_feature_struct_count;
/* What else a VkDeviceCreateInfo can have in its chain. Ends with 0. */
extern const uint32_t vkw_device_stypes[];

/* NULL if the headers do not know it. */
const struct vkw_feature_struct *vkw_feature_struct_find(uint32_t stype);
/* The feature's bit in a mask of the struct's members, or 0. */
uint64_t vkw_feature_bit(const struct vkw_feature_struct *type, const char *name);
uint64_t vkw_feature_mask(const VkBool32 *members, unsigned count);

static inline VkBool32 *vkw_feature_members(const void *feature_struct)
{
    return (VkBool32 *)((const VkBaseOutStructure *)feature_struct + 1);
}

struct vkw_extension {
    const char *name;
    const char *needs;
};

struct vkw_properties {
    VkPhysicalDeviceProperties2 core;
    VkPhysicalDeviceVulkan11Properties vulkan11;
    VkPhysicalDeviceVulkan12Properties vulkan12;
};

/* One way to enable a SPIR-V capability or extension: all that it names must hold. */
struct vkw_enabler {
    const char *name;
    uint32_t number; /* of a capability */
    const char *needs;
    uint32_t feature_stype;
    const char *feature;
    size_t property_offset; /* in struct vkw_properties */
    uint32_t property_mask;
};

/* These end with a NULL name. */
extern const struct vkw_extension vkw_extensions[]; /* of devices, with their dependencies */
extern const struct vkw_extension vkw_promotions[]; /* with the core version that includes them */
extern const struct vkw_enabler vkw_spirv_capabilities[];
extern const struct vkw_enabler vkw_spirv_extensions[];
extern const struct vkw_value vkw_dynamic_state_features[]; /* `needs` is a feature's name */

/* Evaluates a dependency: names joined by "+" (and) and "," (or) from left to right, in brackets
 * where need be. */
bool vkw_needs_met(const char *needs, bool (*has)(const void *context, const char *name),
                   const void *context);

#endif
