/* The implicit layer. Hooks call down the chain with the program's own arguments, except where
 * instance.c, device.c and pipelines.c say otherwise. */
#ifndef VKW_CLIENT_LAYER_LAYER_H
#define VKW_CLIENT_LAYER_LAYER_H

#include "client/layer/capture_groups.h"

#include <vulkan/vk_layer.h>

/* Shader objects are only counted, which takes no knowledge of their structs. */
#ifndef VK_EXT_shader_object
typedef struct VkShaderCreateInfoEXT VkShaderCreateInfoEXT;
VK_DEFINE_NON_DISPATCHABLE_HANDLE(VkShaderEXT)
typedef VkResult(VKAPI_PTR *PFN_vkCreateShadersEXT)(VkDevice, uint32_t,
                                                    const VkShaderCreateInfoEXT *,
                                                    const VkAllocationCallbacks *, VkShaderEXT *);
#endif

/* The device functions that have a hook: HOOK(name) is vkname, and its hook is hook_name. An alias
 * has its own, because a device may have only one of the two names. */
#define DEVICE_HOOKS(HOOK)                                                                         \
    HOOK(CreateShaderModule)                                                                       \
    HOOK(DestroyShaderModule)                                                                      \
    HOOK(GetShaderModuleCreateInfoIdentifierEXT)                                                   \
    HOOK(CreateSamplerYcbcrConversion)                                                             \
    HOOK(CreateSamplerYcbcrConversionKHR)                                                          \
    HOOK(DestroySamplerYcbcrConversion)                                                            \
    HOOK(DestroySamplerYcbcrConversionKHR)                                                         \
    HOOK(CreateSampler)                                                                            \
    HOOK(DestroySampler)                                                                           \
    HOOK(CreateDescriptorSetLayout)                                                                \
    HOOK(DestroyDescriptorSetLayout)                                                               \
    HOOK(CreatePipelineLayout)                                                                     \
    HOOK(DestroyPipelineLayout)                                                                    \
    HOOK(CreateRenderPass)                                                                         \
    HOOK(CreateRenderPass2)                                                                        \
    HOOK(CreateRenderPass2KHR)                                                                     \
    HOOK(DestroyRenderPass)                                                                        \
    HOOK(CreateGraphicsPipelines)                                                                  \
    HOOK(CreateComputePipelines)                                                                   \
    HOOK(CreateRayTracingPipelinesKHR)                                                             \
    HOOK(CreateRayTracingPipelinesNV)                                                              \
    HOOK(CreateShadersEXT)                                                                         \
    HOOK(DestroyPipeline)                                                                          \
    HOOK(GetPipelineCacheData)                                                                     \
    HOOK(MergePipelineCaches)                                                                      \
    HOOK(DestroyPipelineCache)

#define DECLARE_HOOK(name) __typeof__(*(PFN_vk##name)NULL) hook_##name;
DEVICE_HOOKS(DECLARE_HOOK)
DECLARE_HOOK(CreateInstance)
DECLARE_HOOK(DestroyInstance)
DECLARE_HOOK(CreateDevice)
DECLARE_HOOK(DestroyDevice)

/* What an instance and a device start with. */
struct dispatched {
    struct dispatched *next;
    const void *key; /* the loader's table, which an instance shares with its physical devices */
    bool is_device;
};

struct instance {
    struct dispatched entry;
    VkInstance handle;
    PFN_vkGetInstanceProcAddr get_address;
    PFN_vkDestroyInstance destroy;
    PFN_vkGetPhysicalDeviceProperties2 properties; /* NULL if it cannot be helped */
    PFN_vkEnumerateDeviceExtensionProperties enumerate_extensions;
    struct vkw_profile profile; /* the application's part */
    struct vkw_arena memory;
    bool has_allocator;
};

/* The program's own pipeline caches. */
struct caches {
    struct fork_mutex mutex;
    struct vkw_map by_handle;
    struct vkw_map copies; /* for each blob, how many of them it has gone into */
};

struct load_ahead {
    pthread_t thread;
    pid_t process; /* that has the thread, or 0 */
    atomic_bool stopping;
};

struct layer_device {
    struct dispatched entry;
    PFN_vkGetDeviceProcAddr get_address;
    PFN_vkDestroyDevice destroy;
    PFN_vkGetDeferredOperationResultKHR get_deferred_result;
    bool helped; /* if false, it has no hooks and nothing below is set up */
    struct {
#define DECLARE_NEXT(name) PFN_vk##name name;
        DEVICE_HOOKS(DECLARE_NEXT)
    } next;
    struct device_cache device_cache;
    struct caches caches;
    struct capture_groups capture;
    PFN_vkGetShaderModuleIdentifierEXT get_identifier; /* NULL unless the program has the feature */
    struct load_ahead load_ahead;
};

/* dispatch.c */

void dispatch_add(struct dispatched *entry, const void *handle);
void dispatch_remove(struct dispatched *entry);
/* A struct instance or struct layer_device. NULL if the handle is null or was not made by the
 * layer. */
void *dispatch_find(const void *handle);
/* The loader's struct with the next link of the chain, which the caller must advance. */
void *dispatch_link(const void *chain, VkStructureType stype);

/* instance.c */

/* Adds a name to a list of extensions that lacks it. False when out of memory. */
bool extensions_add(uint32_t *count, const char *const **names, const char *name,
                    struct vkw_arena *arena);

/* capture.c */

/* A call for the driver, with the pipelines that no blob served. */
struct capture_call {
    struct layer_device *device;
    enum vkw_kind kind;
    VkPipelineCache cache;
    uint32_t count;
    const void *infos;
    const VkAllocationCallbacks *allocator;
    VkPipeline *pipelines;
    struct attempt *attempts; /* one for each, with those of hits in between */
};

/* End with capture_groups_finish. */
void capture_init(struct layer_device *device, bool has_identifiers, bool may_use_thread);
/* Makes the call, and sets `captured` in attempts. If false, it is still to be made. */
bool capture_create(const struct capture_call *call, VkResult *result);

/* caches.c */

void caches_init(struct caches *caches);
void caches_finish(struct caches *caches);
/* Bracket every call that hands a cache, which may be null, to the driver. */
void caches_enter(struct layer_device *device, VkPipelineCache handle);
void caches_leave(struct layer_device *device, VkPipelineCache handle);
/* Takes `from`, and merges it into the program's cache, now or once that is free. */
void caches_add(struct layer_device *device, VkPipelineCache handle, VkPipelineCache from);
/* Has the blob of a hit merged into the program's cache before that is next read. */
void caches_note_hit(struct layer_device *device, VkPipelineCache handle,
                     const struct attempt *hit);

/* load_ahead.c */

void load_ahead_start(struct layer_device *device);
/* Waits for the blob that is being loaded. It need not have been started. */
void load_ahead_stop(struct layer_device *device);

#endif
