#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client/core/app_name.h"
#include "client/core/create_info.h"
#include "client/layer/layer.h"
#include "lib/recipe/physical.h"
#include "lib/util/log.h"

static struct run_stats *stats;

/* The seal means that nobody can cut the file short, which would raise SIGBUS. */
static void map_file(const char *path)
{
    struct stat status;
    if (stat(path, &status) != 0 || !S_ISREG(status.st_mode) ||
        status.st_size < (off_t)RUN_STATS_SIZE_MIN)
        return;
    int fd = open(path, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return;
    int seals = fcntl(fd, F_GET_SEALS);
    char magic[sizeof stats->magic];
    if (seals >= 0 && (seals & F_SEAL_SHRINK) && vkw_read_at(fd, magic, sizeof magic, 0) &&
        memcmp(magic, RUN_STATS_MAGIC, sizeof magic) == 0) {
        void *mapped = mmap(NULL, sizeof *stats, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        stats = mapped == MAP_FAILED ? NULL : mapped;
    }
    close(fd);
}

static void map_run_stats(void)
{
    const char *path = secure_getenv(RUN_STATS_VARIABLE);
    const char *number = path ? strrchr(path, '/') : NULL;
    if (number)
        map_file(path);
    if (number && !stats)
        map_file(vkw_path("/proc/self/fd%s", number).text);
}

static enum vkw_code start_device_cache(struct layer_device *device,
                                        const struct instance *instance, VkPhysicalDevice physical,
                                        const VkDeviceCreateInfo *info, struct vkw_error *err)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, map_run_stats);
    if (!secure_getenv(RUN_STATS_VARIABLE) && app_is_part_of_desktop())
        return vkw_fail(err, VKW_UNSUPPORTED, "%s is no game; VKWARM_APP would include it",
                        app_executable());
    if (!instance->properties)
        return vkw_fail(err, VKW_UNSUPPORTED, "the instance cannot tell which driver it has");
    struct vkw_target target;
    VKW_TRY(vkw_target_query(physical, instance->properties, instance->enumerate_extensions,
                             &target, err));
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile profile = instance->profile;
    vkw_profile_set_device(&profile, info, &arena);
    if (arena.failed)
        return vkw_fail_memory(err);
    struct vkw_text app = app_name(profile.application);
    vkw_log(VKW_LOG_DEBUG, "app %s on %s, target %.12s", app.text, target.device_name,
            vkw_hash_hex(&target.name).text);
    if (stats && stats->devices++ == 0)
        vkw_text_copy(stats->app, sizeof stats->app, app.text);
    return device_cache_init(
        &device->device_cache,
        &(struct vkw_client_options){.app = app.text, .target = &target, .makes_blobs = true},
        profile, blob_cache_budget(), stats, err);
}

static bool offers(const struct instance *instance, VkPhysicalDevice physical, const char *name,
                   struct vkw_arena *arena)
{
    uint32_t count = 0;
    instance->enumerate_extensions(physical, NULL, &count, NULL);
    VkExtensionProperties *extensions = VKW_ARENA_NEW(arena, VkExtensionProperties, count);
    if (!extensions || instance->enumerate_extensions(physical, NULL, &count, extensions) < 0)
        return false;
    while (count && strcmp(extensions[count - 1].extensionName, name) != 0)
        count--;
    return count;
}

static bool enable_feature(const void **chain, struct vkw_arena *arena)
{
    /* The feature has two homes, and a chain may hold only one of them. */
    static const struct {
        VkStructureType stype;
        size_t offset;
    } homes[] = {
#define HOME(stype, type) {stype, offsetof(type, pipelineCreationCacheControl)}
        HOME(VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PIPELINE_CREATION_CACHE_CONTROL_FEATURES,
             VkPhysicalDevicePipelineCreationCacheControlFeatures),
        HOME(VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_VULKAN_1_3_FEATURES,
             VkPhysicalDeviceVulkan13Features),
    };
    for (size_t i = 0; i < VKW_COUNT(homes); i++) {
        const uint8_t *given = vkw_chain_find(*chain, homes[i].stype);
        if (!given)
            continue;
        if (vkw_load32(given + homes[i].offset))
            return true;
        uint8_t *copy = chain_edit(chain, homes[i].stype, arena);
        return copy && memcpy(copy + homes[i].offset, &(VkBool32){VK_TRUE}, sizeof(VkBool32));
    }
    const VkPhysicalDevicePipelineCreationCacheControlFeatures added = {homes[0].stype,
                                                                        (void *)*chain, VK_TRUE};
    *chain = vkw_arena_copy(arena, &added, sizeof added);
    return *chain;
}

/* pipelineCreationCacheControl lets the layer forbid the driver to compile. It changes no code, so
 * it is no part of the profile. Every device with the extension or Vulkan 1.3 has the feature. */
