/* What a bucket replies, and what a credential process prints. */
#include "fleet/storage/s3_client.h"
#include "fleet/storage/s3_credentials.h"
#include "tests/fuzz/fuzz.h"

static void touch(void *context, const char *name, const char *text)
{
    (void)context;
    fuzz_touch(vkw_bytes_of(name));
    fuzz_touch(vkw_bytes_of(text));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    s3_parse(VKW_BYTES(data, size), touch, NULL);
    VKW_AUTO(vkw_buffer) text = {0};
    vkw_buffer_append(&text, data, size);
    vkw_buffer_byte(&text, 0);
    struct s3_keys keys;
    if (!text.failed && s3_keys_parse((const char *)text.data, &keys, NULL) == VKW_OK)
        FUZZ_REQUIRE(keys.id[0] && strlen(keys.secret) < sizeof keys.secret);
    return 0;
}
