#include "lib/util/buffer.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void vkw_buffer_finish(struct vkw_buffer *buffer)
{
    free(buffer->data);
    *buffer = (struct vkw_buffer){0};
}

void vkw_buffer_clear(struct vkw_buffer *buffer)
{
    buffer->size = 0;
    buffer->failed = false;
}

uint8_t *vkw_buffer_reserve(struct vkw_buffer *buffer, size_t size)
{
    if (buffer->failed)
        return NULL;
    if (buffer->data && size <= buffer->capacity - buffer->size)
        return buffer->data + buffer->size;

    uint8_t *data = NULL;
    size_t capacity = VKW_MAX(buffer->size + size, VKW_MAX(buffer->capacity * 2, 512));
    if (size <= SIZE_MAX / 4 - buffer->size)
        data = realloc(buffer->data, capacity);
    if (!data) {
        buffer->failed = true;
        return NULL;
    }
    buffer->data = data;
    buffer->capacity = capacity;
    return data + buffer->size;
}

void *vkw_buffer_extend(struct vkw_buffer *buffer, size_t size)
{
    uint8_t *room = vkw_buffer_reserve(buffer, size);
    if (room)
        buffer->size += size;
    return room;
}

void vkw_buffer_append(struct vkw_buffer *buffer, const void *data, size_t size)
{
    void *room = vkw_buffer_extend(buffer, size);
    if (room && size)
        memcpy(room, data, size);
}

void vkw_buffer_byte(struct vkw_buffer *buffer, uint8_t byte)
{
    vkw_buffer_append(buffer, &byte, 1);
}

void vkw_buffer_varint(struct vkw_buffer *buffer, uint64_t value)
{
    uint8_t *out = vkw_buffer_reserve(buffer, 10);
    if (!out)
        return;
    for (; value >= 0x80; value >>= 7)
        *out++ = (uint8_t)(value | 0x80);
    *out++ = (uint8_t)value;
    buffer->size = (size_t)(out - buffer->data);
}

void vkw_buffer_sized(struct vkw_buffer *buffer, struct vkw_bytes bytes)
{
    vkw_buffer_varint(buffer, bytes.size);
    vkw_buffer_append(buffer, bytes.data, bytes.size);
}

void vkw_buffer_printf(struct vkw_buffer *buffer, const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    int size = vasprintf(&text, format, arguments);
    va_end(arguments);
    if (size < 0) {
        buffer->failed = true;
        return;
    }
    vkw_buffer_append(buffer, text, (size_t)size + 1);
    if (!buffer->failed)
        buffer->size--;
    free(text);
}

void vkw_buffer_consume(struct vkw_buffer *buffer, size_t size)
{
    buffer->size -= size;
    if (buffer->size && size)
        memmove(buffer->data, buffer->data + size, buffer->size);
}

const uint8_t *vkw_reader_take(struct vkw_reader *reader, size_t size)
{
    if (reader->overrun || !reader->rest.data || size > reader->rest.size) {
        reader->overrun = true;
        return NULL;
    }
    const uint8_t *taken = reader->rest.data;
    reader->rest = VKW_BYTES(taken + size, reader->rest.size - size);
    return taken;
}

uint8_t vkw_reader_byte(struct vkw_reader *reader)
{
    const uint8_t *byte = vkw_reader_take(reader, 1);
    return byte ? *byte : 0;
}

uint64_t vkw_reader_varint(struct vkw_reader *reader)
{
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
        uint8_t byte = vkw_reader_byte(reader);
        if ((shift && !byte) || (shift == 63 && byte > 1))
            break;
        value |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return value;
    }
    reader->overrun = true;
    return 0;
}

struct vkw_bytes vkw_reader_sized(struct vkw_reader *reader)
{
    uint64_t size = vkw_reader_varint(reader);
    const uint8_t *data = vkw_reader_take(reader, (size_t)VKW_MIN(size, SIZE_MAX));
    return VKW_BYTES(data, data ? (size_t)size : 0);
}
