/* Layouts, samplers and render passes that were read lately. Thousands of pipelines share a few of
 * them, and they would be most of the database's reads. Thread-safe. */
#ifndef VKW_DAEMON_STORE_OBJECT_CACHE_H
#define VKW_DAEMON_STORE_OBJECT_CACHE_H

#include <pthread.h>

#include "lib/recipe/object.h"

struct object_cache {
    pthread_mutex_t mutex;
    uint64_t epoch;
    struct vkw_map places; /* by name */
    struct vkw_buffer bytes;
};

void object_cache_init(struct object_cache *cache);
void object_cache_finish(struct object_cache *cache);

/* `epoch` is the store's count of removals, from before the database is read. This appends to
 * `out`. */
bool object_cache_find(struct object_cache *cache, uint64_t epoch, const struct vkw_hash *name,
                       struct vkw_buffer *out);
void object_cache_keep(struct object_cache *cache, uint64_t epoch, const struct vkw_hash *name,
                       struct vkw_bytes bytes);

#endif
