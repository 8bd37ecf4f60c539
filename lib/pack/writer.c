#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>
#include <zstd.h>

#include "lib/pack/layout.h"

#define FLUSH_SIZE VKW_MIB
#define FULL_SIZE (256 * VKW_MIB)
#define FULL_ENTRIES 131072
/* After a blob that does not shrink, twice as many as last time are stored untried, up to this. */
#define UNTRIED_MAX 64

/* Bytes on their way to one place in the file. */
struct run {
    uint64_t offset;
    struct vkw_buffer bytes;
};

/* Two blobs that are taken for equal by chance cost a miss: either is whole, and of this signer. */
struct blob_key {
    uint64_t checksum;
    uint64_t size;
};

struct blob_place {
    uint64_t offset;
    uint64_t checksum;
    uint32_t stored_size;
    uint32_t size;
};

struct slot_name {
    uint8_t key[PACK_KEY_SIZE];
    uint64_t variant;
};

struct vkw_pack_writer {
    struct vkw_map left_out; /* of struct slot_name */
    struct vkw_atomic_file atomic_file;
    struct pack_header header;
    struct run blobs;
    struct run slots;
    struct vkw_buffer unsorted; /* of struct pack_slot */
    struct vkw_map places;      /* struct blob_key, of plain bytes or in a merge of stored ones */
    struct blob_place last_blob;
    ZSTD_CCtx *zstd;
    unsigned untried;
    unsigned untried_next;
};

static uint64_t run_end(const struct run *run)
{
    return run->offset + run->bytes.size;
}

static enum vkw_code flush(struct vkw_pack_writer *writer, struct run *run, size_t at_least,
                           struct vkw_error *err)
{
    if (run->bytes.failed)
        return vkw_fail_memory(err);
    if (run->bytes.size < at_least)
        return VKW_OK;
    int fd = writer->atomic_file.fd;
    if (lseek(fd, (off_t)run->offset, SEEK_SET) < 0 ||
        !vkw_write_all(fd, run->bytes.data, run->bytes.size))
        return vkw_fail_errno(err, "cannot write a pack");
    /* Start the disk now, so that the sync at the end has little left to wait for. */
    if (at_least)
        sync_file_range(fd, (off_t)run->offset, (off_t)run->bytes.size, SYNC_FILE_RANGE_WRITE);
    run->offset = run_end(run);
    vkw_buffer_clear(&run->bytes);
    return VKW_OK;
}

enum vkw_code vkw_pack_writer_create(const char *folder, const struct vkw_hash *target,
                                     const struct vkw_hash *signer, struct vkw_pack_writer **writer,
                                     struct vkw_error *err)
{
    struct vkw_pack_writer *made = calloc(1, sizeof *made);
    if (!made)
        return vkw_fail_memory(err);
    made->header.version = PACK_VERSION;
    memcpy(made->header.magic, PACK_MAGIC, sizeof made->header.magic);
    made->header.target = *target;
    made->left_out = VKW_SET(struct slot_name);
    if (signer)
        made->header.signer = *signer;
    made->blobs.offset = sizeof made->header;
    made->places = VKW_MAP(struct blob_key, struct blob_place);
    made->zstd = ZSTD_createCCtx();
    /* Only the owner can open it again, even through a descriptor that a client was given. */
    enum vkw_code code = made->zstd ? vkw_atomic_file_open(&made->atomic_file, folder, 0400, err)
                                    : vkw_fail_memory(err);
    if (code)
        vkw_pack_writer_destroy(made);
    else
        *writer = made;
    return code;
}

void vkw_pack_writer_destroy(struct vkw_pack_writer *writer)
{
    if (!writer)
        return;
    vkw_atomic_file_finish(&writer->atomic_file);
    vkw_buffer_finish(&writer->blobs.bytes);
    vkw_buffer_finish(&writer->slots.bytes);
    vkw_buffer_finish(&writer->unsorted);
    vkw_map_finish(&writer->places);
    vkw_map_finish(&writer->left_out);
    ZSTD_freeCCtx(writer->zstd);
    free(writer);
}

