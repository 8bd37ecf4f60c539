/* SHA-256 for names, XXH3 for checksums, and hexadecimal. */
#ifndef VKW_UTIL_HASH_H
#define VKW_UTIL_HASH_H

#include "lib/util/buffer.h"

#define VKW_HASH_SIZE 32

struct vkw_hash {
    uint8_t bytes[VKW_HASH_SIZE];
};

struct vkw_hex {
    char text[2 * VKW_HASH_SIZE + 1];
};

/* SHA-256 over several pieces. */
struct vkw_hasher {
    uint64_t state[14];
};

struct vkw_hash vkw_hash_of(struct vkw_bytes bytes);
void vkw_hasher_init(struct vkw_hasher *hasher);
void vkw_hasher_add(struct vkw_hasher *hasher, const void *data, size_t size);
struct vkw_hash vkw_hasher_end(struct vkw_hasher *hasher);

/* False, leaving `hash` alone, unless there are exactly 32 bytes. */
bool vkw_hash_from(struct vkw_hash *hash, struct vkw_bytes bytes);

static inline bool vkw_hash_equal(const struct vkw_hash *a, const struct vkw_hash *b)
{
    return memcmp(a, b, sizeof *a) == 0;
}

/* XXH3-64: finds damage, but does not stand up to an attacker. */
uint64_t vkw_checksum(const void *data, size_t size, uint64_t seed);

/* At most the first 32 bytes. Use as vkw_hex(bytes).text, within one expression. */
struct vkw_hex vkw_hex(struct vkw_bytes bytes);
struct vkw_hex vkw_hash_hex(const struct vkw_hash *hash);
/* Either letter case. False on an odd length, another character or more than `capacity` bytes. */
bool vkw_hex_parse(const char *text, uint8_t *out, size_t capacity, size_t *size);
bool vkw_hash_parse(const char *text, struct vkw_hash *hash);

#endif
