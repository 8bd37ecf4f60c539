#include "lib/util/message.h"

static void *arena_alloc(void *arena, size_t size)
{
    return vkw_arena_take(arena, size);
}

static void arena_free(void *arena, void *pointer)
{
    (void)arena;
    (void)pointer;
}

ProtobufCBinaryData vkw_binary_copy(struct vkw_arena *arena, const void *data, size_t size)
{
    uint8_t *copy = vkw_arena_copy(arena, data, size);
    return (ProtobufCBinaryData){copy ? size : 0, copy};
}

void *vkw_message_unpack(const ProtobufCMessageDescriptor *type, struct vkw_bytes bytes,
                         struct vkw_arena *arena)
{
    ProtobufCAllocator allocator = {arena_alloc, arena_free, arena};
    return protobuf_c_message_unpack(type, &allocator, bytes.size, bytes.data);
}

void vkw_message_pack(const void *message, struct vkw_buffer *out)
{
    uint8_t *room = vkw_buffer_extend(out, protobuf_c_message_get_packed_size(message));
    if (room)
        protobuf_c_message_pack(message, room);
}

void *vkw_message_create(const ProtobufCMessageDescriptor *type, struct vkw_arena *arena)
{
    void *message = vkw_arena_take(arena, type->sizeof_message);
    if (message)
        protobuf_c_message_init(type, message);
    return message;
}

void *vkw_message_list(const ProtobufCMessageDescriptor *type, size_t count,
                       struct vkw_arena *arena)
{
    void **list = VKW_ARENA_NEW(arena, void *, count);
    for (size_t i = 0; list && i < count; i++) {
        list[i] = vkw_message_create(type, arena);
        if (!list[i])
            return NULL;
    }
    return list;
}

void *vkw_message_grow(struct vkw_arena *arena, void *items, size_t count, size_t size)
{
    /* The capacity is not stored: it is the next power of two. */
    if (count & (count - 1))
        return items;
    void *grown = vkw_arena_array(arena, count ? 2 * count : 1, size);
    return grown && count ? memcpy(grown, items, count * size) : grown;
}
