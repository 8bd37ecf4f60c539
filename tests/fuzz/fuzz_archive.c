/* Fossilize archives. Whatever the reader gives out must be fit for the daemon and for export. */
#include "lib/foz/foz.h"
#include "lib/recipe/codec.h"
#include "tests/fuzz/fuzz.h"

static enum vkw_code on_object(void *writer, const struct vkw_ref *ref, struct vkw_bytes bytes,
                               struct vkw_error *err)
{
    struct vkw_object object;
    struct vkw_hash name = vkw_hash_of(bytes);
    FUZZ_REQUIRE(vkw_hash_equal(&name, &ref->name));
    /* The daemon refuses a whole batch for one bad object. */
    FUZZ_REQUIRE(vkw_object_check(bytes, &object, err) == VKW_OK && object.kind == ref->kind);
    vkw_foz_write_object(writer, bytes, NULL);
    return VKW_OK;
}

static enum vkw_code on_use(void *writer, const struct vkw_hash *recipe,
                            const struct vkw_hash *profile, struct vkw_error *err)
{
    vkw_foz_write_use(writer, recipe, profile, err);
    return VKW_OK;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    VKW_AUTO(vkw_buffer) exported = {0};
    struct vkw_foz_writer *writer = vkw_foz_writer_create(&exported);
    struct vkw_foz_sink sink = {on_object, on_use, .context = writer};
    struct vkw_foz_reader *reader = vkw_foz_reader_create(&sink);
    struct vkw_foz_counts counts;
    struct vkw_error err;
    if (vkw_foz_reader_add_bytes(reader, "input", VKW_BYTES(data, size), &err) == VKW_OK)
        vkw_foz_reader_run(reader, &counts, &err);
    vkw_foz_reader_destroy(reader);
    vkw_foz_writer_destroy(writer);
    return 0;
}
