/* RocksDB's own repair drops a whole table file for one damaged block. So first the open database
 * is copied, stepping over the ranges of keys that cannot be read. Only those gaps are then filled
 * from what its repair leaves. */
#include <sys/stat.h>
#include <unistd.h>

#include "lib/db/rocks.h"
#include "lib/util/file.h"

/* The far side of a gap is searched for by this much of a key. */
#define POSITION_SIZE 96

struct position {
    uint8_t bytes[POSITION_SIZE];
};

struct gap {
    struct position from;
    struct position to;
    bool endless;
};

struct rebuild {
    rocksdb_t *from;
    rocksdb_t *to;
    rocksdb_readoptions_t *read;
    rocksdb_writeoptions_t *write;
    struct vkw_buffer gaps;
};

/* Without its last zeros, so that it sorts no later than the key that it was made from. */
static rocksdb_iterator_t *seek(const struct rebuild *rebuild, const struct position *position)
{
    size_t size = POSITION_SIZE;
    while (size && !position->bytes[size - 1])
        size--;
    rocksdb_iterator_t *cursor = rocksdb_create_iterator(rebuild->from, rebuild->read);
    rocksdb_iter_seek(cursor, (const char *)position->bytes, size);
    return cursor;
}

/* Gives what had stopped it. */
static enum vkw_code close_cursor(rocksdb_iterator_t *cursor, struct vkw_error *err)
{
    char *message = NULL;
    rocksdb_iter_get_error(cursor, &message);
    rocksdb_iter_destroy(cursor);
    return rocks_take_error(message, err);
}

static bool is_past_gap(const struct rebuild *rebuild, const struct gap *gap)
{
    return memcmp(&gap->to, &gap->from, sizeof gap->to) > 0 &&
           close_cursor(seek(rebuild, &gap->to), NULL) == VKW_OK;
}

static uint8_t *byte_of(struct position *position, unsigned bit)
{
    return &position->bytes[POSITION_SIZE - 1 - bit / 8];
}

/* Takes a position as one number: doubles the step until it can be read, then halves it. */
static void find_far_side(const struct rebuild *rebuild, struct gap *gap)
{
    unsigned bit = 0;
    gap->to = gap->from;
    for (gap->endless = true; gap->endless && bit < 8 * POSITION_SIZE; bit++) {
        *byte_of(&gap->to, bit) |= (uint8_t)(1 << bit % 8);
        gap->endless = !is_past_gap(rebuild, gap);
    }
    while (!gap->endless && bit--) {
        *byte_of(&gap->to, bit) ^= (uint8_t)(1 << bit % 8);
        if (!is_past_gap(rebuild, gap))
            *byte_of(&gap->to, bit) ^= (uint8_t)(1 << bit % 8);
    }
}

/* Copies a range until its end or damage, and moves `from` along. `keep` spares what is there. */
static enum vkw_code copy(const struct rebuild *rebuild, struct gap *range, bool keep,
                          bool *damaged, struct vkw_error *err)
{
    char *message = NULL;
    rocksdb_iterator_t *cursor = seek(rebuild, &range->from);
    for (; !message && rocksdb_iter_valid(cursor); rocksdb_iter_next(cursor)) {
        size_t key_size, value_size;
        const char *key = rocksdb_iter_key(cursor, &key_size);
        const char *value = rocksdb_iter_value(cursor, &value_size);
        range->from = (struct position){{0}};
        memcpy(range->from.bytes, key, VKW_MIN(key_size, POSITION_SIZE));
        if (!range->endless && memcmp(&range->from, &range->to, sizeof range->to) > 0)
            break;
        rocksdb_pinnableslice_t *kept =
            keep ? rocksdb_get_pinned(rebuild->to, rebuild->read, key, key_size, &message) : NULL;
        if (kept)
            rocksdb_pinnableslice_destroy(kept);
        else if (!message)
            rocksdb_put(rebuild->to, rebuild->write, key, key_size, value, value_size, &message);
    }
    enum vkw_code stopped = close_cursor(cursor, err);
    *damaged = stopped != VKW_OK;
    VKW_TRY(rocks_take_error(message, err));
    return stopped == VKW_UNSUPPORTED ? stopped : VKW_OK;
}

