/* Puts hits into the program's own pipeline cache, so that what it saves is complete.
 *
 * A hit only notes its blob, which is merged in when the program reads the cache. The merge is from
 * a new copy, as RADV 22 empties its source. Nothing else may use the destination of a merge, while
 * a program may compile with its cache on many threads. So blobs that find it busy stay due until
 * the next read, and nobody waits for a compile. */
#include "client/layer/layer.h"

/* A blob holds many pipelines, and cannot be taken apart. A program with a cache for each pipeline
 * must not get a copy in every one. */
#define COPIES_MAX 4

struct due_blob {
    struct vkw_hash recipe;
    size_t rank;
};

struct program_cache {
    unsigned users;
    struct vkw_map noted;    /* a set of struct blob_id */
    struct vkw_buffer due;   /* of struct due_blob */
    VkPipelineCache waiting; /* from caches_add, for the last user to merge */
};

/* Calls that were under way in other threads never leave in a forked child. */
static void forget_users(void *owner)
{
    VKW_MAP_EACH (struct program_cache, cache, &((struct caches *)owner)->by_handle)
        cache->users = 0;
}

void caches_init(struct caches *caches)
{
    caches->by_handle = VKW_MAP(VkPipelineCache, struct program_cache);
    caches->copies = VKW_MAP(struct blob_id, unsigned);
    fork_mutex_init(&caches->mutex, forget_users, caches);
}

static void program_cache_finish(struct program_cache *cache)
{
    vkw_map_finish(&cache->noted);
    vkw_buffer_finish(&cache->due);
}

void caches_finish(struct caches *caches)
{
    fork_mutex_finish(&caches->mutex);
    VKW_MAP_EACH (struct program_cache, cache, &caches->by_handle)
        program_cache_finish(cache);
    vkw_map_finish(&caches->by_handle);
    vkw_map_finish(&caches->copies);
}

/* With the lock. NULL when out of memory. */
static struct program_cache *entry_for(struct caches *caches, VkPipelineCache handle)
{
    bool added;
    struct program_cache *cache = vkw_map_put(&caches->by_handle, &handle, &added);
    if (cache && added)
        cache->noted = VKW_SET(struct blob_id);
    return cache;
}

void caches_enter(struct layer_device *device, VkPipelineCache handle)
{
    if (!handle)
        return;
    fork_mutex_lock(&device->caches.mutex);
    struct program_cache *cache = entry_for(&device->caches, handle);
    if (cache)
        cache->users++;
    fork_mutex_unlock(&device->caches.mutex);
}

/* With the lock. */
static void merge_and_destroy(const struct layer_device *device, VkPipelineCache to,
                              VkPipelineCache from)
{
    VkDevice handle = device->device_cache.driver.device;
    if (to)
        device->next.MergePipelineCaches(handle, to, 1, &from);
    device->next.DestroyPipelineCache(handle, from, NULL);
}

void caches_add(struct layer_device *device, VkPipelineCache handle, VkPipelineCache from)
{
    fork_mutex_lock(&device->caches.mutex);
    struct program_cache *cache = vkw_map_get(&device->caches.by_handle, &handle);
    if (!cache || !cache->users)
        merge_and_destroy(device, handle, from);
    else if (cache->waiting)
        merge_and_destroy(device, cache->waiting, from);
    else
        cache->waiting = from;
    fork_mutex_unlock(&device->caches.mutex);
}

void caches_leave(struct layer_device *device, VkPipelineCache handle)
{
    if (!handle)
        return;
    fork_mutex_lock(&device->caches.mutex);
    struct program_cache *cache = vkw_map_get(&device->caches.by_handle, &handle);
    if (cache && cache->users && --cache->users == 0 && cache->waiting) {
        merge_and_destroy(device, handle, cache->waiting);
        cache->waiting = VK_NULL_HANDLE;
    }
    fork_mutex_unlock(&device->caches.mutex);
}

void caches_note_hit(struct layer_device *device, VkPipelineCache handle, const struct attempt *hit)
{
    fork_mutex_lock(&device->caches.mutex);
    struct program_cache *cache = entry_for(&device->caches, handle);
    bool added = false;
    if (cache && vkw_map_put(&cache->noted, &hit->blob, &added) && added)
        vkw_buffer_append(&cache->due, &(struct due_blob){hit->recipe, hit->rank},
                          sizeof(struct due_blob));
    fork_mutex_unlock(&device->caches.mutex);
}

