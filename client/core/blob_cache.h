/* Blobs that the driver has loaded, each as a VkPipelineCache. A driver shares shaders only among
 * the pipelines of one cache, so a blob is loaded once and kept. Past the budget, those that were
 * used longest ago are destroyed, which leaves their pipelines whole. Thread-safe. */
#ifndef VKW_CLIENT_CORE_BLOB_CACHE_H
#define VKW_CLIENT_CORE_BLOB_CACHE_H

#include <sys/queue.h>

#include "client/core/driver.h"
#include "client/core/pack_cache.h"

struct loaded_blob {
    VkPipelineCache cache; /* null until it is loaded */
    struct blob_id id;
    unsigned users;
    bool loading;
    bool ahead; /* no pipeline has needed it yet */
    TAILQ_ENTRY(loaded_blob) link;
};

struct blob_cache {
    const struct driver *driver;
    struct fork_mutex mutex; /* of all below; never held while the driver is called */
    pthread_cond_t changed;
    struct vkw_map by_id;
    TAILQ_HEAD(, loaded_blob) by_age; /* all of them, the next to go first */
    size_t budget;
    size_t bytes;
    size_t bytes_ahead;
    bool stopped;
};

/* $VKWARM_KEEP_MIB, or the default. */
size_t blob_cache_budget(void);
/* With a budget of 0 it holds nothing between calls, and finishing it calls no driver. */
void blob_cache_init(struct blob_cache *cache, const struct driver *driver, size_t budget);
void blob_cache_finish(struct blob_cache *cache);

/* Holds a blob, and waits if another thread is loading it. If it has no `cache` then, the caller
 * must follow with blob_cache_load. NULL when out of memory. */
struct loaded_blob *blob_cache_hold(struct blob_cache *cache, const struct blob_id *id);
/* Holds a blob to be loaded before it is needed. Waits while half of the budget is such blobs. NULL
 * if the cache has it, or was stopped. */
struct loaded_blob *blob_cache_hold_ahead(struct blob_cache *cache, const struct blob_id *id);
/* `bytes` must have been checked. Empty ones give up. Gives whether it now has a `cache`. */
bool blob_cache_load(struct blob_cache *cache, struct loaded_blob *blob, struct vkw_bytes bytes);
/* `blob` may be NULL. */
void blob_cache_release(struct blob_cache *cache, struct loaded_blob *blob);
/* Ends loading ahead. */
void blob_cache_stop(struct blob_cache *cache);

#endif
