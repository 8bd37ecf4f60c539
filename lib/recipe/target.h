/* Targets and identifiers, without any knowledge of Vulkan. */
#ifndef VKW_RECIPE_TARGET_H
#define VKW_RECIPE_TARGET_H

#include "lib/util/error.h"
#include "lib/util/hash.h"
#include "proto/common.pb-c.h"

#define VKW_UUID_SIZE 16
#define VKW_IDENTIFIER_MAX 32
#define VKW_VENDOR_AMD 0x1002
/* Of a device that can run nothing. Its blobs enable no compute units. */
#define VKW_LAYOUT_NULL "null device"
/* Of a card that a client of the first release names, and that the daemon does not have. */
#define VKW_LAYOUT_UNKNOWN "unknown"

/* A plain value. Unused bytes are zero. */
struct vkw_target {
    struct vkw_hash name; /* `base`, with its start changed by the layout if there is one */
    struct vkw_hash base; /* of the fields from vendor_id to architecture */
    uint32_t vendor_id;
    uint32_t device_id;
    uint32_t driver_id;
    uint32_t driver_version;
    char driver_info[256];
    uint8_t cache_uuid[VKW_UUID_SIZE];
    char architecture[16];
    /* What the cache header leaves out, though code depends on it: an AMD card's shader cores. */
    char layout[48];
    char device_name[256];
    bool has_identifiers;
    uint8_t algorithm[VKW_UUID_SIZE];
};

/* Sets `name` and `base` from the other fields. */
void vkw_target_make_name(struct vkw_target *target);
struct vkw_hash vkw_target_with_layout(struct vkw_hash base, const char *layout);
/* Whether two names are of targets that differ at most in their layouts. */
bool vkw_target_same_base(const struct vkw_hash *a, const struct vkw_hash *b);
/* Also for a target that the first release described, without a layout. */
bool vkw_target_is_null(const struct vkw_target *target);
/* Where a fleet keeps what such a null device has built, out of the reach of the card whose `base`
 * it shares. */
struct vkw_hash vkw_target_null_name(const struct vkw_hash *base);
/* That for such a null device, and `name` for any other target. */
struct vkw_hash vkw_target_fleet_name(const struct vkw_target *target);
/* Whether it is such a description, of a device that has a layout. */
bool vkw_target_lacks_layout(const struct vkw_target *target);
/* Whether blobs that were built on a device of the same base are for `target`. Where a layout is
 * not known, only the null device is told from a card. */
bool vkw_target_loads(const struct vkw_target *target, const struct vkw_target *built_on);
/* Whether they are one device, whatever their drivers. */
bool vkw_target_same_device(const struct vkw_target *a, const struct vkw_target *b);
/* The message points into `target`. */
Vkw__Target vkw_target_message(const struct vkw_target *target);
enum vkw_code vkw_target_parse(const Vkw__Target *message, struct vkw_target *target,
                               struct vkw_error *err);
/* Whether `blob` starts with a VkPipelineCache header of this target. */
bool vkw_target_owns(const struct vkw_target *target, struct vkw_bytes blob);

/* Size 0 means none. Unused bytes are zero, so two are equal exactly when their memory is. */
struct vkw_identifier {
    uint8_t size;
    uint8_t bytes[VKW_IDENTIFIER_MAX];
};

/* False unless there are 1 to 32 bytes. */
bool vkw_identifier_from(struct vkw_identifier *identifier, struct vkw_bytes bytes);
#define VKW_IDENTIFIER_VIEW(identifier) VKW_BYTES((identifier).bytes, (identifier).size)

/* How packs tell profiles apart. vkw_profile_variant makes one. */
struct vkw_variant {
    uint64_t id;     /* the start of the profile's name */
    uint32_t traits; /* the fewer bits differ, the likelier a blob fits */
};

#endif
