/* Many allocations with one lifetime. Not thread-safe. */
#ifndef VKW_UTIL_ARENA_H
#define VKW_UTIL_ARENA_H

#include "lib/util/buffer.h"

/* Starts as {0}, or with a `limit` in bytes past which allocations fail. */
struct vkw_arena {
    struct vkw_arena_block *blocks;
    size_t used;
    size_t limit;
    bool failed; /* some allocation failed */
};

void vkw_arena_finish(struct vkw_arena *arena);
/* Frees every allocation, and keeps one small block for the next ones. */
void vkw_arena_clear(struct vkw_arena *arena);

/* These return NULL only on failure, even for a size of 0. Memory is aligned for any type. */
void *vkw_arena_take(struct vkw_arena *arena, size_t size); /* not zeroed */
void *vkw_arena_array(struct vkw_arena *arena, size_t count, size_t size);
void *vkw_arena_copy(struct vkw_arena *arena, const void *data, size_t size);
char *vkw_arena_string(struct vkw_arena *arena, struct vkw_bytes text);

#define VKW_ARENA_NEW(arena, type, count) ((type *)vkw_arena_array(arena, count, sizeof(type)))

#endif
