#include "daemon/store/object_cache.h"

#define COUNT_MAX 8192
#define BYTES_MAX VKW_MIB

struct place {
    uint32_t offset;
    uint32_t size;
};

void object_cache_init(struct object_cache *object_cache)
{
    *object_cache = (struct object_cache){PTHREAD_MUTEX_INITIALIZER,
                                          .places = VKW_MAP(struct vkw_hash, struct place)};
}

void object_cache_finish(struct object_cache *object_cache)
{
    vkw_map_finish(&object_cache->places);
    vkw_buffer_finish(&object_cache->bytes);
}

bool object_cache_find(struct object_cache *object_cache, uint64_t epoch,
                       const struct vkw_hash *name, struct vkw_buffer *out)
{
    pthread_mutex_lock(&object_cache->mutex);
    const struct place *place =
        epoch == object_cache->epoch ? vkw_map_get(&object_cache->places, name) : NULL;
    if (place)
        vkw_buffer_append(out, object_cache->bytes.data + place->offset, place->size);
    pthread_mutex_unlock(&object_cache->mutex);
    return place;
}

void object_cache_keep(struct object_cache *object_cache, uint64_t epoch,
                       const struct vkw_hash *name, struct vkw_bytes bytes)
{
    if (bytes.size > BYTES_MAX / 16)
        return;
    pthread_mutex_lock(&object_cache->mutex);
    if (epoch != object_cache->epoch || object_cache->places.count == COUNT_MAX ||
        object_cache->bytes.failed || object_cache->bytes.size + bytes.size > BYTES_MAX)
        object_cache_finish(object_cache);
    object_cache->epoch = epoch;
    size_t offset = object_cache->bytes.size;
    vkw_buffer_append(&object_cache->bytes, bytes.data, bytes.size);
    struct place *place =
        object_cache->bytes.failed ? NULL : vkw_map_put(&object_cache->places, name, NULL);
    if (place)
        *place = (struct place){(uint32_t)offset, (uint32_t)bytes.size};
    pthread_mutex_unlock(&object_cache->mutex);
}
