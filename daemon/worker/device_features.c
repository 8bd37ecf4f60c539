#include "daemon/worker/device_features.h"

/* Never enabled for a dependency: they conflict with others that matter more. */
static const char *const shunned_extensions[] = {
    "VK_AMD_negative_viewport_height",
    "VK_EXT_buffer_device_address",
    NULL,
};

/* Features with any of these in their names are for tools, or conflict. Only a profile that names
 * one gets it. */
static const char *const shunned_features[] = {
    "CaptureReplay",      "MultiDevice",
    "protectedMemory",    "pipelineBinaries",
    "shadingRateImage",   "fragmentDensityMap",
    "deviceFault",        "pipelineExecutableInfo",
    "deviceMemoryReport", "reportAddressBinding",
    "performanceCounter", "diagnosticsConfig",
    "Validation",         NULL,
};

struct choice {
    const struct device_caps *caps;
    const struct vkw_profile *profile;
    const struct demand *demand;
    const char **extensions;
    uint32_t count;
    void *chain;
};

static bool mentions_any(const char *name, const char *const *words)
{
    for (; *words; words++)
        if (strstr(name, *words))
            return true;
    return false;
}

static bool is_enabled(const void *context, const char *name)
{
    const struct choice *choice = context;
    if (version_named(name))
        return version_named(name) <= choice->demand->api_version;
    for (uint32_t i = 0; i < choice->count; i++)
        if (strcmp(choice->extensions[i], name) == 0)
            return true;
    return instance_has_extension(name);
}

/* Old registries do not say that a core version can stand in for an extension that it took in. */
static bool is_usable(const void *context, const char *name)
{
    for (const struct vkw_extension *promoted = vkw_promotions; promoted->name; promoted++)
        if (strcmp(promoted->name, name) == 0 && is_enabled(context, promoted->needs))
            return true;
    return is_enabled(context, name);
}

static void enable(struct choice *choice, const char *name)
{
    if (!version_named(name) && device_caps_has(choice->caps, name) && !is_enabled(choice, name))
        choice->extensions[choice->count++] = name;
}

static void enable_needs(struct choice *choice, const char *needs);

static bool enable_with_dependencies(const void *context, const char *name)
{
    struct choice *choice = (struct choice *)context;
    if (is_enabled(choice, name) || version_named(name) || !device_caps_has(choice->caps, name) ||
        mentions_any(name, shunned_extensions))
        return is_enabled(choice, name);
    for (const struct vkw_extension *known = vkw_extensions; known->name; known++) {
        if (strcmp(known->name, name) == 0) {
            enable(choice, known->name); /* `name` does not last */
            enable_needs(choice, known->needs);
        }
    }
    return is_enabled(choice, name);
}

static bool make_usable(const void *context, const char *name)
{
    return is_usable(context, name) || enable_with_dependencies(context, name);
}

static void enable_needs(struct choice *choice, const char *needs)
{
    if (!vkw_needs_met(needs, is_usable, choice))
        vkw_needs_met(needs, make_usable, choice);
}

/* The extensions that hold the profile's features, which a partial profile does not list. */
static void enable_for_features(struct choice *choice)
{
    const struct vkw_profile *profile = choice->profile;
    for (size_t i = 0; i < profile->feature_count; i++) {
        const struct vkw_feature_struct *type = vkw_feature_struct_find(profile->features[i].stype);
        for (unsigned member = 0; type && member < type->count; member++)
            if ((profile->features[i].enabled >> member & 1) &&
                (!choice->demand->essential ||
                 mentions_any(type->names[member], vkw_code_changing_features)))
                enable_needs(choice, type->needs);
    }
}

