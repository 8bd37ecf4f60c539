/* A thread that loads blobs before the program needs them, in the order of its earlier runs. It
 * goes through that order again whenever the packs change. */
#include <unistd.h>

#include "client/core/thread.h"
#include "client/layer/layer.h"

static void load_in_order(struct layer_device *device, struct vkw_bytes order)
{
    struct device_cache *device_cache = &device->device_cache;
    const struct vkw_hash *recipes = (const void *)order.data;
    VKW_AUTO(vkw_blob_reader) reader = {0};
    for (size_t i = 0; i < order.size / sizeof *recipes && !device->load_ahead.stopping; i++)
        if (!recorder_was_asked_for(device_cache->recorder, &recipes[i]))
            device_cache_load_ahead(device_cache, &recipes[i], &reader);
}

static void *run(void *argument)
{
    struct layer_device *device = argument;
    pthread_setname_np(pthread_self(), "vkwarm-ahead");
    uint64_t seen = 0;
    struct vkw_bytes order;
    while (recorder_await_order(device->device_cache.recorder, &seen, &order))
        load_in_order(device, order);
    return NULL;
}

void load_ahead_start(struct layer_device *device)
{
    if (thread_start(&device->load_ahead.thread, run, device))
        device->load_ahead.process = getpid();
}

void load_ahead_stop(struct layer_device *device)
{
    /* A forked child has no such thread. */
    if (atomic_exchange(&device->load_ahead.stopping, true) ||
        device->load_ahead.process != getpid())
        return;
    blob_cache_stop(&device->device_cache.blobs);
    recorder_end_order(device->device_cache.recorder);
    pthread_join(device->load_ahead.thread, NULL);
}
