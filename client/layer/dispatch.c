/* The loader's way in, and the layer's instances and devices by handle. */
#include <stdlib.h>

#include "client/layer/layer.h"
#include "lib/util/log.h"

static struct fork_mutex mutex;
static struct dispatched *entries;

__attribute__((constructor)) static void start(void)
{
    fork_mutex_init(&mutex, NULL, NULL);
    vkw_log_add_file();
    const char *debug = secure_getenv("VKWARM_DEBUG");
    if (debug && *debug && strcmp(debug, "0") != 0)
        vkw_log_set_level(VKW_LOG_DEBUG);
}

/* Many programs exit without destroying their device. Other threads may still be using it. */
__attribute__((destructor)) static void hand_over(void)
{
    fork_mutex_lock(&mutex);
    for (struct dispatched *entry = entries; entry; entry = entry->next) {
        if (entry->is_device && ((struct layer_device *)entry)->helped) {
            struct layer_device *device = (struct layer_device *)entry;
            load_ahead_stop(device);
            /* The program's allocator may be gone by now. */
            if (device->capture.may_use_thread)
                capture_groups_stop(&device->capture);
            recorder_hand_over(device->device_cache.recorder);
        }
    }
    fork_mutex_unlock(&mutex);
}

void dispatch_add(struct dispatched *entry, const void *handle)
{
    entry->key = *(const void *const *)handle;
    fork_mutex_lock(&mutex);
    entry->next = entries;
    entries = entry;
    fork_mutex_unlock(&mutex);
}

void dispatch_remove(struct dispatched *entry)
{
    fork_mutex_lock(&mutex);
    struct dispatched **link = &entries;
    while (*link != entry)
        link = &(*link)->next;
    *link = entry->next;
    fork_mutex_unlock(&mutex);
}

void *dispatch_find(const void *handle)
{
    if (!handle)
        return NULL;
    fork_mutex_lock(&mutex);
    struct dispatched *entry = entries;
    while (entry && entry->key != *(const void *const *)handle)
        entry = entry->next;
    fork_mutex_unlock(&mutex);
    return entry;
}

void *dispatch_link(const void *chain, VkStructureType stype)
{
    /* The instance's struct and the device's start alike. */
    VKW_CHAIN_EACH (link, chain)
        if (link->sType == stype &&
            vkw_load32((const uint8_t *)link + offsetof(VkLayerDeviceCreateInfo, function)) ==
                VK_LAYER_LINK_INFO)
            return (void *)link;
    return NULL;
}

#define BLOB_CANDIDATE(hook)                                                                       \
    if (strcmp(name, "vk" #hook) == 0)                                                             \
        return (PFN_vkVoidFunction)hook_##hook;

static PFN_vkVoidFunction find_hook(const char *name)
{
    DEVICE_HOOKS(BLOB_CANDIDATE)
    return NULL;
}

static VKAPI_ATTR PFN_vkVoidFunction VKAPI_CALL hook_GetDeviceProcAddr(VkDevice handle,
                                                                       const char *name)
{
    BLOB_CANDIDATE(GetDeviceProcAddr)
    BLOB_CANDIDATE(DestroyDevice)
    const struct layer_device *device = dispatch_find(handle);
    PFN_vkVoidFunction next = device ? device->get_address(handle, name) : NULL;
    PFN_vkVoidFunction hook = next && device->helped ? find_hook(name) : NULL;
    return hook ? hook : next;
}

static VKAPI_ATTR PFN_vkVoidFunction VKAPI_CALL hook_GetInstanceProcAddr(VkInstance handle,
                                                                         const char *name)
{
    BLOB_CANDIDATE(GetInstanceProcAddr)
    BLOB_CANDIDATE(CreateInstance)
    BLOB_CANDIDATE(DestroyInstance)
    BLOB_CANDIDATE(CreateDevice)
    BLOB_CANDIDATE(GetDeviceProcAddr)
    const struct instance *instance = dispatch_find(handle);
    return instance ? instance->get_address(handle, name) : NULL;
}

__attribute__((visibility("default"))) VKAPI_ATTR VkResult VKAPI_CALL
vkNegotiateLoaderLayerInterfaceVersion(VkNegotiateLayerInterface *pVersionStruct)
{
    if (pVersionStruct->loaderLayerInterfaceVersion < 2)
        return VK_ERROR_INITIALIZATION_FAILED;
    pVersionStruct->loaderLayerInterfaceVersion = 2;
    pVersionStruct->pfnGetInstanceProcAddr = hook_GetInstanceProcAddr;
    pVersionStruct->pfnGetDeviceProcAddr = hook_GetDeviceProcAddr;
    pVersionStruct->pfnGetPhysicalDeviceProcAddr = NULL;
    return VK_SUCCESS;
}
