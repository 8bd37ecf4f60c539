/* The daemon's file of settings. */
#include "lib/config/config.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    int fd = fuzz_file(VKW_BYTES(data, size));
    struct vkw_path path = vkw_path("/proc/self/fd/%d", fd);
    VKW_AUTO(vkw_config) config;
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_error err = {0};
    if (vkw_config_load(&config, path.text, NULL, &err)) {
        FUZZ_REQUIRE(err.message[0]);
    } else {
        struct vkw_setting_text text;
        FUZZ_REQUIRE(config.workers && config.sandbox <= VKW_SANDBOX_OFF);
        for (size_t i = 0; vkw_settings_describe(&config.settings, i, &arena, &text); i++)
            fuzz_touch(vkw_bytes_of(text.value));
    }
    close(fd);
    return 0;
}
