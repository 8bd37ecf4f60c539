/* Layouts, samplers and render passes that were read lately. Thousands of pipelines share a few of
 * them, and they would be most of the database's reads. Thread-safe. */
#ifndef VKW_DAEMON_STORE_OBJECT_CACHE_H
#define VKW_DAEMON_STORE_OBJECT_CACHE_H

#include <pthread.h>

#include "lib/recipe/object.h"

struct parts {
    pthread_mutex_t mutex;
    uint64_t epoch;
    struct vkw_map places; /* by name */
    struct vkw_buffer bytes;
};

void parts_init(struct parts *parts);
void parts_finish(struct parts *parts);

/* `epoch` is the store's count of removals, from before the database is read. This appends to
 * `out`. */
bool parts_find(struct parts *parts, uint64_t epoch, const struct vkw_hash *name,
                struct vkw_buffer *out);
void parts_keep(struct parts *parts, uint64_t epoch, const struct vkw_hash *name,
                struct vkw_bytes bytes);

#endif
