#include "lib/foz/index.h"

#include <inttypes.h>
#include <stdlib.h>

#include "lib/foz/profiles.h"

#define FILES_OPEN_MAX 32
#define PROGRESS_EVERY 1024

#define ORDER(a, b) (((a) > (b)) - ((a) < (b)))

void foz_index_init(struct foz_index *index, const struct vkw_foz_sink *sink)
{
    *index = (struct foz_index){.sink = *sink, .application_numbers = VKW_MAP(uint64_t, uint32_t)};
}

static size_t file_count(const struct foz_index *index)
{
    return VKW_LENGTH(index->files, struct foz_file);
}

static struct foz_file *file_at(const struct foz_index *index, size_t number)
{
    return (struct foz_file *)index->files.data + number;
}

static void close_files(struct foz_index *index)
{
    for (size_t i = 0; i < file_count(index); i++)
        foz_archive_close(&file_at(index, i)->archive);
    index->files_open = 0;
}

void foz_index_finish(struct foz_index *index)
{
    close_files(index);
    for (size_t i = 0; i < file_count(index); i++)
        free(file_at(index, i)->archive.name);
    foz_scratch_finish(&index->scratch);
    vkw_buffer_finish(&index->files);
    vkw_buffer_finish(&index->entries);
    vkw_buffer_finish(&index->links);
    vkw_buffer_finish(&index->applications);
    vkw_buffer_finish(&index->held_applications);
    vkw_map_finish(&index->application_numbers);
    free(index->sorted);
}

void foz_index_skip(struct foz_index *index, const struct foz_file *file, const char *why)
{
    index->skipped++;
    if (index->sink.skipped)
        index->sink.skipped(index->sink.context, file->archive.name, why);
}

static enum vkw_code add_link(struct foz_index *index, struct foz_file *file, uint64_t offset,
                              struct vkw_error *err)
{
    json_object *record;
    struct vkw_bytes tail;
    VKW_TRY(foz_archive_load(&file->archive, &index->scratch, offset, &record, &tail, err));
    json_object *value = json_object_object_get(record, "link");
    uint64_t tag = foz_number(value, "tag");
    uint64_t application;
    struct foz_link link = {.tag = (uint16_t)tag, .read_before = file->read_before};
    bool whole = foz_hash_get(json_object_object_get(value, "hash"), &link.hash) &&
                 foz_hash_get(json_object_object_get(value, "application"), &application);
    json_object_put(record);
    if (!whole)
        return vkw_fail(err, VKW_INVALID, "it lacks a hash");
    if (!foz_tag_is_pipeline(tag))
        return VKW_OK;

    if (index->application_numbers.count == VKW_FOZ_PROFILES_MAX &&
        !vkw_map_get(&index->application_numbers, &application))
        return vkw_fail(err, VKW_LIMIT, "it is past the limit of %d applications",
                        VKW_FOZ_PROFILES_MAX);
    bool added;
    uint32_t *number = vkw_map_put(&index->application_numbers, &application, &added);
    if (!number)
        return vkw_fail_memory(err);
    if (added) {
        *number = (uint32_t)(index->applications.size / sizeof application);
        vkw_buffer_append(&index->applications, &application, sizeof application);
    }
    link.application = *number;
    vkw_buffer_append(&index->links, &link, sizeof link);
    return index->links.failed || index->applications.failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code add_record(struct foz_index *index, struct foz_file *file,
                                const struct foz_place *place, struct vkw_error *err)
{
    if (place->tag >= FOZ_TAG_END)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "the record at byte %" PRIu64 " has the unknown tag %" PRIu64,
                        place->offset, place->tag);
    if (place->tag == FOZ_LINK)
        return vkw_wrap(err, add_link(index, file, place->offset, err), "link %s",
                        foz_hash_text(place->hash).text);
    if (place->tag == FOZ_BUCKET)
        return VKW_OK;
    if (place->tag == FOZ_APPLICATION) {
        vkw_buffer_append(&index->held_applications, &place->hash, sizeof place->hash);
        if (index->held_applications.failed)
            return vkw_fail_memory(err);
        file->held_count++;
    }
    struct foz_entry entry = {
        .hash = place->hash,
        .position = (file->start + place->offset) & ((1ULL << FOZ_POSITION_BITS) - 1),
        .tag = (uint8_t)place->tag,
    };
    vkw_buffer_append(&index->entries, &entry, sizeof entry);
    return index->entries.failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code add_records(struct foz_index *index, struct foz_file *file,
                                 struct vkw_error *err)
{
    for (uint64_t at = FOZ_FILE_HEADER_SIZE, seen = 0; at < file->archive.size; seen++) {
        size_t kept = foz_index_size(index) + VKW_LENGTH(index->links, struct foz_link);
        if (kept >= VKW_FOZ_RECORDS_MAX)
            return vkw_fail(err, VKW_LIMIT, "past the limit of %u records in one import",
                            VKW_FOZ_RECORDS_MAX);
        if (index->sink.progress && seen % PROGRESS_EVERY == 0)
            VKW_TRY(index->sink.progress(index->sink.context, kept, 0, err));
        uint64_t from = at;
        struct foz_place place;
        struct vkw_error why;
        enum vkw_code code = foz_archive_next(&file->archive, &index->scratch, &at, &place, &why);
        if (code == VKW_OK)
            code = add_record(index, file, &place, &why);
        if (code == VKW_NO_MEMORY || (code && at == from))
            return vkw_fail(err, code, "%s", why.message);
        if (code)
            foz_index_skip(index, file, why.message);
    }
    return VKW_OK;
}

enum vkw_code foz_index_add(struct foz_index *index, const char *name,
                            const struct vkw_bytes *bytes, enum vkw_foz_source source,
                            struct vkw_error *err)
{
    struct foz_file file = {.archive = {.name = strdup(name), .in_memory = bytes, .fd = -1},
                            .read_before = source == VKW_FOZ_READ_BEFORE,
                            .first_held = VKW_LENGTH(index->held_applications, uint64_t)};
    if (bytes)
        file.archive.bytes = *bytes;
    if (file_count(index)) {
        const struct foz_file *last = file_at(index, file_count(index) - 1);
        file.start = last->start + last->archive.size;
    }
    enum vkw_code code = file.archive.name && vkw_buffer_reserve(&index->files, sizeof file)
                             ? foz_archive_check(&file.archive, &index->scratch, err)
                             : vkw_fail_memory(err);
    if (code == VKW_OK && (file.start + file.archive.size) >> FOZ_POSITION_BITS)
        code = vkw_fail(err, VKW_LIMIT, "the files are too large");
    if (code) {
        foz_archive_close(&file.archive);
        free(file.archive.name);
        return file.archive.companion && source != VKW_FOZ_NAMED ? VKW_CONFLICT : code;
    }
    foz_file_read_path(&file);
    code = add_records(index, &file, err);
    foz_archive_close(&file.archive);
    vkw_buffer_append(&index->files, &file, sizeof file);
    return code;
}

static int by_record(const void *left, const void *right, void *index)
{
    const struct foz_entry *a = foz_index_entry(index, *(const uint32_t *)left);
    const struct foz_entry *b = foz_index_entry(index, *(const uint32_t *)right);
    if (a->tag != b->tag)
        return ORDER(a->tag, b->tag);
    return a->hash != b->hash ? ORDER(a->hash, b->hash) : ORDER(a, b);
}

static int by_pipeline(const void *left, const void *right)
{
    const struct foz_link *a = left;
    const struct foz_link *b = right;
    if (a->tag != b->tag)
        return ORDER(a->tag, b->tag);
    return a->hash != b->hash ? ORDER(a->hash, b->hash) : ORDER(a->application, b->application);
}

enum vkw_code foz_index_sort(struct foz_index *index, struct vkw_error *err)
{
    size_t count = foz_index_size(index);
    index->sorted = calloc(count + 1, sizeof *index->sorted);
    if (!index->sorted)
        return vkw_fail_memory(err);
    for (uint32_t i = 0; i < count; i++)
        index->sorted[i] = i;
    qsort_r(index->sorted, count, sizeof *index->sorted, by_record, index);

