/* Linear probing. `slots` holds `capacity` pairs of key and value, then as many in-use bytes. */
#include "lib/util/map.h"

#include <stdlib.h>

#include "lib/util/hash.h"

static size_t padded(size_t size)
{
    return (size + 7) & ~(size_t)7;
}

static size_t stride(const struct vkw_map *map)
{
    return padded(map->key_size) + padded(map->value_size);
}

static uint8_t *key_at(const struct vkw_map *map, size_t slot)
{
    return map->slots + slot * stride(map);
}

static uint8_t *value_at(const struct vkw_map *map, size_t slot)
{
    return key_at(map, slot) + padded(map->key_size);
}

static uint8_t *in_use(const struct vkw_map *map)
{
    return key_at(map, map->capacity);
}

/* Seeded by the table's address, so that a peer cannot choose keys that collide. */
static size_t home(const struct vkw_map *map, const void *key)
{
    return (size_t)vkw_checksum(key, map->key_size, (uintptr_t)map->slots) & (map->capacity - 1);
}

static size_t probe(const struct vkw_map *map, const void *key)
{
    size_t slot = home(map, key);
    while (in_use(map)[slot] && memcmp(key_at(map, slot), key, map->key_size) != 0)
        slot = (slot + 1) & (map->capacity - 1);
    return slot;
}

static bool grow(struct vkw_map *map)
{
    struct vkw_map grown = *map;
    grown.capacity = map->capacity ? 2 * map->capacity : 16;
    grown.slots = calloc(grown.capacity, stride(map) + 1);
    if (!grown.slots)
        return false;
    for (size_t from = 0; from < map->capacity; from++) {
        if (!in_use(map)[from])
            continue;
        size_t to = probe(&grown, key_at(map, from));
        memcpy(key_at(&grown, to), key_at(map, from), stride(map));
        in_use(&grown)[to] = 1;
    }
    uint8_t *old = map->slots;
    map->slots = grown.slots;
    map->capacity = grown.capacity;
    free(old);
    return true;
}

void vkw_map_finish(struct vkw_map *map)
{
    free(map->slots);
    *map = (struct vkw_map){.key_size = map->key_size, .value_size = map->value_size};
}

void *vkw_map_get(const struct vkw_map *map, const void *key)
{
    if (!map->count)
        return NULL;
    size_t slot = probe(map, key);
    return in_use(map)[slot] ? value_at(map, slot) : NULL;
}

void *vkw_map_put(struct vkw_map *map, const void *key, bool *added)
{
    void *value = vkw_map_get(map, key);
    if (added)
        *added = !value;
    if (value)
        return value;
    if (5 * (map->count + 1) > 4 * map->capacity && !grow(map))
        return NULL;
    size_t slot = probe(map, key);
    memset(key_at(map, slot), 0, stride(map));
    memcpy(key_at(map, slot), key, map->key_size);
    in_use(map)[slot] = 1;
    map->count++;
    return value_at(map, slot);
}

bool vkw_map_remove(struct vkw_map *map, const void *key)
{
    if (!vkw_map_get(map, key))
        return false;
    size_t mask = map->capacity - 1;
    size_t hole = probe(map, key);
    /* Pull back each follower whose probe passed through the hole. */
    for (size_t slot = (hole + 1) & mask; in_use(map)[slot]; slot = (slot + 1) & mask) {
        if (((slot - home(map, key_at(map, slot))) & mask) >= ((slot - hole) & mask)) {
            memcpy(key_at(map, hole), key_at(map, slot), stride(map));
            hole = slot;
        }
    }
    in_use(map)[hole] = 0;
    map->count--;
    return true;
}

const void *vkw_map_key(const struct vkw_map *map, const void *value)
{
    return (const uint8_t *)value - padded(map->key_size);
}

void *vkw_map_next(const struct vkw_map *map, const void *value)
{
    size_t slot = 0;
    if (value)
        slot = (size_t)((const uint8_t *)vkw_map_key(map, value) - map->slots) / stride(map) + 1;
    for (; slot < map->capacity; slot++)
        if (in_use(map)[slot])
            return value_at(map, slot);
    return NULL;
}
