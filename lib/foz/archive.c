#include "lib/foz/archive.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libdeflate.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lib/util/file.h"

#define WINDOW_SIZE (16 * VKW_KIB)
#define HEADER_SIZE sizeof(struct foz_header)
/* How every known tag starts. */
#define TAG_START "0000000000000000000000"
/* Fossilize's lists of hashes have a time or a module identifier as a payload, or nothing. */
#define LIST_PAYLOAD_MAX 32
#define RECORDS_SAMPLED 8

void foz_scratch_finish(struct foz_scratch *scratch)
{
    libdeflate_free_decompressor(scratch->inflater);
    if (scratch->tokener)
        json_tokener_free(scratch->tokener);
    vkw_buffer_finish(&scratch->window);
    vkw_buffer_finish(&scratch->inflated);
}

void foz_archive_close(struct foz_archive *archive)
{
    if (archive->fd >= 0)
        close(archive->fd);
    archive->fd = -1;
}

/* Without O_NONBLOCK, opening a FIFO would wait for a writer. */
static enum vkw_code open_file(struct foz_archive *archive, struct vkw_error *err)
{
    if (archive->fd < 0)
        archive->fd = open(archive->name, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    return archive->fd < 0 ? vkw_fail_errno(err, "cannot open it") : VKW_OK;
}

/* Files are read, not mapped: one that shrinks meanwhile is an error, not SIGBUS. */
static enum vkw_code view(struct foz_archive *archive, struct foz_scratch *scratch, uint64_t offset,
                          size_t size, const uint8_t **data, struct vkw_error *err)
{
    if (offset > archive->size || size > archive->size - offset)
        return vkw_fail(err, VKW_CORRUPT, "it reaches past the end of the file");
    if (archive->in_memory) {
        *data = archive->bytes.data + offset;
        return VKW_OK;
    }
    struct vkw_buffer *window = &scratch->window;
    if (scratch->window_of != archive->name || offset < scratch->window_at ||
        offset + size > scratch->window_at + window->size) {
        VKW_TRY(open_file(archive, err));
        size_t length = (size_t)VKW_MIN(VKW_MAX(size, WINDOW_SIZE), archive->size - offset);
        scratch->window_of = NULL;
        vkw_buffer_clear(window);
        if (!vkw_buffer_extend(window, length))
            return vkw_fail_memory(err);
        if (!vkw_read_at(archive->fd, window->data, length, offset))
            return errno ? vkw_fail_errno(err, "cannot read it")
                         : vkw_fail(err, VKW_CORRUPT, "the file shrank while it was read");
        scratch->window_of = archive->name;
        scratch->window_at = offset;
    }
    *data = window->data + (offset - scratch->window_at);
    return VKW_OK;
}

static bool parse_header(const uint8_t *data, struct foz_header *header, struct foz_place *place)
{
    memcpy(header, data, sizeof *header);
    uint64_t high;
    if (!foz_hash_parse(header->tag, 8, &high) ||
        !foz_hash_parse(header->tag + 8, 16, &place->tag) ||
        !foz_hash_parse(header->hash, 16, &place->hash))
        return false;
    place->tag = high ? UINT64_MAX : place->tag;
    return true;
}

/* VKW_CORRUPT if there is none. */
static enum vkw_code read_header(struct foz_archive *archive, struct foz_scratch *scratch,
                                 uint64_t offset, struct foz_header *header,
                                 struct foz_place *place, struct vkw_error *err)
{
    const uint8_t *data;
    VKW_TRY(view(archive, scratch, offset, HEADER_SIZE, &data, err));
    place->offset = offset;
    return parse_header(data, header, place) ? VKW_OK
                                             : vkw_fail(err, VKW_CORRUPT, "its header is damaged");
}

static const char *other_kind(struct vkw_bytes start)
{
    static const char *const kinds[][2] = {
        {"version https://git-lfs", "a Git LFS pointer; `git lfs pull` fetches the real file"},
        {"\x03\x02\x23\x07", "a SPIR-V module"},
        {"PK\x03\x04", "a ZIP file; unpack it, or convert it with fossilize-convert-db"},
        {"\x1f\x8b", "compressed with gzip; unpack it first"},
        {"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"},
        {"\3757zXZ", "compressed with xz; unpack it first"},
        {"MESA_DB", "Mesa's cache of compiled shaders"},
        {"DXVK", "a DXVK state cache"},
        {"{", "JSON text"},
        {"<", "a web page or XML, perhaps from a failed download"},
    };
    for (size_t i = 0; i < VKW_COUNT(kinds); i++) {
        size_t length = strlen(kinds[i][0]);
        if (start.size >= length && memcmp(start.data, kinds[i][0], length) == 0)
            return kinds[i][1];
    }
    if (start.size >= 8 && vkw_load32(start.data) == sizeof(VkPipelineCacheHeaderVersionOne) &&
        vkw_load32(start.data + 4) == VK_PIPELINE_CACHE_HEADER_VERSION_ONE)
        return "a VkPipelineCache of compiled code";
    if (memcmp(start.data, FOZ_MAGIC, VKW_MIN(start.size, FOZ_MAGIC_SIZE)) == 0)
        return "cut off within its header";
    return "some other kind of file";
}

/* Other programs keep other things in the same container. */
static enum vkw_code check_contents(struct foz_archive *archive, struct foz_scratch *scratch,
                                    struct vkw_error *err)
{
    unsigned seen = 0;
    unsigned digests = 0;
    unsigned media = 0;
    unsigned tiny = 0;
    struct foz_header header;
    struct foz_place place;
    for (uint64_t at = FOZ_FILE_HEADER_SIZE;
         seen < RECORDS_SAMPLED && !read_header(archive, scratch, at, &header, &place, NULL);
         at += HEADER_SIZE + header.stored_size) {
        seen++;
        digests += place.tag > UINT32_MAX;
        /* Mesa's keys are SHA-1. Proton's are a small tag, then a hash of 128 bits. */
        media += place.tag > UINT32_MAX && memcmp(header.tag, "0000000", 7) == 0;
        tiny += header.size <= LIST_PAYLOAD_MAX && place.tag < FOZ_TAG_END;
    }
    archive->companion = seen && (digests == seen || tiny == seen);
    if (seen && media == seen)
        return vkw_fail(err, VKW_INVALID,
                        "it is one of Proton's archives of video or sound, which share Fossilize's "
                        "container but hold no pipelines");
    if (seen && digests == seen)
        return vkw_fail(err, VKW_INVALID,
                        "it is Mesa's binary shader cache, which shares Fossilize's container but "
                        "holds no pipelines");
    if (seen && tiny == seen)
        return vkw_fail(err, VKW_INVALID,
                        "it is one of Fossilize's lists of hashes, such as a whitelist, and holds "
                        "no pipelines");
    return VKW_OK;
}

enum vkw_code foz_archive_check(struct foz_archive *archive, struct foz_scratch *scratch,
                                struct vkw_error *err)
{
    archive->size = archive->bytes.size;
    scratch->window_of = NULL;
    if (!archive->in_memory) {
        struct stat status;
        VKW_TRY(open_file(archive, err));
        if (fstat(archive->fd, &status) != 0)
            return vkw_fail_errno(err, "cannot read it");
        if (!S_ISREG(status.st_mode))
            return vkw_fail(err, VKW_INVALID, "it is not a regular file; save it to one first");
        archive->size = status.st_size;
    }
    archive->companion = !archive->size;
    if (!archive->size)
        return vkw_fail(err, VKW_INVALID, "not a Fossilize archive: it is empty");
    struct vkw_bytes start = {.size = (size_t)VKW_MIN(archive->size, HEADER_SIZE)};
    VKW_TRY(view(archive, scratch, 0, start.size, &start.data, err));
    if (start.size < FOZ_FILE_HEADER_SIZE || memcmp(start.data, FOZ_MAGIC, FOZ_MAGIC_SIZE) != 0)
        return vkw_fail(err, VKW_INVALID, "not a Fossilize archive: it is %s", other_kind(start));
    unsigned version = start.data[FOZ_FILE_HEADER_SIZE - 1];
    if (version < FOZ_OLDEST_VERSION || version > FOZ_VERSION)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "it is a Fossilize archive of format %u; vkwarm reads formats %d and %d",
                        version, FOZ_OLDEST_VERSION, FOZ_VERSION);
    return check_contents(archive, scratch, err);
}

