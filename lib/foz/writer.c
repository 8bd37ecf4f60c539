#include <libdeflate.h>
#include <stdio.h>
#include <stdlib.h>

#include "lib/foz/format.h"

#define DEFLATE_LEVEL 6

struct vkw_foz_writer {
    struct vkw_buffer *out;
    struct libdeflate_compressor *compressor;
    struct vkw_buffer payload;
    struct vkw_map conversions; /* from a name to its create info, in `kept` */
    struct vkw_arena kept;
    struct vkw_map tags; /* from a pipeline's hash to its tag */
};

struct vkw_foz_writer *vkw_foz_writer_create(struct vkw_buffer *out)
{
    struct vkw_foz_writer *writer = malloc(sizeof *writer);
    if (!writer)
        return NULL;
    *writer = (struct vkw_foz_writer){
        .out = out,
        .compressor = libdeflate_alloc_compressor(DEFLATE_LEVEL),
        .conversions = VKW_MAP(struct vkw_hash, void *),
        .kept.limit = VKW_DECODE_LIMIT,
        .tags = VKW_MAP(uint64_t, uint8_t),
    };
    uint8_t header[FOZ_FILE_HEADER_SIZE] = FOZ_MAGIC;
    header[FOZ_FILE_HEADER_SIZE - 1] = FOZ_VERSION;
    vkw_buffer_append(out, header, sizeof header);
    if (writer->compressor && !out->failed)
        return writer;
    vkw_foz_writer_destroy(writer);
    return NULL;
}

void vkw_foz_writer_destroy(struct vkw_foz_writer *writer)
{
    if (!writer)
        return;
    libdeflate_free_compressor(writer->compressor);
    vkw_buffer_finish(&writer->payload);
    vkw_map_finish(&writer->conversions);
    vkw_arena_finish(&writer->kept);
    vkw_map_finish(&writer->tags);
    free(writer);
}

/* Fossilize only looks hashes up, so any will do but 0, which is the null handle. */
static uint64_t hash_of(const struct vkw_hash *name)
{
    uint64_t hash = __builtin_bswap64(vkw_load64(name));
    return hash ? hash : 1;
}

static json_object *new_record(void)
{
    json_object *record = json_object_new_object();
    vkw_json_number(record, "version", FOZ_VERSION);
    return record;
}

/* Frees `record`. */
static enum vkw_code append_record(struct vkw_foz_writer *writer, enum foz_tag tag, uint64_t hash,
                                   json_object *record, struct vkw_bytes tail,
                                   struct vkw_error *err)
{
    struct vkw_buffer *payload = &writer->payload;
    size_t length = 0;
    const char *text = json_object_to_json_string_length(
        record, JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE, &length);
    vkw_buffer_clear(payload);
    if (text)
        vkw_buffer_append(payload, text, length + (tail.size != 0));
    vkw_buffer_append(payload, tail.data, tail.size);
    json_object_put(record);

    struct foz_header header = {.storage = FOZ_DEFLATED, .size = (uint32_t)payload->size};
    uint8_t *start = vkw_buffer_reserve(writer->out, sizeof header + payload->size);
    if (!length || payload->failed || !start)
        return vkw_fail_memory(err);
    uint8_t *stored = start + sizeof header;
    header.stored_size = (uint32_t)libdeflate_zlib_compress(writer->compressor, payload->data,
                                                            payload->size, stored, payload->size);
    if (!header.stored_size) {
        header.storage = FOZ_PLAIN;
        header.stored_size = header.size;
        memcpy(stored, payload->data, payload->size);
    }
    header.crc = libdeflate_crc32(0, stored, header.stored_size);
    size_t zeros = sizeof header.tag - sizeof header.hash;
    memset(header.tag, '0', zeros);
    memcpy(header.tag + zeros, foz_hash_text(tag).text, sizeof header.hash);
    memcpy(header.hash, foz_hash_text(hash).text, sizeof header.hash);
    memcpy(start, &header, sizeof header);
    writer->out->size += sizeof header + header.stored_size;
    return VKW_OK;
}