static bool enable_cache_control(const struct instance *instance, VkPhysicalDevice physical,
                                 VkDeviceCreateInfo *info, struct vkw_arena *arena)
{
    const char *extension = VK_EXT_PIPELINE_CREATION_CACHE_CONTROL_EXTENSION_NAME;
    VkPhysicalDeviceProperties2 properties = {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PROPERTIES_2};
    instance->properties(physical, &properties);
    bool core = VKW_MIN(instance->profile.api_version, properties.properties.apiVersion) >=
                VK_API_VERSION_1_3;
    VkDeviceCreateInfo changed = *info;
    if (!core && !(offers(instance, physical, extension, arena) &&
                   extensions_add(&changed.enabledExtensionCount, &changed.ppEnabledExtensionNames,
                                  extension, arena)))
        return false;
    if (!enable_feature(&changed.pNext, arena))
        return false;
    *info = changed;
    return true;
}

static bool enables_identifiers(const VkDeviceCreateInfo *info)
{
    const VkPhysicalDeviceShaderModuleIdentifierFeaturesEXT *features = vkw_chain_find(
        info->pNext, VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_SHADER_MODULE_IDENTIFIER_FEATURES_EXT);
    return features && features->shaderModuleIdentifier;
}

VKAPI_ATTR VkResult VKAPI_CALL hook_CreateDevice(VkPhysicalDevice physical,
                                                 const VkDeviceCreateInfo *given,
                                                 const VkAllocationCallbacks *allocator,
                                                 VkDevice *handle)
{
    const struct instance *instance = dispatch_find(physical);
    VkLayerDeviceCreateInfo *link =
        dispatch_link(given->pNext, VK_STRUCTURE_TYPE_LOADER_DEVICE_CREATE_INFO);
    if (!instance || !link)
        return VK_ERROR_INITIALIZATION_FAILED;
    struct layer_device *device = calloc(1, sizeof *device);
    if (!device)
        return VK_ERROR_OUT_OF_HOST_MEMORY;
    PFN_vkCreateDevice create = (PFN_vkCreateDevice)link->u.pLayerInfo->pfnNextGetInstanceProcAddr(
        instance->handle, "vkCreateDevice");
    PFN_vkGetDeviceProcAddr get = link->u.pLayerInfo->pfnNextGetDeviceProcAddr;
    VkLayerDeviceLink *below = link->u.pLayerInfo = link->u.pLayerInfo->pNext;

    /* The packs arrive while the driver makes the device. */
    struct vkw_error error;
    device->helped = start_device_cache(device, instance, physical, given, &error) == VKW_OK;
    if (!device->helped)
        vkw_log(VKW_LOG_DEBUG, "this device is left alone: %s", error.message);
    /* A program's allocator may be called only on its own threads, within its own calls. */
    bool loads_ahead = device->helped && !allocator && !instance->has_allocator;
    if (loads_ahead)
        recorder_want_order(device->device_cache.recorder);
    VKW_AUTO(vkw_arena) arena = {0};
    VkDeviceCreateInfo info = *given;
    bool can_refuse = device->helped && enable_cache_control(instance, physical, &info, &arena);
    VkDevice loaders_own = *handle;
    VkResult result = create(physical, &info, allocator, handle);
    if (result != VK_SUCCESS && (info.pNext != given->pNext ||
                                 info.enabledExtensionCount != given->enabledExtensionCount)) {
        vkw_log(VKW_LOG_DEBUG, "vkCreateDevice gave %d; repeating it without changes", result);
        /* The layers below have advanced the link, and the loader keeps its state in the handle. */
        link->u.pLayerInfo = below;
        *handle = loaders_own;
        can_refuse = false;
        result = create(physical, given, allocator, handle);
    }
    if (result != VK_SUCCESS) {
        if (device->helped)
            device_cache_finish(&device->device_cache);
        free(device);
        return result;
    }

    device->entry.is_device = true;
    device->get_address = get;
    device->destroy = (PFN_vkDestroyDevice)get(*handle, "vkDestroyDevice");
    if (device->helped) {
#define LOAD_NEXT(name) device->next.name = (PFN_vk##name)get(*handle, "vk" #name);
        DEVICE_HOOKS(LOAD_NEXT)
        device->get_deferred_result =
            (PFN_vkGetDeferredOperationResultKHR)get(*handle, "vkGetDeferredOperationResultKHR");
        driver_load(&device->device_cache.driver, *handle, get);
        device->device_cache.driver.can_refuse = can_refuse;
        caches_init(&device->caches);
        capture_init(device, enables_identifiers(given), loads_ahead);
        recorder_await_fleets(device->device_cache.recorder);
    }
    dispatch_add(&device->entry, *handle);
    if (loads_ahead)
        load_ahead_start(device);
    return VK_SUCCESS;
}

VKAPI_ATTR void VKAPI_CALL hook_DestroyDevice(VkDevice handle,
                                              const VkAllocationCallbacks *allocator)
{
    struct layer_device *device = dispatch_find(handle);
    if (!device)
        return;
    dispatch_remove(&device->entry);
    if (device->helped) {
        load_ahead_stop(device);
        capture_groups_finish(&device->capture);
        device_cache_finish(&device->device_cache);
        caches_finish(&device->caches);
    }
    device->destroy(handle, allocator);
    free(device);
}