/* Moves `*at` to the first header at or after it, or to the end. */
static enum vkw_code search(struct foz_archive *archive, struct foz_scratch *scratch, uint64_t *at,
                            struct vkw_error *err)
{
    while (*at + HEADER_SIZE <= archive->size) {
        size_t size = (size_t)VKW_MIN(WINDOW_SIZE, archive->size - *at);
        const uint8_t *data;
        VKW_TRY(view(archive, scratch, *at, size, &data, err));
        for (const uint8_t *last = data + size - HEADER_SIZE; data <= last; data++, ++*at) {
            struct foz_header header;
            struct foz_place place;
            if (memcmp(data, TAG_START, sizeof TAG_START - 1) == 0 &&
                parse_header(data, &header, &place) &&
                (header.storage == FOZ_PLAIN || header.storage == FOZ_DEFLATED))
                return VKW_OK;
        }
    }
    *at = archive->size;
    return VKW_OK;
}

enum vkw_code foz_archive_next(struct foz_archive *archive, struct foz_scratch *scratch,
                               uint64_t *at, struct foz_place *place, struct vkw_error *err)
{
    uint64_t start = *at;
    uint64_t end = UINT64_MAX;
    struct foz_header header;
    struct foz_place next;
    enum vkw_code code = read_header(archive, scratch, start, &header, place, err);
    if (code && code != VKW_CORRUPT)
        return code;
    bool has_header = code == VKW_OK;
    if (has_header) {
        *at = end = start + HEADER_SIZE + header.stored_size;
        if (end == archive->size || !read_header(archive, scratch, end, &header, &next, NULL))
            return VKW_OK;
    }
    /* Nothing follows where it should. Either this record's size is wrong, and others lie within
     * it, or the damage comes after it. */
    *at = start + 1;
    VKW_TRY(search(archive, scratch, at, err));
    if (end <= *at) {
        *at = end;
        return VKW_OK;
    }
    if (*at == archive->size && (has_header || archive->size - start < HEADER_SIZE))
        return vkw_fail(err, VKW_CORRUPT, "the last record, at byte %" PRIu64 ", is cut off",
                        start);
    return vkw_fail(err, VKW_CORRUPT, "bytes %" PRIu64 " to %" PRIu64 " are damaged", start, *at);
}