/* Zeroed, but for the order of arrival, which the checksum holds until the slot is placed. */
static struct pack_slot *add_slot(struct vkw_pack_writer *writer, const struct vkw_hash *key,
                                  enum pack_slot_type type)
{
    struct pack_slot *slot = vkw_buffer_extend(&writer->unsorted, sizeof *slot);
    if (slot) {
        memset(slot, 0, sizeof *slot);
        memcpy(slot->key, pack_key(key), sizeof slot->key);
        slot->type = (uint8_t)type;
        slot->checksum = (uint32_t)(VKW_LENGTH(writer->unsorted, *slot));
    }
    return slot;
}

/* A negative level has no Huffman table, whose building is half of inflating a small blob. */
static int level_for(struct vkw_bytes blob)
{
    return blob.size < 8 * VKW_KIB ? -1 : 1;
}

static size_t store_blob(struct vkw_pack_writer *writer, struct vkw_bytes blob, uint8_t *room)
{
    if (writer->untried) {
        writer->untried--;
    } else if (blob.size > 64) {
        size_t size = ZSTD_compressCCtx(writer->zstd, room, blob.size - 1, blob.data, blob.size,
                                        level_for(blob));
        if (!ZSTD_isError(size)) {
            writer->untried_next = 0;
            return size;
        }
        writer->untried = writer->untried_next;
        writer->untried_next = VKW_MIN(2 * writer->untried_next + 1, UNTRIED_MAX);
    }
    if (blob.size)
        memcpy(room, blob.data, blob.size);
    return blob.size;
}

enum vkw_code vkw_pack_add_blob(struct vkw_pack_writer *writer, const struct vkw_hash *recipe,
                                struct vkw_variant variant, uint32_t cost_us, struct vkw_bytes blob,
                                struct vkw_error *err)
{
    if (blob.size > VKW_BLOB_MAX)
        return vkw_fail(err, VKW_LIMIT, "a blob of %zu bytes is past the limit of %zu", blob.size,
                        VKW_BLOB_MAX);
    struct blob_key key = {vkw_checksum(blob.data, blob.size, 0), blob.size};
    bool added;
    struct blob_place *place = vkw_map_put(&writer->places, &key, &added);
    uint8_t *room = added ? vkw_buffer_reserve(&writer->blobs.bytes, blob.size) : NULL;
    if (!place || (added && !room))
        return vkw_fail_memory(err);
    if (added) {
        size_t stored = store_blob(writer, blob, room);
        *place =
            (struct blob_place){run_end(&writer->blobs),
                                stored == blob.size ? key.checksum : vkw_checksum(room, stored, 0),
                                (uint32_t)stored, (uint32_t)blob.size};
        writer->blobs.bytes.size += stored;
    }
    writer->last_blob = *place;
    VKW_TRY(vkw_pack_share_blob(writer, recipe, variant, cost_us, err));
    return flush(writer, &writer->blobs, FLUSH_SIZE, err);
}

enum vkw_code vkw_pack_share_blob(struct vkw_pack_writer *writer, const struct vkw_hash *recipe,
                                  struct vkw_variant variant, uint32_t cost_us,
                                  struct vkw_error *err)
{
    if (!writer->last_blob.offset)
        return vkw_fail(err, VKW_INVALID, "there is no blob to share");
    struct pack_slot *slot = add_slot(writer, recipe, PACK_BLOB);
    if (!slot)
        return vkw_fail_memory(err);
    slot->blob.variant = variant.id;
    slot->blob.traits = variant.traits;
    slot->blob.offset = writer->last_blob.offset;
    slot->blob.checksum = writer->last_blob.checksum;
    slot->blob.stored_size = writer->last_blob.stored_size;
    slot->blob.size = writer->last_blob.size;
    slot->blob.cost_us = cost_us;
    return VKW_OK;
}

enum vkw_code vkw_pack_add_identifier(struct vkw_pack_writer *writer, const struct vkw_hash *module,
                                      const struct vkw_identifier *identifier,
                                      struct vkw_error *err)
{
    struct pack_slot *slot = add_slot(writer, module, PACK_IDENTIFIER);
    if (!slot)
        return vkw_fail_memory(err);
    slot->identifier = *identifier;
    struct vkw_hash key = vkw_hash_of(VKW_IDENTIFIER_VIEW(*identifier));
    slot = add_slot(writer, &key, PACK_MODULE);
    if (!slot)
        return vkw_fail_memory(err);
    slot->module = *module;
    return VKW_OK;
}

