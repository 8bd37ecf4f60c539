/* The scan of what a module asks of a device. */
#include "lib/recipe/spirv.h"
#include "tests/fuzz/fuzz.h"

static enum vkw_code on_version(const void *context, unsigned major, unsigned minor,
                                struct vkw_error *err)
{
    (void)context, (void)err;
    FUZZ_REQUIRE(major <= UINT8_MAX && minor <= UINT8_MAX);
    return VKW_OK;
}

static enum vkw_code on_capability(const void *context, uint32_t capability, struct vkw_error *err)
{
    (void)context, (void)capability, (void)err;
    return VKW_OK;
}

static enum vkw_code on_extension(const void *size, const char *name, struct vkw_error *err)
{
    (void)err;
    FUZZ_REQUIRE(strlen(name) < *(const size_t *)size);
    return VKW_OK;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct vkw_spirv_needs needs = {on_version, on_capability, on_extension, &size};
    struct vkw_error err;
    if (vkw_spirv_scan(VKW_BYTES(data, size), &needs, &err) == VKW_OK)
        FUZZ_REQUIRE(size % 4 == 0 && vkw_spirv_scan(VKW_BYTES(data, size), NULL, &err) == VKW_OK);
    return 0;
}
