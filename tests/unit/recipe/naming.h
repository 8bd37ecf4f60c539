/* A namer for which a handle's low byte is the object, and the rest is what differs between runs.
 */
#ifndef VKW_TESTS_NAMING_H
#define VKW_TESTS_NAMING_H

#include "lib/recipe/codec.h"
#include "tests/unit/unit.h"

static inline struct vkw_hash name_of(uint64_t handle)
{
    struct vkw_hash name;
    memset(&name, (uint8_t)handle, sizeof name);
    return name;
}

static inline enum vkw_code name_handle(void *context, enum vkw_kind family, uint64_t handle,
                                        struct vkw_named *named, struct vkw_error *err)
{
    (void)context, (void)err;
    *named = (struct vkw_named){.ref = {(uint8_t)family, name_of(handle)}};
    if (family == VKW_KIND_RENDER_PASS)
        named->color_subpasses = named->depth_subpasses = UINT64_MAX;
    return VKW_OK;
}

static inline enum vkw_code resolve_ref(void *context, const struct vkw_ref *ref, uint64_t *handle,
                                        struct vkw_identifier *identifier, struct vkw_error *err)
{
    (void)context, (void)identifier, (void)err;
    *handle = 0xabcd00 | ref->name.bytes[0];
    return VKW_OK;
}

static inline enum vkw_code try_key(enum vkw_kind kind, const void *info, struct vkw_hash *key,
                                    struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_named named;
    VKW_TRY(vkw_encode(kind, info, &(struct vkw_namer){name_handle}, &bytes, &named, err));
    *key = named.ref.name;
    return VKW_OK;
}

/* Its first 64 bits, which is what cmocka can compare. */
static inline uint64_t key_of(enum vkw_kind kind, const void *info)
{
    struct vkw_hash key;
    ASSERT_OK(try_key(kind, info, &key, &err));
    return vkw_load64(&key);
}

#endif