static bool take_due(struct caches *caches, VkPipelineCache handle, struct due_blob *due)
{
    fork_mutex_lock(&caches->mutex);
    struct program_cache *cache = vkw_map_get(&caches->by_handle, &handle);
    bool any = cache && !cache->users && cache->due.size;
    if (any) {
        cache->due.size -= sizeof *due;
        memcpy(due, cache->due.data + cache->due.size, sizeof *due);
    }
    fork_mutex_unlock(&caches->mutex);
    return any;
}

static bool take_copy(struct caches *caches, const struct blob_id *id)
{
    fork_mutex_lock(&caches->mutex);
    unsigned *copies = vkw_map_put(&caches->copies, id, NULL);
    bool allowed = copies && *copies < COPIES_MAX;
    if (allowed)
        ++*copies;
    fork_mutex_unlock(&caches->mutex);
    return allowed;
}

static void merge(struct layer_device *device, VkPipelineCache to, VkPipelineCache from,
                  const struct due_blob *due)
{
    fork_mutex_lock(&device->caches.mutex);
    struct program_cache *cache = vkw_map_get(&device->caches.by_handle, &to);
    if (cache && cache->users)
        vkw_buffer_append(&cache->due, due, sizeof *due);
    else
        device->next.MergePipelineCaches(device->device_cache.driver.device, to, 1, &from);
    fork_mutex_unlock(&device->caches.mutex);
}

static void catch_up(struct layer_device *device, VkPipelineCache handle)
{
    struct device_cache *device_cache = &device->device_cache;
    const struct driver *driver = &device_cache->driver;
    VKW_AUTO(vkw_blob_reader) reader = {0};
    for (struct due_blob due; take_due(&device->caches, handle, &due);) {
        struct blob_candidate found =
            pack_cache_find_blob(recorder_pack_cache(device_cache->recorder), &due.recipe,
                                 device_cache->variant, due.rank, &reader);
        VkPipelineCache copy = vkw_target_owns(&device_cache->target, found.blob) &&
                                       take_copy(&device->caches, &found.id)
                                   ? driver_create_cache(driver, found.blob)
                                   : VK_NULL_HANDLE;
        if (copy) {
            merge(device, handle, copy, &due);
            driver->destroy_cache(driver->device, copy, NULL);
        }
    }
}

VKAPI_ATTR VkResult VKAPI_CALL hook_GetPipelineCacheData(VkDevice handle, VkPipelineCache cache,
                                                         size_t *size, void *data)
{
    struct layer_device *device = dispatch_find(handle);
    catch_up(device, cache);
    caches_enter(device, cache);
    VkResult result = device->next.GetPipelineCacheData(handle, cache, size, data);
    caches_leave(device, cache);
    return result;
}

VKAPI_ATTR VkResult VKAPI_CALL hook_MergePipelineCaches(VkDevice handle, VkPipelineCache to,
                                                        uint32_t count, const VkPipelineCache *from)
{
    struct layer_device *device = dispatch_find(handle);
    caches_enter(device, to);
    for (uint32_t i = 0; i < count; i++) {
        catch_up(device, from[i]);
        caches_enter(device, from[i]);
    }
    VkResult result = device->next.MergePipelineCaches(handle, to, count, from);
    for (uint32_t i = 0; i < count; i++)
        caches_leave(device, from[i]);
    caches_leave(device, to);
    return result;
}

VKAPI_ATTR void VKAPI_CALL hook_DestroyPipelineCache(VkDevice handle, VkPipelineCache cache,
                                                     const VkAllocationCallbacks *allocator)
{
    struct layer_device *device = dispatch_find(handle);
    fork_mutex_lock(&device->caches.mutex);
    struct program_cache *entry = vkw_map_get(&device->caches.by_handle, &cache);
    if (entry && entry->waiting)
        merge_and_destroy(device, VK_NULL_HANDLE, entry->waiting);
    if (entry)
        program_cache_finish(entry);
    vkw_map_remove(&device->caches.by_handle, &cache);
    fork_mutex_unlock(&device->caches.mutex);
    device->next.DestroyPipelineCache(handle, cache, allocator);
}
