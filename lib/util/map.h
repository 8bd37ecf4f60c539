/* A hash table of fixed-size keys and values, stored inline, that survives a failed allocation.
 * Keys are compared as bytes, so they must have no padding. Not thread-safe. */
#ifndef VKW_UTIL_MAP_H
#define VKW_UTIL_MAP_H

#include "lib/util/buffer.h"

struct vkw_map {
    size_t key_size;
    size_t value_size;
    size_t count;
    size_t capacity;
    uint8_t *slots;
};

#define VKW_MAP(key_type, value_type) ((struct vkw_map){sizeof(key_type), sizeof(value_type)})
#define VKW_SET(key_type) ((struct vkw_map){sizeof(key_type), 0})

/* Leaves the map empty and usable. */
void vkw_map_finish(struct vkw_map *map);

/* Values are aligned to 8 bytes, and stay where they are until the next put or remove. */
void *vkw_map_get(const struct vkw_map *map, const void *key);
/* The key's value, zeroed if the key is new. NULL when out of memory. `added` may be NULL. */
void *vkw_map_put(struct vkw_map *map, const void *key, bool *added);
bool vkw_map_remove(struct vkw_map *map, const void *key);

/* The value after `value`, or the first after NULL, in no order. The map must not change. */
void *vkw_map_next(const struct vkw_map *map, const void *value);
const void *vkw_map_key(const struct vkw_map *map, const void *value);

// NOLINTBEGIN(bugprone-macro-parentheses): `type` is a type.
#define VKW_MAP_EACH(type, value, map)                                                             \
    for (type *value = vkw_map_next(map, NULL); value; value = vkw_map_next(map, value))
// NOLINTEND(bugprone-macro-parentheses)

#endif
