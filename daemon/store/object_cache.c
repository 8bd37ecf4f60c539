#include "daemon/store/object_cache.h"

#define COUNT_MAX 8192
#define BYTES_MAX VKW_MIB

struct place {
    uint32_t offset;
    uint32_t size;
};

void object_cache_init(struct object_cache *cache)
{
    *cache = (struct object_cache){PTHREAD_MUTEX_INITIALIZER,
                                   .places = VKW_MAP(struct vkw_hash, struct place)};
}

void object_cache_finish(struct object_cache *cache)
{
    vkw_map_finish(&cache->places);
    vkw_buffer_finish(&cache->bytes);
}

bool object_cache_find(struct object_cache *cache, uint64_t epoch, const struct vkw_hash *name,
                       struct vkw_buffer *out)
{
    pthread_mutex_lock(&cache->mutex);
    const struct place *place = epoch == cache->epoch ? vkw_map_get(&cache->places, name) : NULL;
    if (place)
        vkw_buffer_append(out, cache->bytes.data + place->offset, place->size);
    pthread_mutex_unlock(&cache->mutex);
    return place;
}

void object_cache_keep(struct object_cache *cache, uint64_t epoch, const struct vkw_hash *name,
                       struct vkw_bytes bytes)
{
    if (bytes.size > BYTES_MAX / 16)
        return;
    pthread_mutex_lock(&cache->mutex);
    if (epoch != cache->epoch || cache->places.count == COUNT_MAX || cache->bytes.failed ||
        cache->bytes.size + bytes.size > BYTES_MAX)
        object_cache_finish(cache);
    cache->epoch = epoch;
    size_t offset = cache->bytes.size;
    vkw_buffer_append(&cache->bytes, bytes.data, bytes.size);
    struct place *place = cache->bytes.failed ? NULL : vkw_map_put(&cache->places, name, NULL);
    if (place)
        *place = (struct place){(uint32_t)offset, (uint32_t)bytes.size};
    pthread_mutex_unlock(&cache->mutex);
}