static int compare_slots(const struct pack_slot *a, const struct pack_slot *b)
{
    int order = memcmp(a->key, b->key, sizeof a->key);
    if (order || a->type != b->type)
        return order ? order : a->type - b->type;
    if (a->type != PACK_BLOB)
        return 0;
    return (a->blob.variant > b->blob.variant) - (a->blob.variant < b->blob.variant);
}

static int latest_first(const void *left, const void *right)
{
    const struct pack_slot *a = left, *b = right;
    int order = compare_slots(a, b);
    return order ? order : (a->checksum < b->checksum) - (a->checksum > b->checksum);
}

/* Two thirds full: nearly every search then ends within its first read. */
static void begin_slots(struct vkw_pack_writer *writer, uint64_t blobs_end, uint64_t entries)
{
    uint64_t size = sizeof(struct pack_slot);
    writer->header.slots_offset = writer->slots.offset = (blobs_end + size - 1) / size * size;
    writer->header.home_count = entries + entries / 2 + 1;
}

static enum vkw_code pad_slots(struct vkw_pack_writer *writer, uint64_t count,
                               struct vkw_error *err)
{
    static const struct pack_slot empty;
    for (; writer->header.slot_count < count; writer->header.slot_count++) {
        vkw_buffer_append(&writer->slots.bytes, &empty, sizeof empty);
        VKW_TRY(flush(writer, &writer->slots, FLUSH_SIZE, err));
    }
    return VKW_OK;
}

static enum vkw_code place_slot(struct vkw_pack_writer *writer, struct pack_slot *slot,
                                struct vkw_error *err)
{
    VKW_TRY(pad_slots(writer, pack_home(slot->key, writer->header.home_count), err));
    slot->checksum = pack_slot_checksum(slot);
    vkw_buffer_append(&writer->slots.bytes, slot, sizeof *slot);
    writer->header.slot_count++;
    writer->header.entry_count++;
    return flush(writer, &writer->slots, FLUSH_SIZE, err);
}

/* A merge reads the indexes twice: to copy the blobs, whose end places the index, then to fill it.
 */
struct pack_merge {
    struct vkw_pack_writer *writer;
    struct vkw_blob_reader reader;
    struct pack_slot last; /* that was kept */
    uint64_t entries;
    bool places_slots;
};

static struct blob_key key_of_slot(const struct pack_slot *slot)
{
    return (struct blob_key){slot->blob.checksum,
                             (uint64_t)slot->blob.size << 32 | slot->blob.stored_size};
}

/* VKW_CORRUPT if it is damaged. */
static enum vkw_code copy_blob(struct pack_merge *merge, const struct vkw_pack *pack,
                               const struct pack_slot *slot, struct vkw_error *err)
{
    struct vkw_pack_writer *writer = merge->writer;
    struct vkw_blob_entry entry = pack_blob_entry(pack, slot);
    struct blob_key key = key_of_slot(slot);
    VKW_TRY(vkw_blob_read(&merge->reader, &entry, NULL, err));
    struct blob_place *place = vkw_map_put(&writer->places, &key, NULL);
    if (!place)
        return vkw_fail_memory(err);
    place->offset = run_end(&writer->blobs);
    vkw_buffer_append(&writer->blobs.bytes, merge->reader.stored.data, merge->reader.stored.size);
    return flush(writer, &writer->blobs, FLUSH_SIZE, err);
}

static struct slot_name name_slot(const uint8_t *key, uint64_t variant)
{
    struct slot_name name = {.variant = variant};
    memcpy(name.key, key, sizeof name.key);
    return name;
}

enum vkw_code vkw_pack_leave_out(struct vkw_pack_writer *writer, const struct vkw_hash *recipe,
                                 struct vkw_variant variant, struct vkw_error *err)
{
    struct slot_name name = name_slot(pack_key(recipe), variant.id);
    return vkw_map_put(&writer->left_out, &name, NULL) ? VKW_OK : vkw_fail_memory(err);
}