    struct foz_link *links = (void *)index->links.data;
    if (!links)
        return VKW_OK;
    qsort(links, VKW_LENGTH(index->links, *links), sizeof *links, by_pipeline);
    size_t kept = 0;
    for (size_t i = 0; i < VKW_LENGTH(index->links, *links); i++)
        if (!kept || by_pipeline(&links[kept - 1], &links[i]) != 0)
            links[kept++] = links[i];
        else
            links[kept - 1].read_before |= links[i].read_before;
    index->links.size = kept * sizeof *links;
    return VKW_OK;
}

struct entry_id {
    unsigned tag;
    uint64_t hash;
};

static struct entry_id entry_key(const struct foz_index *index, size_t at)
{
    const struct foz_entry *entry = foz_index_entry(index, index->sorted[at]);
    return (struct entry_id){entry->tag, entry->hash};
}

static struct entry_id link_key(const struct foz_index *index, size_t at)
{
    const struct foz_link *link = (const struct foz_link *)index->links.data + at;
    return (struct entry_id){link->tag, link->hash};
}

static struct entry_id file_key(const struct foz_index *index, size_t at)
{
    return (struct entry_id){0, file_at(index, at)->start};
}

/* How many of `count` sorted items come before `wanted`, or with `or_equal`, not after it. */
static size_t rank(const struct foz_index *index,
                   struct entry_id (*key_at)(const struct foz_index *, size_t), size_t count,
                   struct entry_id wanted, bool or_equal)
{
    size_t low = 0;
    while (low < count) {
        size_t middle = low + (count - low) / 2;
        struct entry_id key = key_at(index, middle);
        int order =
            key.tag != wanted.tag ? ORDER(key.tag, wanted.tag) : ORDER(key.hash, wanted.hash);
        if (order < 0 || (order == 0 && or_equal))
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}

struct foz_copies foz_index_find(const struct foz_index *index, enum foz_tag tag, uint64_t hash)
{
    struct entry_id key = {tag, hash};
    size_t first = rank(index, entry_key, foz_index_size(index), key, false);
    size_t end = rank(index, entry_key, foz_index_size(index), key, true);
    return (struct foz_copies){index->sorted + first, end - first};
}

const struct foz_link *foz_index_links(const struct foz_index *index, const struct foz_entry *entry,
                                       size_t *count)
{
    struct entry_id key = {entry->tag, entry->hash};
    size_t all = VKW_LENGTH(index->links, struct foz_link);
    size_t first = rank(index, link_key, all, key, false);
    *count = rank(index, link_key, all, key, true) - first;
    return *count ? (const struct foz_link *)index->links.data + first : NULL;
}

struct foz_file *foz_index_file(const struct foz_index *index, const struct foz_entry *entry)
{
    struct entry_id key = {0, entry->position};
    return file_at(index, rank(index, file_key, file_count(index), key, true) - 1);
}

enum vkw_code foz_index_load(struct foz_index *index, const struct foz_entry *entry,
                             json_object **record, struct vkw_bytes *tail, struct vkw_error *err)
{
    struct foz_file *file = foz_index_file(index, entry);
    if (file->archive.fd < 0 && !file->archive.in_memory && ++index->files_open > FILES_OPEN_MAX)
        close_files(index);
    return foz_archive_load(&file->archive, &index->scratch, entry->position - file->start, record,
                            tail, err);
}
