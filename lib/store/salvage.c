/* RocksDB's own repair drops a whole table file for one damaged block. So first the open database
 * is copied, stepping over the ranges of keys that cannot be read. Only those gaps are then filled
 * from what its repair leaves. */
#include "lib/store/rocks.h"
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

struct salvage {
    rocksdb_t *from;
    rocksdb_t *to;
    rocksdb_readoptions_t *read;
    rocksdb_writeoptions_t *write;
    struct vkw_buffer gaps;
};

/* Without its last zeros, so that it sorts no later than the key that it was made from. */
static rocksdb_iterator_t *seek(const struct salvage *salvage, const struct position *position)
{
    size_t size = POSITION_SIZE;
    while (size && !position->bytes[size - 1])
        size--;
    rocksdb_iterator_t *cursor = rocksdb_create_iterator(salvage->from, salvage->read);
    rocksdb_iter_seek(cursor, (const char *)position->bytes, size);
    return cursor;
}

/* Gives whether it had met damage. */
static bool close_cursor(rocksdb_iterator_t *cursor)
{
    char *message = NULL;
    rocksdb_iter_get_error(cursor, &message);
    rocksdb_iter_destroy(cursor);
    return rocks_take_error(message, NULL) != VKW_OK;
}

static bool is_past_gap(const struct salvage *salvage, const struct gap *gap)
{
    return memcmp(&gap->to, &gap->from, sizeof gap->to) > 0 &&
           !close_cursor(seek(salvage, &gap->to));
}

static uint8_t *byte_of(struct position *position, unsigned bit)
{
    return &position->bytes[POSITION_SIZE - 1 - bit / 8];
}

/* Takes a position as one number: doubles the step until it can be read, then halves it. */
static void find_far_side(const struct salvage *salvage, struct gap *gap)
{
    unsigned bit = 0;
    gap->to = gap->from;
    for (gap->endless = true; gap->endless && bit < 8 * POSITION_SIZE; bit++) {
        *byte_of(&gap->to, bit) |= (uint8_t)(1 << bit % 8);
        gap->endless = !is_past_gap(salvage, gap);
    }
    while (!gap->endless && bit--) {
        *byte_of(&gap->to, bit) ^= (uint8_t)(1 << bit % 8);
        if (!is_past_gap(salvage, gap))
            *byte_of(&gap->to, bit) ^= (uint8_t)(1 << bit % 8);
    }
}

/* Copies a range until its end or damage, and moves `from` along. `keep` spares what is there. */
static enum vkw_code copy(const struct salvage *salvage, struct gap *range, bool keep,
                          bool *damaged, struct vkw_error *err)
{
    char *message = NULL;
    rocksdb_iterator_t *cursor = seek(salvage, &range->from);
    for (; !message && rocksdb_iter_valid(cursor); rocksdb_iter_next(cursor)) {
        size_t key_size, value_size;
        const char *key = rocksdb_iter_key(cursor, &key_size);
        const char *value = rocksdb_iter_value(cursor, &value_size);
        range->from = (struct position){{0}};
        memcpy(range->from.bytes, key, VKW_MIN(key_size, POSITION_SIZE));
        if (!range->endless && memcmp(&range->from, &range->to, sizeof range->to) > 0)
            break;
        rocksdb_pinnableslice_t *kept =
            keep ? rocksdb_get_pinned(salvage->to, salvage->read, key, key_size, &message) : NULL;
        if (kept)
            rocksdb_pinnableslice_destroy(kept);
        else if (!message)
            rocksdb_put(salvage->to, salvage->write, key, key_size, value, value_size, &message);
    }
    *damaged = close_cursor(cursor);
    return rocks_take_error(message, err);
}

/* Adds to `gaps` the parts of the range that cannot be read. */
static enum vkw_code copy_readable(struct salvage *salvage, struct gap range, bool keep,
                                   struct vkw_error *err)
{
    for (;;) {
        bool damaged;
        VKW_TRY(copy(salvage, &range, keep, &damaged, err));
        if (!damaged)
            return VKW_OK;
        struct gap gap = {range.from};
        find_far_side(salvage, &gap);
        vkw_buffer_append(&salvage->gaps, &gap, sizeof gap);
        if (gap.endless)
            return VKW_OK;
        range.from = gap.to;
    }
}

static enum vkw_code fill_gaps(struct salvage *salvage, const char *path,
                               const rocksdb_options_t *options, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) gaps = salvage->gaps;
    salvage->gaps = (struct vkw_buffer){0};
    if (gaps.failed)
        return vkw_fail_memory(err);
    if (!gaps.size)
        return VKW_OK;
    char *message = NULL;
    rocksdb_repair_db(options, path, &message);
    salvage->from = message ? NULL : rocksdb_open_for_read_only(options, path, 0, &message);
    enum vkw_code code = rocks_take_error(message, err);
    /* Nothing is whole, then. */
    if (!salvage->from)
        return code == VKW_CORRUPT ? VKW_OK : code;
    const struct gap *gap = (const void *)gaps.data;
    for (size_t i = 0; i < gaps.size / sizeof *gap && code == VKW_OK; i++)
        code = copy_readable(salvage, gap[i], true, err);
    rocksdb_close(salvage->from);
    return code;
}

enum vkw_code rocks_salvage(rocksdb_t *live, const char *path, const char *fresh,
                            const rocksdb_options_t *options, struct vkw_error *err)
{
    struct salvage salvage = {live, NULL, rocksdb_readoptions_create(),
                              rocksdb_writeoptions_create()};
    const struct gap everything = {.endless = true};
    rocksdb_writeoptions_disable_WAL(salvage.write, 1);
    char *message = NULL;
    enum vkw_code code = vkw_folder_remove(fresh, err);
    if (code == VKW_OK && !(salvage.to = rocksdb_open(options, fresh, &message)))
        code = vkw_failure(rocks_take_error(message, err));
    if (code == VKW_OK && live)
        code = copy_readable(&salvage, everything, false, err);
    else
        vkw_buffer_append(&salvage.gaps, &everything, sizeof everything);
    if (live)
        rocksdb_close(live);
    /* The repair changes the old files, so the bulk is safe on the disk before it. */
    if (code == VKW_OK)
        code = rocks_flush(salvage.to, err);
    if (code == VKW_OK)
        code = fill_gaps(&salvage, path, options, err);
    if (code == VKW_OK)
        code = rocks_flush(salvage.to, err);
    if (salvage.to)
        rocksdb_close(salvage.to);
    vkw_buffer_finish(&salvage.gaps);
    rocksdb_writeoptions_destroy(salvage.write);
    rocksdb_readoptions_destroy(salvage.read);
    return code;
}
