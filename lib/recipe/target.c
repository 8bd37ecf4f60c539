#include "lib/recipe/target.h"

#include "lib/util/message.h"
#include "lib/util/text.h"

/* The bytes of a name that the layout changes. */
#define LAYOUT_BYTES 8

struct vkw_hash vkw_target_with_layout(struct vkw_hash base, const char *layout)
{
    struct vkw_hash mask = vkw_hash_of(vkw_bytes_of(layout));
    for (size_t i = 0; *layout && i < LAYOUT_BYTES; i++)
        base.bytes[i] ^= mask.bytes[i];
    return base;
}

void vkw_target_make_name(struct vkw_target *target)
{
    static const char version[] = "vkwarm target 1";
    const uint32_t numbers[] = {target->vendor_id, target->device_id, target->driver_id,
                                target->driver_version};
    struct vkw_hasher hasher;
    vkw_hasher_init(&hasher);
    vkw_hasher_add(&hasher, version, sizeof version);
    vkw_hasher_add(&hasher, numbers, sizeof numbers);
    vkw_hasher_add(&hasher, target->driver_info, strlen(target->driver_info) + 1);
    vkw_hasher_add(&hasher, target->cache_uuid, VKW_UUID_SIZE);
    vkw_hasher_add(&hasher, target->architecture, strlen(target->architecture) + 1);
    target->base = vkw_hasher_end(&hasher);
    target->name = vkw_target_with_layout(target->base, target->layout);
}

bool vkw_target_same_base(const struct vkw_hash *a, const struct vkw_hash *b)
{
    return memcmp(a->bytes + LAYOUT_BYTES, b->bytes + LAYOUT_BYTES, VKW_HASH_SIZE - LAYOUT_BYTES) ==
           0;
}

bool vkw_target_is_null(const struct vkw_target *target)
{
    return strcmp(target->layout, VKW_LAYOUT_NULL) == 0 ||
           strstr(target->device_name, "Null hardware");
}

struct vkw_hash vkw_target_null_name(const struct vkw_hash *base)
{
    return vkw_target_with_layout(*base, VKW_LAYOUT_NULL " without a layout");
}

struct vkw_hash vkw_target_fleet_name(const struct vkw_target *target)
{
    return !*target->layout && vkw_target_is_null(target) ? vkw_target_null_name(&target->base)
                                                          : target->name;
}

bool vkw_target_lacks_layout(const struct vkw_target *target)
{
    return target->vendor_id == VKW_VENDOR_AMD && !*target->layout;
}

bool vkw_target_loads(const struct vkw_target *target, const struct vkw_target *built_on)
{
    return vkw_hash_equal(&target->base, &built_on->base) &&
           vkw_target_is_null(target) == vkw_target_is_null(built_on) &&
           (!*built_on->layout || strcmp(target->layout, built_on->layout) == 0 ||
            strcmp(target->layout, VKW_LAYOUT_UNKNOWN) == 0);
}

bool vkw_target_same_device(const struct vkw_target *a, const struct vkw_target *b)
{
    /* Not the vendor, which a per-game rule can change. */
    return a->device_id == b->device_id && strcmp(a->architecture, b->architecture) == 0 &&
           vkw_target_is_null(a) == vkw_target_is_null(b);
}

Vkw__Target vkw_target_message(const struct vkw_target *target)
{
    Vkw__Target message = VKW__TARGET__INIT;
    message.vendor_id = target->vendor_id;
    message.device_id = target->device_id;
    message.driver_id = target->driver_id;
    message.driver_version = target->driver_version;
    message.driver_info = (char *)target->driver_info;
    message.cache_uuid = vkw_binary(VKW_BYTES(target->cache_uuid, VKW_UUID_SIZE));
    message.architecture = (char *)target->architecture;
    message.layout = (char *)target->layout;
    message.device_name = (char *)target->device_name;
    if (target->has_identifiers)
        message.algorithm = vkw_binary(VKW_BYTES(target->algorithm, VKW_UUID_SIZE));
    return message;
}

enum vkw_code vkw_target_parse(const Vkw__Target *message, struct vkw_target *target,
                               struct vkw_error *err)
{
    if (!message || message->cache_uuid.len != VKW_UUID_SIZE ||
        (message->algorithm.len && message->algorithm.len != VKW_UUID_SIZE) ||
        strlen(message->driver_info) >= sizeof target->driver_info ||
        strlen(message->layout) >= sizeof target->layout ||
        strlen(message->architecture) >= sizeof target->architecture)
        return vkw_fail(err, VKW_INVALID, "the target is missing or malformed");
    memset(target, 0, sizeof *target);
    target->vendor_id = message->vendor_id;
    target->device_id = message->device_id;
    target->driver_id = message->driver_id;
    target->driver_version = message->driver_version;
    vkw_text_copy(target->driver_info, sizeof target->driver_info, message->driver_info);
    memcpy(target->cache_uuid, message->cache_uuid.data, VKW_UUID_SIZE);
    vkw_text_copy(target->architecture, sizeof target->architecture, message->architecture);
    vkw_text_copy(target->layout, sizeof target->layout, message->layout);
    vkw_text_copy(target->device_name, sizeof target->device_name, message->device_name);
    target->has_identifiers = message->algorithm.len != 0;
    if (target->has_identifiers)
        memcpy(target->algorithm, message->algorithm.data, VKW_UUID_SIZE);
    vkw_target_make_name(target);
    return VKW_OK;
}

bool vkw_target_owns(const struct vkw_target *target, struct vkw_bytes blob)
{
    /* VkPipelineCacheHeaderVersionOne: size, version, vendor, device, UUID. */
    return blob.size >= 16 + VKW_UUID_SIZE && vkw_load32(blob.data + 8) == target->vendor_id &&
           vkw_load32(blob.data + 12) == target->device_id &&
           memcmp(blob.data + 16, target->cache_uuid, VKW_UUID_SIZE) == 0;
}

bool vkw_identifier_from(struct vkw_identifier *identifier, struct vkw_bytes bytes)
{
    if (bytes.size == 0 || bytes.size > VKW_IDENTIFIER_MAX)
        return false;
    *identifier = (struct vkw_identifier){.size = (uint8_t)bytes.size};
    memcpy(identifier->bytes, bytes.data, bytes.size);
    return true;
}
