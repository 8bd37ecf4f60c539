#include <stdlib.h>
#include <sys/stat.h>
#include <zstd.h>

#include "lib/pack/layout.h"

#define WINDOW 8

enum vkw_code vkw_pack_open(int fd, const struct vkw_hash *target, struct vkw_pack *pack,
                            struct vkw_error *err)
{
    struct pack_header header;
    struct stat status;
    if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode) ||
        !vkw_read_at(fd, &header, sizeof header, 0) ||
        memcmp(header.magic, PACK_MAGIC, sizeof header.magic) != 0 ||
        header.checksum != pack_header_checksum(&header))
        return vkw_fail(err, VKW_CORRUPT, "the pack's header is damaged");
    if (header.version != PACK_VERSION)
        return vkw_fail(err, VKW_UNSUPPORTED, "the pack has format %u, from a newer vkwarm",
                        header.version);
    if (!vkw_target_same_base(&header.target, target))
        return vkw_fail(err, VKW_CORRUPT, "the pack is for another target");
    uint64_t size = (uint64_t)status.st_size;
    if (header.slot_count > UINT32_MAX || header.home_count > header.slot_count ||
        header.entry_count > header.slot_count || header.slots_offset < sizeof header ||
        header.slots_offset > size ||
        size - header.slots_offset != header.slot_count * sizeof(struct pack_slot))
        return vkw_fail(err, VKW_CORRUPT, "the pack is cut off");
    *pack = (struct vkw_pack){
        .fd = fd,
        .signer = header.signer,
        .size = size,
        .slots_offset = header.slots_offset,
        .home_count = header.home_count,
        .slot_count = header.slot_count,
        .entry_count = header.entry_count,
    };
    return VKW_OK;
}

static bool read_slots(const struct vkw_pack *pack, uint64_t first, size_t count,
                       struct pack_slot *slots)
{
    return vkw_read_at(pack->fd, slots, count * sizeof *slots,
                       pack->slots_offset + first * sizeof *slots);
}

uint64_t vkw_pack_index_size(const struct vkw_pack *pack)
{
    return pack->slot_count * sizeof(struct pack_slot);
}

void vkw_pack_load_index(struct vkw_pack *pack)
{
    uint64_t size = vkw_pack_index_size(pack);
    struct pack_slot *index = size && size <= SIZE_MAX ? malloc((size_t)size) : NULL;
    if (index && read_slots(pack, 0, (size_t)pack->slot_count, index))
        pack->index = index;
    else
        free(index);
}

static bool is_empty(const struct pack_slot *slot)
{
    static const struct pack_slot empty;
    return memcmp((const uint8_t *)slot, (const uint8_t *)&empty, sizeof empty) == 0;
}

static bool is_whole(const struct pack_slot *slot)
{
    return slot->checksum == pack_slot_checksum(slot);
}

/* Calls `match` for each whole slot with this key and type. False if it met damage. */
static bool search(const struct vkw_pack *pack, const struct vkw_hash *key,
                   enum pack_slot_type type,
                   void (*match)(void *, const struct vkw_pack *, const struct pack_slot *),
                   void *context)
{
    struct pack_slot room[WINDOW];
    bool sound = true;
    for (uint64_t at = pack_home(pack_key(key), pack->home_count); at < pack->slot_count;
         at += WINDOW) {
        size_t count = (size_t)VKW_MIN(pack->slot_count - at, WINDOW);
        const struct pack_slot *window = pack->index ? pack->index + at : room;
        if (!pack->index && !read_slots(pack, at, count, room))
            return false;
        for (const struct pack_slot *slot = window; slot < window + count; slot++) {
            if (is_empty(slot))
                return sound;
            int order = memcmp(slot->key, pack_key(key), PACK_KEY_SIZE);
            if (!is_whole(slot))
                sound = false;
            else if (order > 0)
                return sound;
            else if (order == 0 && slot->type == type)
                match(context, pack, slot);
        }
    }
    return sound;
}

