#include "lib/fleet/bundle.h"

#include <zstd.h>

#include "lib/recipe/object.h"
#include "lib/recipe/target.h"
#include "lib/util/text.h"

#define MAGIC "VKWB"
#define VERSION 1
/* Compressing is still some 20 times as fast as compiling what is compressed. */
#define LEVEL 9
#define WINDOW_LOG 24

static const struct layout {
    bool name, profile, number;
    size_t least, most; /* bytes of data */
} layouts[VKW_RECORD_END] = {
    [VKW_RECORD_OBJECT] = {false, false, false, 1, VKW_MODULE_MAX},
    [VKW_RECORD_USE] = {true, true, false, 0, 0},
    [VKW_RECORD_ALIAS] = {true, false, false, 1, VKW_ALIAS_MAX},
    [VKW_RECORD_MODULE] = {true, false, false, 0, 0},
    [VKW_RECORD_BLOB] = {true, true, true, 1, VKW_BLOB_MAX},
    [VKW_RECORD_IDENTIFIER] = {true, false, false, 1, VKW_IDENTIFIER_MAX},
    [VKW_RECORD_COMPILE_STATUS] = {true, true, true, 0, VKW_REASON_MAX},
    [VKW_RECORD_SENDER] = {false, false, false, sizeof(uint64_t), sizeof(uint64_t)},
    [VKW_RECORD_SHARED_BLOB] = {true, true, true, 0, 0},
    [VKW_RECORD_FIRST_USE] = {true, false, true, 0, 0},
    [VKW_RECORD_TITLE] = {false, false, false, 1, VKW_APP_MAX},
};

/* What is signed. */
struct statement {
    char purpose[16];
    struct vkw_signing_context signing;
    struct vkw_hash body;
};

static struct statement statement_of(const struct vkw_signing_context *signing,
                                     struct vkw_hash body)
{
    return (struct statement){"vkwarm blobs 1", *signing, body};
}

void vkw_bundle_finish(struct vkw_bundle *bundle)
{
    vkw_buffer_finish(&bundle->sections);
}

void vkw_record_write(struct vkw_buffer *body, const struct vkw_record *record)
{
    const struct layout *layout = &layouts[record->type];
    size_t name = layout->name ? VKW_HASH_SIZE : 0;
    size_t profile = layout->profile ? VKW_HASH_SIZE : 0;
    uint32_t number = (uint32_t)VKW_MIN(record->number, UINT32_MAX);
    size_t number_size = layout->number ? sizeof number : 0;
    vkw_buffer_byte(body, (uint8_t)record->type);
    vkw_buffer_varint(body, name + profile + number_size + record->data.size);
    vkw_buffer_append(body, &record->name, name);
    vkw_buffer_append(body, &record->profile, profile);
    vkw_buffer_append(body, &number, number_size);
    vkw_buffer_append(body, record->data.data, record->data.size);
}

static bool record_parse(uint8_t type, struct vkw_bytes payload, struct vkw_record *record)
{
    const struct layout *layout = &layouts[type];
    struct vkw_reader reader = {payload};
    const uint8_t *name = layout->name ? vkw_reader_take(&reader, VKW_HASH_SIZE) : NULL;
    const uint8_t *profile = layout->profile ? vkw_reader_take(&reader, VKW_HASH_SIZE) : NULL;
    const uint8_t *number = layout->number ? vkw_reader_take(&reader, sizeof(uint32_t)) : NULL;
    *record = (struct vkw_record){type, .number = number ? vkw_load32(number) : 0, reader.rest};
    if (name)
        memcpy(&record->name, name, VKW_HASH_SIZE);
    if (profile)
        memcpy(&record->profile, profile, VKW_HASH_SIZE);
    return !reader.overrun && reader.rest.size >= layout->least && reader.rest.size <= layout->most;
}

/* `last` is the section's latest blob so far. */
static bool resolve_blob(struct vkw_record *record, struct vkw_bytes *last)
{
    if (record->type == VKW_RECORD_BLOB)
        *last = record->data;
    if (record->type != VKW_RECORD_SHARED_BLOB)
        return true;
    record->type = VKW_RECORD_BLOB;
    record->data = *last;
    return last->size;
}

enum vkw_code vkw_bundle_each(const struct vkw_bundle *bundle, vkw_record_visit *visit,
                              void *context, struct vkw_error *err)
{
    size_t count = 0;
    for (struct vkw_reader sections = {VKW_VIEW(bundle->sections)}; sections.rest.size;) {
        struct vkw_reader body = {vkw_reader_sized(&sections)};
        vkw_reader_sized(&sections);
        if (sections.overrun)
            return vkw_fail(err, VKW_CORRUPT, "a section of the bundle is cut off");
        for (struct vkw_bytes blob = {0}; body.rest.size;) {
            uint8_t type = vkw_reader_byte(&body);
            struct vkw_bytes payload = vkw_reader_sized(&body);
            struct vkw_record record;
            bool known = type && type < VKW_RECORD_END;
            if (body.overrun ||
                (known && !(record_parse(type, payload, &record) && resolve_blob(&record, &blob))))
                return vkw_fail(err, VKW_CORRUPT, "a record of the bundle is malformed");
            if (++count > VKW_RECORDS_MAX)
                return vkw_fail(err, VKW_LIMIT, "a bundle is past the limit of %d records",
                                VKW_RECORDS_MAX);
            if (known && visit)
                VKW_TRY(visit(context, &record, err));
        }
    }
    return VKW_OK;
}