static enum vkw_code resolve(void *context, const struct vkw_ref *ref, uint64_t *handle,
                             struct vkw_identifier *identifier, struct vkw_error *err)
{
    (void)identifier;
    struct vkw_foz_writer *writer = context;
    *handle = hash_of(&ref->name);
    if (ref->kind != VKW_KIND_CONVERSION)
        return VKW_OK;
    void **info = vkw_map_get(&writer->conversions, &ref->name);
    if (!info)
        return vkw_fail(err, VKW_UNSUPPORTED, "a sampler's conversion was not written");
    *handle = (uintptr_t)*info;
    return VKW_OK;
}

static enum vkw_code keep_conversion(struct vkw_foz_writer *writer, const struct vkw_object *object,
                                     const struct vkw_hash *name, struct vkw_error *err)
{
    void *info;
    VKW_TRY(vkw_decode(object, &(struct vkw_resolver){resolve, writer}, &writer->kept, &info, err));
    void **slot = vkw_map_put(&writer->conversions, name, NULL);
    if (!slot)
        return vkw_fail_memory(err);
    *slot = info;
    return VKW_OK;
}

static enum vkw_code print_object(struct vkw_foz_writer *writer, const struct vkw_object *object,
                                  struct vkw_buffer *tail, json_object **value,
                                  struct vkw_error *err)
{
    if (object->kind == VKW_KIND_MODULE) {
        *value = foz_print_module(object->body, tail);
        return tail->failed ? vkw_fail_memory(err) : VKW_OK;
    }
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_DECODE_LIMIT};
    void *info;
    VKW_TRY(vkw_decode(object, &(struct vkw_resolver){resolve, writer}, &arena, &info, err));
    *value = foz_print_info(object->kind, info);
    return VKW_OK;
}

enum vkw_code vkw_foz_write_object(struct vkw_foz_writer *writer, struct vkw_bytes bytes,
                                   struct vkw_error *err)
{
    struct vkw_object object;
    VKW_TRY(vkw_object_parse(bytes, &object, err));
    struct vkw_hash name = vkw_hash_of(bytes);
    if (object.kind == VKW_KIND_CONVERSION)
        return keep_conversion(writer, &object, &name, err);

    const struct foz_kind *kind = &foz_kinds[object.kind];
    uint64_t hash = hash_of(&name);
    VKW_AUTO(vkw_buffer) tail = {0};
    json_object *record = new_record();
    enum vkw_code code;
    if (object.kind == VKW_KIND_PROFILE) {
        code = foz_print_application(bytes, record, err);
    } else {
        json_object *value = NULL;
        code = print_object(writer, &object, &tail, &value, err);
        json_object_object_add(vkw_json_object(record, kind->group), foz_hash_text(hash).text,
                               value);
    }
    if (code) {
        json_object_put(record);
        return code;
    }
    VKW_TRY(append_record(writer, kind->tag, hash, record, VKW_VIEW(tail), err));
    if (vkw_kind_is_pipeline(object.kind)) {
        uint8_t *tag = vkw_map_put(&writer->tags, &hash, NULL);
        if (!tag)
            return vkw_fail_memory(err);
        *tag = (uint8_t)kind->tag;
    }
    return VKW_OK;
}

enum vkw_code vkw_foz_write_use(struct vkw_foz_writer *writer, const struct vkw_hash *recipe,
                                const struct vkw_hash *profile, struct vkw_error *err)
{
    uint64_t pair[] = {hash_of(recipe), hash_of(profile)};
    const uint8_t *tag = vkw_map_get(&writer->tags, &pair[0]);
    if (!tag)
        return vkw_fail(err, VKW_UNSUPPORTED, "pipeline %s was not written",
                        vkw_hash_hex(recipe).text);
    json_object *record = new_record();
    json_object *link = vkw_json_object(record, "link");
    vkw_json_text(link, "application", foz_hash_text(pair[1]).text);
    vkw_json_number(link, "tag", *tag);
    vkw_json_text(link, "hash", foz_hash_text(pair[0]).text);
    return append_record(writer, FOZ_LINK, vkw_checksum(pair, sizeof pair, 0), record,
                         VKW_BYTES(NULL, 0), err);
}