/* Adds to `gaps` the parts of the range that cannot be read. */
static enum vkw_code copy_readable(struct rebuild *rebuild, struct gap range, bool keep,
                                   struct vkw_error *err)
{
    for (;;) {
        bool damaged;
        VKW_TRY(copy(rebuild, &range, keep, &damaged, err));
        if (!damaged)
            return VKW_OK;
        struct gap gap = {range.from};
        find_far_side(rebuild, &gap);
        vkw_buffer_append(&rebuild->gaps, &gap, sizeof gap);
        if (gap.endless)
            return VKW_OK;
        range.from = gap.to;
    }
}

/* The repair moves and adds files, but writes into none that is there, so a link will do. */
static enum vkw_code link_or_copy(void *to_folder, const char *folder, const char *name,
                                  struct vkw_error *err)
{
    struct vkw_path from = vkw_path("%s/%s", folder, name);
    struct vkw_path to = vkw_path("%s/%s", (const char *)to_folder, name);
    struct stat status;
    if (stat(from.text, &status) != 0 || !S_ISREG(status.st_mode) || link(from.text, to.text) == 0)
        return VKW_OK;
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_file_read(from.text, (size_t)status.st_size, &bytes, err));
    return vkw_file_write(to.text, VKW_VIEW(bytes), 0600, err);
}

/* Repairs a copy of `path`, at `scratch`. */
static enum vkw_code fill_gaps(struct rebuild *rebuild, const char *path, char *scratch,
                               const rocksdb_options_t *options, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) gaps = rebuild->gaps;
    rebuild->gaps = (struct vkw_buffer){0};
    if (gaps.failed)
        return vkw_fail_memory(err);
    if (!gaps.size)
        return VKW_OK;
    VKW_TRY(vkw_folder_make(scratch, 0700, err));
    VKW_TRY(vkw_folder_each(path, link_or_copy, scratch, err));
    char *message = NULL;
    rocksdb_repair_db(options, scratch, &message);
    rebuild->from = message ? NULL : rocksdb_open_for_read_only(options, scratch, 0, &message);
    enum vkw_code code = rocks_take_error(message, err);
    /* Nothing is whole, then. */
    if (!rebuild->from)
        return code == VKW_CORRUPT ? VKW_OK : code;
    const struct gap *gap = (const void *)gaps.data;
    for (size_t i = 0; i < VKW_LENGTH(gaps, *gap) && code == VKW_OK; i++)
        code = copy_readable(rebuild, gap[i], true, err);
    rocksdb_close(rebuild->from);
    return code;
}

enum vkw_code rocks_rebuild(rocksdb_t *live, const char *path, const char *fresh,
                            const rocksdb_options_t *options, struct vkw_error *err)
{
    struct rebuild rebuild = {live, NULL, rocksdb_readoptions_create(),
                              rocksdb_writeoptions_create()};
    const struct gap everything = {.endless = true};
    rocksdb_writeoptions_disable_WAL(rebuild.write, 1);
    char *message = NULL;
    enum vkw_code code = vkw_folder_remove(fresh, err);
    if (code == VKW_OK && !(rebuild.to = rocksdb_open(options, fresh, &message)))
        code = vkw_failure(rocks_take_error(message, err));
    if (code == VKW_OK && live)
        code = copy_readable(&rebuild, everything, false, err);
    else
        vkw_buffer_append(&rebuild.gaps, &everything, sizeof everything);
    if (live)
        rocksdb_close(live);
    /* Inside `fresh`, so that what a crash leaves goes with that. */
    struct vkw_path scratch = vkw_path("%s/repair", fresh);
    if (code == VKW_OK)
        code = fill_gaps(&rebuild, path, scratch.text, options, err);
    vkw_folder_remove(scratch.text, NULL);
    if (code == VKW_OK)
        code = rocks_flush(rebuild.to, err);
    if (rebuild.to)
        rocksdb_close(rebuild.to);
    vkw_buffer_finish(&rebuild.gaps);
    rocksdb_writeoptions_destroy(rebuild.write);
    rocksdb_readoptions_destroy(rebuild.read);
    return code;
}
