/* protobuf-c messages in arenas and buffers. */
#ifndef VKW_UTIL_MESSAGE_H
#define VKW_UTIL_MESSAGE_H

#include <protobuf-c/protobuf-c.h>

#include "lib/util/arena.h"
#include "lib/util/hash.h"

/* Between a bytes field and our views. Nothing is copied. */
#define VKW_FIELD(field) vkw_field_bytes(field)

static inline struct vkw_bytes vkw_field_bytes(ProtobufCBinaryData field)
{
    return VKW_BYTES(field.data, field.len);
}

static inline ProtobufCBinaryData vkw_binary(struct vkw_bytes bytes)
{
    return (ProtobufCBinaryData){bytes.size, (uint8_t *)bytes.data};
}

static inline ProtobufCBinaryData vkw_binary_hash(const struct vkw_hash *hash)
{
    return vkw_binary(VKW_BYTES(hash, sizeof *hash));
}

/* A copy in the arena. On failure it is empty and arena->failed is set. */
ProtobufCBinaryData vkw_binary_copy(struct vkw_arena *arena, const void *data, size_t size);

/* The message lives in `arena` and does not point into `bytes`. NULL if it is malformed or the
 * arena's limit is reached. A sub-message that was not sent is NULL; a string is never NULL. */
void *vkw_message_unpack(const ProtobufCMessageDescriptor *type, struct vkw_bytes bytes,
                         struct vkw_arena *arena);
/* Appends. */
void vkw_message_pack(const void *message, struct vkw_buffer *out);

/* An initialised message, or NULL. */
void *vkw_message_create(const ProtobufCMessageDescriptor *type, struct vkw_arena *arena);
/* Pointers to `count` initialised messages, for a repeated field, or NULL. */
void *vkw_message_list(const ProtobufCMessageDescriptor *type, size_t count,
                       struct vkw_arena *arena);

/* Appends to a repeated field that only this macro has filled. On failure arena->failed is set.
 *     VKW_PUSH(arena, reply, missing, vkw_binary_hash(&name)); */
#define VKW_PUSH(arena, message, field, value)                                                     \
    do {                                                                                           \
        void *grown_ = vkw_message_grow(arena, (message)->field, (message)->n_##field,             \
                                        sizeof(__typeof__(*(message)->field)));                    \
        if (grown_) {                                                                              \
            (message)->field = grown_;                                                             \
            (message)->field[(message)->n_##field++] = (value);                                    \
        }                                                                                          \
    } while (0)
void *vkw_message_grow(struct vkw_arena *arena, void *items, size_t count, size_t size);

#endif
