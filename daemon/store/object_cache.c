#include "daemon/store/object_cache.h"

#define COUNT_MAX 8192
#define BYTES_MAX VKW_MIB

struct place {
    uint32_t offset;
    uint32_t size;
};

void parts_init(struct parts *parts)
{
    *parts =
        (struct parts){PTHREAD_MUTEX_INITIALIZER, .places = VKW_MAP(struct vkw_hash, struct place)};
}

void parts_finish(struct parts *parts)
{
    vkw_map_finish(&parts->places);
    vkw_buffer_finish(&parts->bytes);
}

bool parts_find(struct parts *parts, uint64_t epoch, const struct vkw_hash *name,
                struct vkw_buffer *out)
{
    pthread_mutex_lock(&parts->mutex);
    const struct place *place = epoch == parts->epoch ? vkw_map_get(&parts->places, name) : NULL;
    if (place)
        vkw_buffer_append(out, parts->bytes.data + place->offset, place->size);
    pthread_mutex_unlock(&parts->mutex);
    return place;
}

void parts_keep(struct parts *parts, uint64_t epoch, const struct vkw_hash *name,
                struct vkw_bytes bytes)
{
    if (bytes.size > BYTES_MAX / 16)
        return;
    pthread_mutex_lock(&parts->mutex);
    if (epoch != parts->epoch || parts->places.count == COUNT_MAX || parts->bytes.failed ||
        parts->bytes.size + bytes.size > BYTES_MAX)
        parts_finish(parts);
    parts->epoch = epoch;
    size_t offset = parts->bytes.size;
    vkw_buffer_append(&parts->bytes, bytes.data, bytes.size);
    struct place *place = parts->bytes.failed ? NULL : vkw_map_put(&parts->places, name, NULL);
    if (place)
        *place = (struct place){(uint32_t)offset, (uint32_t)bytes.size};
    pthread_mutex_unlock(&parts->mutex);
}
