/* The bytes of a pack: a header, the blobs, then the slots. Internal to lib/pack. */
#ifndef VKW_PACK_LAYOUT_H
#define VKW_PACK_LAYOUT_H

#include "lib/pack/pack.h"

#define PACK_VERSION 1
#define PACK_MAGIC "VKWPACK"
#define PACK_KEY_SIZE 16

struct pack_header {
    uint8_t version;
    char magic[7];
    struct vkw_hash target;
    struct vkw_hash signer;
    uint64_t slots_offset;
    uint64_t home_count;
    uint64_t slot_count;
    uint64_t entry_count;
    uint8_t reserved[16];
    uint64_t checksum;
};

enum pack_slot_type {
    PACK_EMPTY,
    PACK_BLOB,       /* by recipe */
    PACK_IDENTIFIER, /* by module */
    PACK_MODULE,     /* by the SHA-256 of an identifier */
};

/* Slots are in order of key, type and variant. Each is at its key's home, or right after the slot
 * before it if that is later. So the index is both a hash table and a sorted list. */
struct pack_slot {
    uint8_t key[PACK_KEY_SIZE];
    union {
        struct {
            uint64_t variant;
            uint64_t offset;
            uint64_t checksum;
            uint32_t stored_size; /* less than `size` if it is a zstd frame */
            uint32_t size;
            uint32_t cost_us;
            uint32_t traits;
        } blob;
        struct vkw_identifier identifier;
        struct vkw_hash module;
    };
    uint8_t type;
    uint8_t reserved[3];
    uint32_t checksum;
};

_Static_assert(sizeof(struct pack_header) == 128 && sizeof(struct pack_slot) == 64, "padding");

/* The end of a name, not its start. Pipelines are compiled in order of name, so all in one pack may
 * start alike, and would crowd into one run of slots that every search had to walk. */
static inline const uint8_t *pack_key(const struct vkw_hash *name)
{
    return name->bytes + VKW_HASH_SIZE - PACK_KEY_SIZE;
}

static inline uint64_t pack_home(const uint8_t *key, uint64_t home_count)
{
    return (uint64_t)__builtin_bswap32(vkw_load32(key)) * home_count >> 32;
}

static inline uint64_t pack_header_checksum(const struct pack_header *header)
{
    return vkw_checksum(header, offsetof(struct pack_header, checksum), 0);
}

static inline uint32_t pack_slot_checksum(const struct pack_slot *slot)
{
    return (uint32_t)vkw_checksum(slot, offsetof(struct pack_slot, checksum), 0);
}

/* Reads a pack's whole slots in order, and counts the others. Starts as {pack}. */
struct pack_cursor {
    const struct vkw_pack *pack;
    uint64_t next;
    uint64_t damaged;
    size_t at;
    size_t count;
    struct pack_slot window[256];
};

/* NULL at the end. */
const struct pack_slot *pack_cursor_next(struct pack_cursor *cursor);
struct vkw_blob_entry pack_blob_entry(const struct vkw_pack *pack, const struct pack_slot *slot);

#endif