enum vkw_code vkw_bundle_add(struct vkw_bundle *bundle, const struct vkw_buffer *body,
                             const struct vkw_signing_context *signing, const struct vkw_key *key,
                             struct vkw_error *err)
{
    uint8_t signature[VKW_SIGNATURE_SIZE];
    if (signing) {
        struct statement statement = statement_of(signing, vkw_hash_of(VKW_VIEW(*body)));
        VKW_TRY(vkw_sign(key, VKW_BYTES(&statement, sizeof statement), signature, err));
    }
    vkw_buffer_sized(&bundle->sections, VKW_VIEW(*body));
    vkw_buffer_sized(&bundle->sections, VKW_BYTES(signature, signing ? sizeof signature : 0));
    return body->failed || bundle->sections.failed ? vkw_fail_memory(err) : VKW_OK;
}

/* One pass of SHA-256 over the contents serves both the signatures and the digest. */
static enum vkw_code digest_sections(struct vkw_bundle *bundle,
                                     const struct vkw_signing_context *signing,
                                     struct vkw_error *err)
{
    struct vkw_hasher hasher;
    vkw_hasher_init(&hasher);
    size_t count = 0;
    for (struct vkw_reader reader = {VKW_VIEW(bundle->sections)}; reader.rest.size;) {
        struct vkw_hash body = vkw_hash_of(vkw_reader_sized(&reader));
        struct vkw_bytes signature = vkw_reader_sized(&reader);
        if (reader.overrun || (signature.size && signature.size != VKW_SIGNATURE_SIZE))
            return vkw_fail(err, VKW_CORRUPT, "a section of the bundle is cut off");
        if (++count > VKW_SECTIONS_MAX)
            return vkw_fail(err, VKW_LIMIT, "a bundle is past the limit of %d sections",
                            VKW_SECTIONS_MAX);
        if (signing) {
            struct statement statement = statement_of(signing, body);
            if (!vkw_verify(&signing->signer, VKW_BYTES(&statement, sizeof statement), signature))
                return vkw_fail(err, VKW_CORRUPT, "the builder's signature does not match");
        }
        uint8_t signature_size = (uint8_t)signature.size;
        vkw_hasher_add(&hasher, &body, sizeof body);
        vkw_hasher_add(&hasher, &signature_size, 1);
        vkw_hasher_add(&hasher, signature.data, signature.size);
    }
    bundle->digest = vkw_hasher_end(&hasher);
    return VKW_OK;
}

enum vkw_code vkw_bundle_write(struct vkw_bundle *bundle, struct vkw_buffer *out,
                               struct vkw_error *err)
{
    const struct vkw_buffer *raw = &bundle->sections;
    if (raw->size > VKW_BUNDLE_RAW_MAX)
        return vkw_fail(err, VKW_LIMIT, "a bundle is past the limit of %zu bytes",
                        VKW_BUNDLE_RAW_MAX);
    VKW_TRY(digest_sections(bundle, NULL, err));
    vkw_buffer_append(out, MAGIC, strlen(MAGIC));
    vkw_buffer_byte(out, VERSION);
    size_t bound = ZSTD_compressBound(raw->size);
    uint8_t *room = vkw_buffer_reserve(out, bound);
    ZSTD_CCtx *zstd = room && !raw->failed ? ZSTD_createCCtx() : NULL;
    if (!zstd)
        return vkw_fail_memory(err);
    ZSTD_CCtx_setParameter(zstd, ZSTD_c_compressionLevel, LEVEL);
    ZSTD_CCtx_setParameter(zstd, ZSTD_c_windowLog, WINDOW_LOG);
    size_t size = ZSTD_compress2(zstd, room, bound, raw->data, raw->size);
    ZSTD_freeCCtx(zstd);
    if (ZSTD_isError(size))
        return vkw_fail(err, VKW_NO_MEMORY, "cannot compress: %s", ZSTD_getErrorName(size));
    out->size += size;
    return VKW_OK;
}

enum vkw_code vkw_bundle_open(struct vkw_bundle *bundle, struct vkw_bytes file,
                              const struct vkw_signing_context *signing, struct vkw_error *err)
{
    vkw_buffer_clear(&bundle->sections);
    struct vkw_reader reader = {file};
    const uint8_t *magic = vkw_reader_take(&reader, strlen(MAGIC));
    uint8_t version = vkw_reader_byte(&reader);
    if (!magic || reader.overrun || memcmp(magic, MAGIC, strlen(MAGIC)) != 0)
        return vkw_fail(err, VKW_CORRUPT, "the bundle is cut off, or is something else");
    if (version != VERSION)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "the bundle has format %u, which needs a newer vkwarm", version);

    struct vkw_bytes frame = reader.rest;
    unsigned long long size = ZSTD_getFrameContentSize(frame.data, frame.size);
    if (size == ZSTD_CONTENTSIZE_ERROR || size == ZSTD_CONTENTSIZE_UNKNOWN ||
        ZSTD_findFrameCompressedSize(frame.data, frame.size) != frame.size)
        return vkw_fail(err, VKW_CORRUPT, "the bundle is not one whole zstd frame");
    if (size > VKW_BUNDLE_RAW_MAX || file.size > VKW_BUNDLE_MAX)
        return vkw_fail(err, VKW_LIMIT, "a bundle is past the limit of %zu bytes",
                        VKW_BUNDLE_RAW_MAX);
    uint8_t *room = vkw_buffer_reserve(&bundle->sections, (size_t)size + 1);
    if (!room)
        return vkw_fail_memory(err);
    if (ZSTD_decompress(room, (size_t)size, frame.data, frame.size) != size)
        return vkw_fail(err, VKW_CORRUPT, "the bundle does not inflate");
    bundle->sections.size = (size_t)size;
    VKW_TRY(digest_sections(bundle, signing, err));
    return vkw_bundle_each(bundle, NULL, NULL, err);
}
