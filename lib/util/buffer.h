/* Borrowed bytes, a growing buffer and a bounds-checked reader. Integers are little-endian. */
#ifndef VKW_UTIL_BUFFER_H
#define VKW_UTIL_BUFFER_H

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "lib/util/macros.h"

struct vkw_bytes {
    const uint8_t *data;
    size_t size;
};

#define VKW_BYTES(pointer, length) ((struct vkw_bytes){(const uint8_t *)(pointer), (length)})
/* The contents of anything with `data` and `size`, such as a buffer. */
#define VKW_VIEW(owner) VKW_BYTES((owner).data, (owner).size)

static inline struct vkw_bytes vkw_bytes_of(const char *text)
{
    return VKW_BYTES(text, strlen(text));
}

static inline bool vkw_bytes_equal(struct vkw_bytes a, struct vkw_bytes b)
{
    return a.size == b.size && (a.size == 0 || memcmp(a.data, b.data, a.size) == 0);
}

/* Starts as {0}. A failed allocation sets `failed` and later writes do nothing, so a writer checks
 * once at its end. `data` is aligned as by malloc, so a buffer also serves as an array of structs.
 */
struct vkw_buffer {
    uint8_t *data;
    size_t size;
    size_t capacity;
    bool failed;
};

/* How many items it has, as an array of `type`. */
#define VKW_LENGTH(buffer, type) ((buffer).size / sizeof(type))

void vkw_buffer_finish(struct vkw_buffer *buffer);
/* Empties the buffer and keeps its memory. */
void vkw_buffer_clear(struct vkw_buffer *buffer);
/* Room for `size` more bytes, which the caller adds to `size` as it fills them. NULL on failure. */
uint8_t *vkw_buffer_reserve(struct vkw_buffer *buffer, size_t size);
/* Adds `size` bytes for the caller to fill. NULL on failure. */
void *vkw_buffer_extend(struct vkw_buffer *buffer, size_t size);
void vkw_buffer_append(struct vkw_buffer *buffer, const void *data, size_t size);
void vkw_buffer_byte(struct vkw_buffer *buffer, uint8_t byte);
void vkw_buffer_varint(struct vkw_buffer *buffer, uint64_t value);
/* A varint length, then the bytes. */
void vkw_buffer_sized(struct vkw_buffer *buffer, struct vkw_bytes bytes);
/* Leaves a NUL after the text, not counted in `size`. */
void vkw_buffer_printf(struct vkw_buffer *buffer, const char *format, ...) VKW_PRINTF(2, 3);
/* Drops the first `size` bytes. */
void vkw_buffer_consume(struct vkw_buffer *buffer, size_t size);

/* Reading past the end sets `overrun` and gives zeros, so a parser checks once per record. */
struct vkw_reader {
    struct vkw_bytes rest;
    bool overrun;
};

/* NULL on overrun. */
const uint8_t *vkw_reader_take(struct vkw_reader *reader, size_t size);
uint8_t vkw_reader_byte(struct vkw_reader *reader);
/* Only the shortest spelling of a number is accepted, so that a value has one encoding. */
uint64_t vkw_reader_varint(struct vkw_reader *reader);
struct vkw_bytes vkw_reader_sized(struct vkw_reader *reader);

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "stored formats assume little-endian");

static inline uint32_t vkw_load32(const void *from)
{
    uint32_t value;
    memcpy(&value, from, sizeof value);
    return value;
}

static inline uint64_t vkw_load64(const void *from)
{
    uint64_t value;
    memcpy(&value, from, sizeof value);
    return value;
}

#endif