/* A damaged blob is left behind, and an older pack's entry gets its turn. */
static enum vkw_code carry_over(struct pack_merge *merge, const struct vkw_pack *pack,
                                struct pack_slot slot, struct vkw_error *err)
{
    struct slot_name name = name_slot(slot.type == PACK_MODULE ? pack_key(&slot.module) : slot.key,
                                      slot.type == PACK_BLOB ? slot.blob.variant : 0);
    if (vkw_map_get(&merge->writer->left_out, &name))
        return VKW_OK;
    if (slot.type == PACK_BLOB) {
        struct blob_key key = key_of_slot(&slot);
        const struct blob_place *place = vkw_map_get(&merge->writer->places, &key);
        if (place) {
            slot.blob.offset = place->offset;
        } else {
            enum vkw_code code =
                merge->places_slots ? VKW_CORRUPT : copy_blob(merge, pack, &slot, err);
            if (code)
                return code == VKW_CORRUPT ? VKW_OK : code;
        }
    }
    merge->last = slot;
    merge->entries++;
    return merge->places_slots ? place_slot(merge->writer, &slot, err) : VKW_OK;
}

static enum vkw_code merge_slots(struct pack_merge *merge, const struct vkw_pack *packs,
                                 size_t count, struct vkw_error *err)
{
    struct source {
        struct pack_cursor cursor;
        const struct pack_slot *slot;
    } *sources = calloc(count + 1, sizeof *sources);
    if (!sources)
        return vkw_fail_memory(err);
    for (size_t i = 0; i < count; i++) {
        sources[i].cursor.pack = &packs[i];
        sources[i].slot = pack_cursor_next(&sources[i].cursor);
    }
    merge->last = (struct pack_slot){0};
    enum vkw_code code = VKW_OK;
    while (code == VKW_OK) {
        struct source *least = NULL;
        for (struct source *source = sources; source < sources + count; source++)
            if (source->slot && (!least || compare_slots(source->slot, least->slot) < 0))
                least = source;
        if (!least)
            break;
        if (compare_slots(&merge->last, least->slot) < 0)
            code = carry_over(merge, least->cursor.pack, *least->slot, err);
        least->slot = pack_cursor_next(&least->cursor);
    }
    free(sources);
    return code;
}

enum vkw_code vkw_pack_add_packs(struct vkw_pack_writer *writer, const struct vkw_pack *packs,
                                 size_t count, struct vkw_error *err)
{
    struct pack_merge merge = {writer};
    enum vkw_code code = merge_slots(&merge, packs, count, err);
    vkw_blob_reader_finish(&merge.reader);
    VKW_TRY(code);
    begin_slots(writer, run_end(&writer->blobs), merge.entries);
    merge.places_slots = true;
    return merge_slots(&merge, packs, count, err);
}

uint64_t vkw_pack_writer_size(const struct vkw_pack_writer *writer)
{
    return VKW_MAX(run_end(&writer->blobs) + writer->unsorted.size * 3 / 2,
                   run_end(&writer->slots));
}

bool vkw_pack_writer_is_full(const struct vkw_pack_writer *writer)
{
    return vkw_pack_writer_size(writer) >= FULL_SIZE ||
           writer->unsorted.size >= FULL_ENTRIES * sizeof(struct pack_slot);
}

static enum vkw_code place_unsorted(struct vkw_pack_writer *writer, struct vkw_error *err)
{
    struct pack_slot *slots = (struct pack_slot *)(void *)writer->unsorted.data;
    size_t count = VKW_LENGTH(writer->unsorted, *slots);
    begin_slots(writer, run_end(&writer->blobs), count);
    if (count)
        qsort(slots, count, sizeof *slots, latest_first);
    for (size_t i = 0; i < count; i++)
        if (i == 0 || compare_slots(&slots[i - 1], &slots[i]) < 0)
            VKW_TRY(place_slot(writer, &slots[i], err));
    return VKW_OK;
}

enum vkw_code vkw_pack_writer_commit(struct vkw_pack_writer *writer, const char *path,
                                     struct vkw_error *err)
{
    if (!writer->header.slots_offset)
        VKW_TRY(place_unsorted(writer, err));
    VKW_TRY(pad_slots(writer, writer->header.home_count, err));
    VKW_TRY(flush(writer, &writer->blobs, 0, err));
    VKW_TRY(flush(writer, &writer->slots, 0, err));
    writer->header.checksum = pack_header_checksum(&writer->header);
    writer->blobs.offset = 0;
    vkw_buffer_append(&writer->blobs.bytes, &writer->header, sizeof writer->header);
    VKW_TRY(flush(writer, &writer->blobs, 0, err));
    return vkw_atomic_file_commit(&writer->atomic_file, path, err);
}
