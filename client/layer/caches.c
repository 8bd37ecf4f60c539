/* Puts hits into the program's own pipeline cache.
 *
 * Nothing else may use the destination of a merge, while a program may compile with its cache on
 * many threads. So a hit that finds the cache busy waits in a cache of the layer's, and the last
 * call to leave merges that in. Nobody waits for a compile. */
#include "client/layer/layer.h"

struct busy_cache {
    unsigned users;
    /* A deferred operation may use it outside any call, so it fills only when it is read. */
    bool deferred;
    VkPipelineCache waiting;
};

/* Calls that were under way in other threads never leave in a forked child. */
static void forget_users(void *owner)
{
    VKW_MAP_EACH (struct busy_cache, busy, &((struct caches *)owner)->busy)
        busy->users = 0;
}

void caches_init(struct caches *caches)
{
    caches->busy = VKW_MAP(VkPipelineCache, struct busy_cache);
    fork_mutex_init(&caches->mutex, forget_users, caches);
}

void caches_finish(struct caches *caches)
{
    fork_mutex_finish(&caches->mutex);
    vkw_map_finish(&caches->busy);
}

static void merge(const struct layer_device *device, VkPipelineCache to, VkPipelineCache from)
{
    device->next.MergePipelineCaches(device->device_cache.driver.device, to, 1, &from);
}

static void discard(const struct layer_device *device, struct busy_cache *busy)
{
    device->next.DestroyPipelineCache(device->device_cache.driver.device, busy->waiting, NULL);
    busy->waiting = VK_NULL_HANDLE;
}

static void catch_up(const struct layer_device *device, VkPipelineCache cache,
                     struct busy_cache *busy)
{
    if (!busy->users && busy->waiting) {
        merge(device, cache, busy->waiting);
        discard(device, busy);
    }
}

static void enter(struct layer_device *device, VkPipelineCache cache, bool deferred, bool reads)
{
    if (!cache)
        return;
    fork_mutex_lock(&device->caches.mutex);
    struct busy_cache *busy = vkw_map_put(&device->caches.busy, &cache, NULL);
    if (busy) {
        if (reads)
            catch_up(device, cache, busy);
        busy->users++;
        busy->deferred |= deferred;
    }
    fork_mutex_unlock(&device->caches.mutex);
}

void caches_enter(struct layer_device *device, VkPipelineCache cache, bool deferred)
{
    enter(device, cache, deferred, false);
}

void caches_leave(struct layer_device *device, VkPipelineCache cache)
{
    if (!cache)
        return;
    fork_mutex_lock(&device->caches.mutex);
    struct busy_cache *busy = vkw_map_get(&device->caches.busy, &cache);
    if (busy && busy->users && --busy->users == 0 && !busy->deferred) {
        catch_up(device, cache, busy);
        vkw_map_remove(&device->caches.busy, &cache);
    }
    fork_mutex_unlock(&device->caches.mutex);
}

void caches_fill(struct layer_device *device, VkPipelineCache cache, VkPipelineCache *from)
{
    fork_mutex_lock(&device->caches.mutex);
    struct busy_cache *busy = vkw_map_get(&device->caches.busy, &cache);
    if (busy && !busy->waiting) {
        busy->waiting = *from;
        *from = VK_NULL_HANDLE;
    } else {
        merge(device, busy ? busy->waiting : cache, *from);
    }
    fork_mutex_unlock(&device->caches.mutex);
}

VKAPI_ATTR VkResult VKAPI_CALL hook_GetPipelineCacheData(VkDevice handle, VkPipelineCache cache,
                                                         size_t *size, void *data)
{
    struct layer_device *device = dispatch_find(handle);
    enter(device, cache, false, true);
    VkResult result = device->next.GetPipelineCacheData(handle, cache, size, data);
    caches_leave(device, cache);
    return result;
}

VKAPI_ATTR VkResult VKAPI_CALL hook_MergePipelineCaches(VkDevice handle, VkPipelineCache to,
                                                        uint32_t count, const VkPipelineCache *from)
{
    struct layer_device *device = dispatch_find(handle);
    caches_enter(device, to, false);
    for (uint32_t i = 0; i < count; i++)
        enter(device, from[i], false, true);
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
    struct busy_cache *busy = vkw_map_get(&device->caches.busy, &cache);
    if (busy)
        discard(device, busy);
    vkw_map_remove(&device->caches.busy, &cache);
    fork_mutex_unlock(&device->caches.mutex);
    device->next.DestroyPipelineCache(handle, cache, allocator);
}
