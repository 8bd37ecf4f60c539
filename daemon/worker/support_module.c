#include "daemon/worker/support.h"
#include "lib/recipe/spirv.h"

static bool holds(const struct device_caps *caps, const struct vkw_enabler *way)
{
    const uint8_t *properties = (const uint8_t *)&caps->properties;
    return vkw_needs_met(way->needs, device_caps_has, caps) &&
           (!way->feature || device_caps_has_feature(caps, 0, way->feature)) &&
           (!way->property_mask ||
            (vkw_load32(properties + way->property_offset) & way->property_mask));
}

static enum vkw_code lacks(const char *what, const struct vkw_enabler *way, struct vkw_error *err)
{
    if (way->property_mask)
        return vkw_fail(err, VKW_UNSUPPORTED, "the device lacks the SPIR-V %s %s", what, way->name);
    return vkw_fail(err, VKW_UNSUPPORTED, "the SPIR-V %s %s needs %s", what, way->name,
                    way->feature ? way->feature : way->needs);
}

static enum vkw_code check_version(const void *caps, unsigned major, unsigned minor,
                                   struct vkw_error *err)
{
    static const char *const needs[] = {
        "",
        "VK_VERSION_1_1",
        "VK_VERSION_1_1",
        "VK_VERSION_1_1",
        "VK_VERSION_1_2,VK_KHR_spirv_1_4",
        "VK_VERSION_1_2",
        "VK_VERSION_1_3",
    };
    if (major == 1 && minor < VKW_COUNT(needs) &&
        vkw_needs_met(needs[minor], device_caps_has, caps))
        return VKW_OK;
    return vkw_fail(err, VKW_UNSUPPORTED, "the device does not take SPIR-V %u.%u", major, minor);
}

static enum vkw_code check_capability(const void *caps, uint32_t capability, struct vkw_error *err)
{
    const struct vkw_enabler *first = NULL;
    for (const struct vkw_enabler *way = vkw_spirv_capabilities; way->name; way++) {
        if (way->number != capability)
            continue;
        if (holds(caps, way))
            return VKW_OK;
        first = first ? first : way;
    }
    if (first)
        return lacks("capability", first, err);
    return vkw_fail(err, VKW_UNSUPPORTED,
                    "SPIR-V capability %u is not one that Vulkan 1.%u.%u has, or is newer than "
                    "this build's SPIR-V headers",
                    capability, VK_API_VERSION_MINOR(VK_HEADER_VERSION_COMPLETE),
                    VK_HEADER_VERSION);
}

/* One that the registry does not list passes: whatever it adds that matters needs a capability. */
static enum vkw_code check_extension(const void *caps, const char *name, struct vkw_error *err)
{
    const struct vkw_enabler *last = NULL;
    for (const struct vkw_enabler *way = vkw_spirv_extensions; way->name; way++) {
        if (strcmp(way->name, name) != 0)
            continue;
        if (holds(caps, way))
            return VKW_OK;
        last = way;
    }
    return last ? lacks("extension", last, err) : VKW_OK;
}

enum vkw_code support_module(const struct device_caps *caps, struct vkw_bytes spirv,
                             struct vkw_error *err)
{
    struct vkw_spirv_needs needs = {check_version, check_capability, check_extension, caps};
    return vkw_spirv_scan(spirv, &needs, err);
}
