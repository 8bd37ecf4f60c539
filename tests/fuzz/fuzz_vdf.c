/* Steam's lists of libraries, and its app manifests. */
#include "lib/steam/vdf.h"
#include "lib/util/text.h"
#include "tests/fuzz/fuzz.h"

static enum vkw_code on_value(void *context, const char *const *keys, size_t key_count,
                              const char *value, struct vkw_error *err)
{
    (void)context, (void)err;
    FUZZ_REQUIRE(key_count >= 1 && key_count <= VKW_VDF_DEPTH_MAX);
    for (size_t i = 0; i < key_count; i++)
        fuzz_touch(vkw_bytes_of(keys[i]));
    FUZZ_REQUIRE(!*value || vkw_app_check(vkw_text_as_name(value).text, NULL) == VKW_OK);
    return VKW_OK;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct vkw_error err = {0};
    if (vkw_vdf_parse(VKW_BYTES(data, size), on_value, NULL, &err))
        FUZZ_REQUIRE(err.message[0]);
    return 0;
}