struct vkw_blob_entry pack_blob_entry(const struct vkw_pack *pack, const struct pack_slot *slot)
{
    return (struct vkw_blob_entry){
        .pack = pack,
        .variant = {slot->blob.variant, slot->blob.traits},
        .cost_us = slot->blob.cost_us,
        .offset = slot->blob.offset,
        .checksum = slot->blob.checksum,
        .stored_size = slot->blob.stored_size,
        .size = slot->blob.size,
    };
}

struct ranking {
    struct vkw_variant wanted;
    struct vkw_blob_choices *choices;
};

static int distance(const struct vkw_blob_entry *entry, struct vkw_variant wanted)
{
    return entry->exact ? -1 : __builtin_popcount(entry->variant.traits ^ wanted.traits);
}

static void rank_blob(void *context, const struct vkw_pack *pack, const struct pack_slot *slot)
{
    const struct ranking *ranking = context;
    struct vkw_blob_choices *choices = ranking->choices;
    struct vkw_blob_entry entry = pack_blob_entry(pack, slot);
    entry.exact = entry.variant.id == ranking->wanted.id;
    size_t at = choices->count;
    while (at &&
           distance(&choices->entries[at - 1], ranking->wanted) > distance(&entry, ranking->wanted))
        at--;
    if (at == VKW_COUNT(choices->entries))
        return;
    choices->count = VKW_MIN(choices->count + 1, VKW_COUNT(choices->entries));
    memmove(&choices->entries[at + 1], &choices->entries[at],
            (choices->count - 1 - at) * sizeof entry);
    choices->entries[at] = entry;
}

/* Gives whether it left packs unsearched. */
static bool rank_blobs(const struct vkw_pack *packs, size_t count, const struct vkw_hash *recipe,
                       struct ranking ranking, bool only_best)
{
    struct vkw_blob_choices *choices = ranking.choices;
    choices->count = 0;
    choices->damaged = false;
    for (size_t i = 0; i < count; i++) {
        if (only_best && choices->count && choices->entries[0].exact)
            return true;
        choices->damaged |= !search(&packs[i], recipe, PACK_BLOB, rank_blob, &ranking);
    }
    return false;
}

void vkw_packs_find_blobs(const struct vkw_pack *packs, size_t count, const struct vkw_hash *recipe,
                          struct vkw_variant variant, struct vkw_blob_choices *choices)
{
    rank_blobs(packs, count, recipe, (struct ranking){variant, choices}, false);
}

bool vkw_packs_find_best_blob(const struct vkw_pack *packs, size_t count,
                              const struct vkw_hash *recipe, struct vkw_variant variant,
                              struct vkw_blob_choices *choices)
{
    return rank_blobs(packs, count, recipe, (struct ranking){variant, choices}, true);
}

static void keep_slot(void *kept, const struct vkw_pack *pack, const struct pack_slot *slot)
{
    (void)pack;
    *(struct pack_slot *)kept = *slot;
}

static bool find_first(const struct vkw_pack *packs, size_t count, const struct vkw_hash *key,
                       enum pack_slot_type type, struct pack_slot *slot)
{
    slot->type = PACK_EMPTY;
    for (size_t i = 0; i < count && slot->type == PACK_EMPTY; i++)
        search(&packs[i], key, type, keep_slot, slot);
    return slot->type != PACK_EMPTY;
}

bool vkw_packs_find_identifier(const struct vkw_pack *packs, size_t count,
                               const struct vkw_hash *module, struct vkw_identifier *identifier)
{
    struct pack_slot slot;
    return find_first(packs, count, module, PACK_IDENTIFIER, &slot) &&
           vkw_identifier_from(identifier, VKW_IDENTIFIER_VIEW(slot.identifier));
}

bool vkw_packs_find_module(const struct vkw_pack *packs, size_t count,
                           const struct vkw_identifier *identifier, struct vkw_hash *module)
{
    struct pack_slot slot;
    struct vkw_hash key = vkw_hash_of(VKW_IDENTIFIER_VIEW(*identifier));
    if (!find_first(packs, count, &key, PACK_MODULE, &slot))
        return false;
    *module = slot.module;
    return true;
}

