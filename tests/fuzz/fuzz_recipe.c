/* Objects: envelopes, profiles, and create infos, which are decoded and encoded again. */
#include "lib/recipe/codec.h"
#include "lib/recipe/profile.h"
#include "tests/fuzz/fuzz.h"

static enum vkw_code name_handle(void *context, enum vkw_kind family, uint64_t handle,
                                 struct vkw_named *named, struct vkw_error *err)
{
    (void)err;
    const struct vkw_object *object = context;
    FUZZ_REQUIRE(handle && handle <= object->ref_count);
    *named = (struct vkw_named){object->refs[handle - 1]};
    FUZZ_REQUIRE(vkw_kind_family(named->ref.kind) == family);
    if (family == VKW_KIND_RENDER_PASS)
        named->color_subpasses = named->depth_subpasses = UINT64_MAX;
    return VKW_OK;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct vkw_object object;
    struct vkw_error err;
    if (vkw_object_check(VKW_BYTES(data, size), &object, &err) || object.kind == VKW_KIND_MODULE)
        return 0;
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_DECODE_LIMIT};
    VKW_AUTO(vkw_buffer) again = {0};
    enum vkw_code code;
    if (object.kind == VKW_KIND_PROFILE) {
        struct vkw_profile profile;
        struct vkw_hash name = fuzz_name();
        FUZZ_REQUIRE(vkw_profile_decode(VKW_BYTES(data, size), &arena, &profile, &err) == VKW_OK);
        vkw_profile_variant(&profile, &name);
        code = vkw_profile_encode(&profile, &again, &err);
    } else {
        void *info;
        struct vkw_named named;
        struct vkw_namer namer = {name_handle, .context = &object};
        code = vkw_decode(&object, NULL, &arena, &info, &err);
        if (code == VKW_OK)
            code = vkw_encode(object.kind, info, &namer, &again, &named, &err);
    }
    FUZZ_REQUIRE(code || vkw_object_check(VKW_VIEW(again), &object, &err) == VKW_OK);
    return 0;
}