static void choose_extensions(struct choice *choice)
{
    const struct vkw_profile *profile = choice->profile;
    const struct demand *demand = choice->demand;
    for (size_t i = 0; i < profile->extension_count && !demand->essential; i++)
        enable(choice, profile->extensions[i]);
    /* What the app had as core, an older driver may have as an extension. */
    for (const struct vkw_extension *promoted = vkw_promotions; promoted->name; promoted++)
        if (version_named(promoted->needs) > demand->api_version &&
            version_named(promoted->needs) <= profile->api_version)
            enable(choice, promoted->name);
    if (demand->api_version < VK_API_VERSION_1_3)
        enable(choice, VK_EXT_PIPELINE_CREATION_CACHE_CONTROL_EXTENSION_NAME);
    enable(choice, VK_EXT_SHADER_MODULE_IDENTIFIER_EXTENSION_NAME);

    if (profile->partial || demand->essential)
        enable_for_features(choice);
    for (uint32_t i = 0; demand->needed && i < choice->caps->extension_count; i++)
        if (demand->needed[i])
            make_usable(choice, choice->caps->extensions[i].extensionName);
}

/* Whether the profile has a struct with this feature, on or off. It says nothing of the core ones.
 */
static bool partial_profile_lists(const struct vkw_profile *profile, const char *name)
{
    for (size_t i = 0; i < profile->feature_count; i++) {
        const struct vkw_feature_struct *type = vkw_feature_struct_find(profile->features[i].stype);
        if (type && type->stype != VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FEATURES_2 &&
            vkw_feature_bit(type, name))
            return true;
    }
    return false;
}

/* By name, as the profile may spell a feature in a struct that this driver does not take. A partial
 * profile also gets the features of its core version and of the extensions that were chosen: the
 * registry does not say which of them a create info needs. */
static bool is_wanted(const struct vkw_profile *profile, const char *name)
{
    if (strcmp(name, "shaderModuleIdentifier") == 0 ||
        strcmp(name, "pipelineCreationCacheControl") == 0 || vkw_profile_enables(profile, name))
        return true;
    return profile->partial && !partial_profile_lists(profile, name) &&
           !mentions_any(name, vkw_code_changing_features) && !mentions_any(name, shunned_features);
}

/* VkPhysicalDeviceVulkan12Features and its like, which gather the structs that a version took in.
 */
static bool is_gathering(const struct vkw_feature_struct *type)
{
    return type->stype < 1000 && type->stype != 0;
}

static bool is_gathered(const struct choice *choice, const struct vkw_feature_struct *type)
{
    VKW_CHAIN_EACH (link, choice->chain) {
        const struct vkw_feature_struct *other = vkw_feature_struct_find(link->sType);
        if (is_gathering(other) && strstr(type->needs, "VK_VERSION_") &&
            vkw_feature_bit(other, type->names[0]))
            return true;
    }
    return false;
}

/* The table is in order of sType, so the gathering structs come first. */
static void choose_features(struct choice *choice, struct vkw_arena *arena)
{
    const struct vkw_profile *profile = choice->profile;
    for (size_t i = 0; i < vkw_feature_struct_count; i++) {
        const struct vkw_feature_struct *type = &vkw_feature_structs[i];
        if (!choice->caps->features[i] || !vkw_needs_met(type->needs, is_enabled, choice) ||
            is_gathered(choice, type) ||
            (is_gathering(type) && !profile->partial && !vkw_profile_find(profile, type->stype)))
            continue;
        void *link = NULL;
        for (unsigned member = 0; member < type->count; member++) {
            if (!(choice->caps->features[i] >> member & 1) ||
                !is_wanted(profile, type->names[member]))
                continue;
            if (!link)
                link = feature_struct_chain(type, &choice->chain, arena);
            if (link)
                vkw_feature_members(link)[member] = VK_TRUE;
        }
    }
}

enum vkw_code enable_for_profile(const struct device_caps *caps, const struct vkw_profile *profile,
                                 const struct demand *demand, struct vkw_arena *arena,
                                 VkDeviceCreateInfo *info, struct vkw_error *err)
{
    struct choice choice = {caps, profile, demand,
                            VKW_ARENA_NEW(arena, const char *, caps->extension_count)};
    if (!choice.extensions)
        return vkw_fail_memory(err);
    choose_extensions(&choice);
    choose_features(&choice, arena);
    info->enabledExtensionCount = choice.count;
    info->ppEnabledExtensionNames = choice.extensions;
    info->pNext = choice.chain;
    return arena->failed ? vkw_fail_memory(err) : VKW_OK;
}