static enum vkw_code read_payload(struct foz_archive *archive, struct foz_scratch *scratch,
                                  uint64_t offset, struct vkw_bytes *payload, struct vkw_error *err)
{
    struct foz_header header;
    struct foz_place place;
    VKW_TRY(read_header(archive, scratch, offset, &header, &place, err));
    if (VKW_MAX(header.size, header.stored_size) > VKW_FOZ_RECORD_MAX)
        return vkw_fail(err, VKW_LIMIT, "it is past the limit of %zu bytes", VKW_FOZ_RECORD_MAX);
    const uint8_t *stored;
    VKW_TRY(view(archive, scratch, offset + HEADER_SIZE, header.stored_size, &stored, err));
    if (header.crc && header.crc != libdeflate_crc32(0, stored, header.stored_size))
        return vkw_fail(err, VKW_CORRUPT, "its checksum is wrong");
    *payload = VKW_BYTES(stored, header.stored_size);
    if (header.storage == FOZ_PLAIN)
        return VKW_OK;
    if (header.storage != FOZ_DEFLATED)
        return vkw_fail(err, VKW_UNSUPPORTED, "its compression, number %u, is unknown",
                        header.storage);

    if (!scratch->inflater)
        scratch->inflater = libdeflate_alloc_decompressor();
    vkw_buffer_clear(&scratch->inflated);
    uint8_t *inflated = vkw_buffer_extend(&scratch->inflated, header.size + 1);
    if (!inflated || !scratch->inflater)
        return vkw_fail_memory(err);
    if (libdeflate_zlib_decompress(scratch->inflater, stored, header.stored_size, inflated,
                                   header.size, NULL) != LIBDEFLATE_SUCCESS)
        return vkw_fail(err, VKW_CORRUPT, "it does not inflate to its stated size");
    *payload = VKW_BYTES(inflated, header.size);
    return VKW_OK;
}

/* About what json-c will allocate, which for "[{},{},..." is some 300 times the text. */
static uint64_t json_memory(struct vkw_bytes text)
{
    static const uint16_t cost[256] = {['{'] = 800, ['['] = 300, [','] = 100};
    uint64_t total = 0;
    for (size_t i = 0; i < text.size; i++)
        total += cost[text.data[i]];
    return total;
}

enum vkw_code foz_archive_load(struct foz_archive *archive, struct foz_scratch *scratch,
                               uint64_t offset, json_object **record, struct vkw_bytes *tail,
                               struct vkw_error *err)
{
    struct vkw_bytes text;
    VKW_TRY(read_payload(archive, scratch, offset, &text, err));
    const uint8_t *nul = memchr(text.data, 0, text.size);
    *tail = nul ? VKW_BYTES(nul + 1, text.data + text.size - nul - 1) : VKW_BYTES(NULL, 0);
    text.size = nul ? (size_t)(nul - text.data) : text.size;
    if (json_memory(text) > VKW_FOZ_JSON_MEMORY)
        return vkw_fail(err, VKW_LIMIT, "its JSON has too many values for the limit of %zu bytes",
                        VKW_FOZ_JSON_MEMORY);

    if (!scratch->tokener && !(scratch->tokener = json_tokener_new_ex(VKW_FOZ_JSON_DEPTH)))
        return vkw_fail_memory(err);
    *record = json_tokener_parse_ex(scratch->tokener, (const char *)text.data, (int)text.size);
    enum json_tokener_error problem = json_tokener_get_error(scratch->tokener);
    json_tokener_reset(scratch->tokener);
    if (problem == json_tokener_error_depth)
        return vkw_fail(err, VKW_LIMIT, "its JSON is nested past the limit of %d",
                        VKW_FOZ_JSON_DEPTH);
    if (!*record)
        return vkw_fail(err, VKW_INVALID, "it is not JSON (%s)",
                        problem == json_tokener_continue ? "it ends early"
                                                         : json_tokener_error_desc(problem));
    uint64_t version = foz_number(*record, "version");
    if (version >= FOZ_OLDEST_VERSION && version <= FOZ_VERSION)
        return VKW_OK;
    json_object_put(*record);
    return vkw_fail(err, VKW_UNSUPPORTED, "its JSON is of format %" PRIu64 ", not %d or %d",
                    version, FOZ_OLDEST_VERSION, FOZ_VERSION);
}
