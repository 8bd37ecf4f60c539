#include "lib/util/arena.h"

#include <stdalign.h>
#include <stdlib.h>

#define BLOCK_SIZE (16 * VKW_KIB)
#define ALIGNMENT alignof(max_align_t)

struct vkw_arena_block {
    struct vkw_arena_block *next;
    size_t used;
    size_t capacity;
    alignas(max_align_t) uint8_t data[];
};

static void release(struct vkw_arena *arena, bool keep_one)
{
    struct vkw_arena_block *block = arena->blocks;
    *arena = (struct vkw_arena){.limit = arena->limit};
    while (block) {
        struct vkw_arena_block *next = block->next;
        if (keep_one && !arena->blocks && block->capacity == BLOCK_SIZE) {
            block->next = NULL;
            block->used = 0;
            arena->blocks = block;
        } else {
            free(block);
        }
        block = next;
    }
}

void vkw_arena_finish(struct vkw_arena *arena)
{
    release(arena, false);
}

void vkw_arena_clear(struct vkw_arena *arena)
{
    release(arena, true);
}

static void *fail(struct vkw_arena *arena)
{
    arena->failed = true;
    return NULL;
}

void *vkw_arena_take(struct vkw_arena *arena, size_t size)
{
    if (size > SIZE_MAX / 2 || (arena->limit && arena->used + size > arena->limit))
        return fail(arena);
    size = (size + ALIGNMENT - 1) & ~(ALIGNMENT - 1);

    struct vkw_arena_block *block = arena->blocks;
    if (!block || size > block->capacity - block->used) {
        bool large = size > BLOCK_SIZE / 4;
        size_t capacity = large ? size : BLOCK_SIZE;
        block = malloc(sizeof *block + capacity);
        if (!block)
            return fail(arena);
        /* A large block goes second, so that the first one's room is still used. */
        struct vkw_arena_block **link =
            large && arena->blocks ? &arena->blocks->next : &arena->blocks;
        *block = (struct vkw_arena_block){.next = *link, .capacity = capacity};
        *link = block;
    }
    block->used += size;
    arena->used += size;
    return block->data + block->used - size;
}

void *vkw_arena_array(struct vkw_arena *arena, size_t count, size_t size)
{
    size_t total;
    if (__builtin_mul_overflow(count, size, &total))
        return fail(arena);
    void *memory = vkw_arena_take(arena, total);
    return memory ? memset(memory, 0, total) : NULL;
}

void *vkw_arena_copy(struct vkw_arena *arena, const void *data, size_t size)
{
    void *memory = vkw_arena_take(arena, size);
    return memory && size ? memcpy(memory, data, size) : memory;
}

char *vkw_arena_string(struct vkw_arena *arena, struct vkw_bytes text)
{
    char *copy = vkw_arena_array(arena, text.size + 1, 1);
    return copy && text.size ? memcpy(copy, text.data, text.size) : copy;
}
