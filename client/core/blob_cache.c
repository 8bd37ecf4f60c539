#include "client/core/blob_cache.h"

#include <stdlib.h>

#include "lib/util/text.h"

#define BUDGET_MIB 32
#define BUDGET_MIB_MAX 2047
/* What a driver spends on a cache beside its data. */
#define CACHE_OVERHEAD VKW_KIB

static size_t weight(const struct blob_id *id)
{
    return id->size + CACHE_OVERHEAD;
}

size_t blob_cache_budget(void)
{
    const char *text = secure_getenv("VKWARM_KEEP_MIB");
    uint64_t mib;
    if (!text || !vkw_parse_number(text, &mib))
        mib = BUDGET_MIB;
    return (size_t)VKW_MIN(mib, BUDGET_MIB_MAX) * VKW_MIB;
}

/* The threads that held blobs are gone. */
static void forget_users(void *owner)
{
    struct blob_cache *cache = owner;
    pthread_cond_init(&cache->changed, NULL);
    struct loaded_blob *blob;
    TAILQ_FOREACH(blob, &cache->by_age, link)
    {
        blob->users = 0;
        blob->loading = false;
    }
}

void blob_cache_init(struct blob_cache *cache, const struct driver *driver, size_t budget)
{
    *cache = (struct blob_cache){.driver = driver,
                                 .changed = PTHREAD_COND_INITIALIZER,
                                 .by_id = VKW_MAP(struct blob_id, struct loaded_blob *),
                                 .budget = budget};
    TAILQ_INIT(&cache->by_age);
    fork_mutex_init(&cache->mutex, forget_users, cache);
}

static void destroy(const struct blob_cache *cache, struct loaded_blob *blob)
{
    if (blob->cache)
        cache->driver->destroy_cache(cache->driver->device, blob->cache, NULL);
    free(blob);
}

void blob_cache_finish(struct blob_cache *cache)
{
    VKW_MAP_EACH (struct loaded_blob *, blob, &cache->by_id)
        destroy(cache, *blob);
    vkw_map_finish(&cache->by_id);
    fork_mutex_finish(&cache->mutex);
    pthread_cond_destroy(&cache->changed);
}

static struct loaded_blob *find(const struct blob_cache *cache, const struct blob_id *id)
{
    struct loaded_blob **found = vkw_map_get(&cache->by_id, id);
    return found ? *found : NULL;
}

static struct loaded_blob *add(struct blob_cache *cache, const struct blob_id *id)
{
    struct loaded_blob *blob = calloc(1, sizeof *blob);
    struct loaded_blob **slot = blob ? vkw_map_put(&cache->by_id, id, NULL) : NULL;
    if (!slot) {
        free(blob);
        return NULL;
    }
    *blob = (struct loaded_blob){.id = *id, .users = 1, .loading = true};
    TAILQ_INSERT_TAIL(&cache->by_age, blob, link);
    cache->bytes += weight(id);
    return *slot = blob;
}

static void end_ahead(struct blob_cache *cache, struct loaded_blob *blob)
{
    if (!blob->ahead)
        return;
    blob->ahead = false;
    cache->bytes_ahead -= weight(&blob->id);
    pthread_cond_broadcast(&cache->changed);
}

struct loaded_blob *blob_cache_hold(struct blob_cache *cache, const struct blob_id *id)
{
    fork_mutex_lock(&cache->mutex);
    struct loaded_blob *blob = find(cache, id);
    if (blob) {
        blob->users++;
        end_ahead(cache, blob);
        TAILQ_REMOVE(&cache->by_age, blob, link);
        TAILQ_INSERT_TAIL(&cache->by_age, blob, link);
        while (blob->loading)
            pthread_cond_wait(&cache->changed, &cache->mutex.mutex);
        /* Whoever had it gave up. */
        if (!blob->cache)
            blob->loading = true;
    } else {
        blob = add(cache, id);
    }
    fork_mutex_unlock(&cache->mutex);
    return blob;
}

struct loaded_blob *blob_cache_hold_ahead(struct blob_cache *cache, const struct blob_id *id)
{
    size_t room = cache->budget / 2;
    if (weight(id) > room)
        return NULL;
    fork_mutex_lock(&cache->mutex);
    while (!cache->stopped && !find(cache, id) && cache->bytes_ahead + weight(id) > room)
        pthread_cond_wait(&cache->changed, &cache->mutex.mutex);
    struct loaded_blob *blob = cache->stopped || find(cache, id) ? NULL : add(cache, id);
    if (blob) {
        blob->ahead = true;
        cache->bytes_ahead += weight(id);
    }
    fork_mutex_unlock(&cache->mutex);
    return blob;
}

bool blob_cache_load(struct blob_cache *cache, struct loaded_blob *blob, struct vkw_bytes bytes)
{
    VkPipelineCache made = bytes.size ? driver_create_cache(cache->driver, bytes) : VK_NULL_HANDLE;
    fork_mutex_lock(&cache->mutex);
    blob->cache = made;
    blob->loading = false;
    pthread_cond_broadcast(&cache->changed);
    fork_mutex_unlock(&cache->mutex);
    return made;
}

static struct loaded_blob *oldest_past_budget(const struct blob_cache *cache)
{
    struct loaded_blob *blob = cache->bytes > cache->budget ? TAILQ_FIRST(&cache->by_age) : NULL;
    while (blob && blob->users)
        blob = TAILQ_NEXT(blob, link);
    return blob;
}

void blob_cache_release(struct blob_cache *cache, struct loaded_blob *blob)
{
    if (!blob)
        return;
    fork_mutex_lock(&cache->mutex);
    struct loaded_blob *going = --blob->users || blob->cache ? oldest_past_budget(cache) : blob;
    for (; going; going = oldest_past_budget(cache)) {
        end_ahead(cache, going);
        TAILQ_REMOVE(&cache->by_age, going, link);
        vkw_map_remove(&cache->by_id, &going->id);
        cache->bytes -= weight(&going->id);
        fork_mutex_unlock(&cache->mutex);
        destroy(cache, going);
        fork_mutex_lock(&cache->mutex);
    }
    fork_mutex_unlock(&cache->mutex);
}

void blob_cache_stop(struct blob_cache *cache)
{
    fork_mutex_lock(&cache->mutex);
    cache->stopped = true;
    pthread_cond_broadcast(&cache->changed);
    fork_mutex_unlock(&cache->mutex);
}