void vkw_blob_reader_finish(struct vkw_blob_reader *reader)
{
    ZSTD_freeDCtx(reader->zstd);
    reader->zstd = NULL;
    vkw_buffer_finish(&reader->stored);
    vkw_buffer_finish(&reader->plain);
}

static enum vkw_code damaged(struct vkw_error *err)
{
    return vkw_fail(err, VKW_CORRUPT, "a blob is damaged");
}

enum vkw_code vkw_blob_read(struct vkw_blob_reader *reader, const struct vkw_blob_entry *entry,
                            struct vkw_bytes *blob, struct vkw_error *err)
{
    if (entry->size > VKW_BLOB_MAX || entry->stored_size > entry->size ||
        entry->offset > entry->pack->slots_offset ||
        entry->stored_size > entry->pack->slots_offset - entry->offset)
        return damaged(err);
    vkw_buffer_clear(&reader->stored);
    uint8_t *stored = vkw_buffer_extend(&reader->stored, entry->stored_size);
    if (!stored)
        return vkw_fail_memory(err);
    if (!vkw_read_at(entry->pack->fd, stored, entry->stored_size, entry->offset) ||
        vkw_checksum(stored, entry->stored_size, 0) != entry->checksum)
        return damaged(err);
    if (!blob)
        return VKW_OK;
    if (entry->stored_size == entry->size) {
        *blob = VKW_VIEW(reader->stored);
        return VKW_OK;
    }

    if (!reader->zstd)
        reader->zstd = ZSTD_createDCtx();
    vkw_buffer_clear(&reader->plain);
    uint8_t *plain = vkw_buffer_extend(&reader->plain, entry->size);
    if (!plain || !reader->zstd)
        return vkw_fail_memory(err);
    if (ZSTD_decompressDCtx(reader->zstd, plain, entry->size, stored, entry->stored_size) !=
        entry->size)
        return damaged(err);
    *blob = VKW_VIEW(reader->plain);
    return VKW_OK;
}

const struct pack_slot *pack_cursor_next(struct pack_cursor *cursor)
{
    for (;;) {
        while (cursor->at < cursor->count) {
            const struct pack_slot *slot = &cursor->window[cursor->at++];
            if (is_empty(slot))
                continue;
            if (is_whole(slot))
                return slot;
            cursor->damaged++;
        }
        uint64_t left = cursor->pack->slot_count - cursor->next;
        if (!left)
            return NULL;
        size_t count = (size_t)VKW_MIN(left, VKW_COUNT(cursor->window));
        bool read = read_slots(cursor->pack, cursor->next, count, cursor->window);
        cursor->damaged += !read;
        cursor->next += count;
        cursor->at = 0;
        cursor->count = read ? count : 0;
    }
}

struct vkw_pack_health vkw_pack_scrub(const struct vkw_pack *pack)
{
    VKW_AUTO(vkw_blob_reader) reader = {0};
    struct pack_cursor cursor = {pack};
    struct vkw_pack_health health = {0};
    VKW_AUTO(vkw_map) sound = VKW_SET(uint64_t); /* so that a shared blob is read once */
    uint64_t whole = 0;
    for (const struct pack_slot *slot; (slot = pack_cursor_next(&cursor)); whole++) {
        if (slot->type != PACK_BLOB)
            continue;
        struct vkw_blob_entry entry = pack_blob_entry(pack, slot);
        health.blobs++;
        uint64_t place = entry.offset ^ entry.checksum;
        if (vkw_map_get(&sound, &place))
            continue;
        if (vkw_blob_read(&reader, &entry, NULL, NULL) == VKW_CORRUPT)
            health.damaged++;
        else
            vkw_map_put(&sound, &place, NULL);
    }
    /* Zeroed slots look empty, and only the count gives them away. */
    uint64_t lost = pack->entry_count > whole ? pack->entry_count - whole : 0;
    health.damaged += VKW_MAX(cursor.damaged, lost);
    return health;
}
