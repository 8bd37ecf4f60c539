/* libvkwarm: pipelines from a shared cache, for engines, translation layers and launchers.
 *
 * Every call but vkwarm_close may be made from any thread at any time. No call keeps a pointer that
 * it was given. A call waits for the daemon no longer than the client's timeout, unless it says
 * otherwise, and connects again by itself. A forked child may go on using a client.
 *
 * A struct that starts with `size` may grow: zero it, and set `size` to its sizeof. The others
 * never change. Everything here is in version 0.1. */
#ifndef VKWARM_H
#define VKWARM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <vulkan/vulkan_core.h>

#ifdef __cplusplus
extern "C" {
#endif

#define VKWARM_API __attribute__((visibility("default")))

#define VKWARM_NAME_SIZE 32
#define VKWARM_IDENTIFIER_MAX 32
#define VKWARM_ALIAS_MAX 256

/* Later versions may add failures. */
typedef enum vkwarm_result {
    VKWARM_OK = 0,
    VKWARM_MISS = 1,        /* the daemon does not have it */
    VKWARM_INVALID = 2,     /* a wrong argument */
    VKWARM_UNSUPPORTED = 3, /* the pipeline cannot be cached, or not for this device */
    VKWARM_UNAVAILABLE = 4, /* there is no daemon, or it went away */
    VKWARM_TIMEOUT = 5,
    VKWARM_CANCELLED = 6,
    VKWARM_DENIED = 7,
    VKWARM_NO_MEMORY = 8,
    VKWARM_FAILED = 9,
    VKWARM_RESULT_MAX_ENUM = 0x7fffffff
} vkwarm_result;

/* The library's release, such as "0.1.0". */
VKWARM_API const char *vkwarm_version(void);
/* Why this thread's last failing call failed, for a person. Never NULL. */
VKWARM_API const char *vkwarm_last_error(void);

/* ---- Clients ---- */

typedef struct vkwarm_client vkwarm_client;

typedef struct vkwarm_options {
    size_t size;
    /* 1 to 128 bytes of UTF-8. If NULL: $VKWARM_APP, $SteamAppId, the application's name or the
     * executable's, whichever comes first. */
    const char *app;
    /* A socket's path, or "tcp:HOST:PORT". If NULL: $VKWARM_SOCKET, else the default sockets. */
    const char *address;
    /* The path of a credential, for TCP. If NULL: $VKWARM_CREDENTIAL. */
    const char *credential;
    /* 0 means 5,000. */
    uint32_t timeout_ms;

    /* The GPU and driver that answers are for. If these are null, it is the daemon's default. The
     * instance needs Vulkan 1.1 or VK_KHR_get_physical_device_properties2. */
    PFN_vkGetInstanceProcAddr get_instance_proc_addr;
    VkInstance instance;
    VkPhysicalDevice physical_device;
    const VkApplicationInfo *application_info; /* as the instance was created; may be NULL */

    /* Only the calls under "Pipelines" need these, and with them the four above. Drivers compile
     * differently for different features, so `device_info` must be what created the device. */
    VkDevice device;
    const VkDeviceCreateInfo *device_info;
    /* How many bytes of blobs to keep loaded; 32 MiB suits a game. Pipelines that share shaders
     * then share their memory, and are created much faster. Unless it is 0, the client must be
     * closed before the device is destroyed. */
    size_t keep_bytes;
} vkwarm_options;

/* Succeeds without a daemon too. With a device, it starts one thread, which takes no signals. */
VKWARM_API vkwarm_result vkwarm_open(const vkwarm_options *options, vkwarm_client **client);
/* Hands over what is queued, and waits less than 100 ms for a daemon that does not answer. No other
 * call may be using the client, which may be NULL. */
VKWARM_API void vkwarm_close(vkwarm_client *client);

/* ---- Modules ---- */

/* SPIR-V, and the engine's own name for it: 1 to VKWARM_ALIAS_MAX bytes, or a size of 0 for none.
 * An alias should cover all that the SPIR-V depends on, such as the translator's version. */
typedef struct vkwarm_source {
    const uint32_t *spirv;
    size_t spirv_size; /* in bytes */
    const void *alias;
    size_t alias_size;
} vkwarm_source;

typedef struct vkwarm_module {
    bool found;                     /* if false, the rest is zero */
    uint8_t name[VKWARM_NAME_SIZE]; /* the SHA-256 of the SPIR-V */
    /* Its name in the driver, which holds only under `algorithm`. The size is 0 if there is none:
     * the driver has no identifiers, or the daemon cannot run that driver. */
    uint32_t identifier_size;
    uint8_t identifier[VKWARM_IDENTIFIER_MAX];
    uint8_t algorithm[VK_UUID_SIZE];
} vkwarm_module;

typedef enum vkwarm_key {
    VKWARM_KEY_ALIAS = 1,
    VKWARM_KEY_IDENTIFIER = 2, /* 1 to 32 bytes; a size of 0 means none, and is not found */
    VKWARM_KEY_NAME = 3,
    VKWARM_KEY_SPIRV = 4,
    VKWARM_KEY_MAX_ENUM = 0x7fffffff
} vkwarm_key;

typedef struct vkwarm_query {
    vkwarm_key key;
    const void *data;
    size_t size;
    /* For an identifier that was saved under another shaderModuleIdentifierAlgorithmUUID: that
     * UUID. The answer is then its translation for this driver. Otherwise NULL. */
    const uint8_t *algorithm;
} vkwarm_query;

/* Stores modules and binds their aliases, which may have been bound before. `modules` gets what
 * vkwarm_lookup would say of each. With NULL there, it does not wait for the driver to name them.
 */
VKWARM_API vkwarm_result vkwarm_register(vkwarm_client *client, size_t count,
                                         const vkwarm_source *sources, vkwarm_module *modules);
/* Answers any number of queries. An unknown key is no failure: its module is not `found`. After a
 * failure none is, so an engine may ignore the result. */
VKWARM_API vkwarm_result vkwarm_lookup(vkwarm_client *client, size_t count,
                                       const vkwarm_query *queries, vkwarm_module *modules);

/* ---- Whole apps ---- */

typedef struct vkwarm_progress {
    const char *stage; /* such as "download" or "compile"; empty at first */
    uint64_t done;
    uint64_t total; /* 0 if it is not known */
} vkwarm_progress;

/* Called on the caller's thread, at the start and then at least ten times a second. False cancels.
 */
typedef bool (*vkwarm_progress_fn)(void *user, const vkwarm_progress *progress);

/* Counts of the app's pipelines, but for the bytes. */
typedef struct vkwarm_totals {
    size_t size;
    uint64_t total;
    uint64_t ready;
    uint64_t compiled;
    uint64_t unsupported;
    uint64_t failed;
    uint64_t bytes_received;
} vkwarm_totals;

/* Compiles the app's pipelines that have no blob, however long that takes. What was done before a
 * cancel is kept. VKWARM_MISS for an unknown app. `progress` and `totals` may be NULL. */
VKWARM_API vkwarm_result vkwarm_prime(vkwarm_client *client, vkwarm_progress_fn progress,
                                      void *user, vkwarm_totals *totals);
/* The same, but first subscribes to the app and downloads what the fleet has for it. VKWARM_MISS if
 * the daemon is in no fleet. */
VKWARM_API vkwarm_result vkwarm_prefetch(vkwarm_client *client, vkwarm_progress_fn progress,
                                         void *user, vkwarm_totals *totals);

/* ---- Pipelines ----
 *
 * `pipeline_info` points to a VkGraphicsPipelineCreateInfo, a VkComputePipelineCreateInfo or a
 * VkRayTracingPipelineCreateInfoKHR. Every handle in it must be tracked. Its stages may have a
 * module, inline SPIR-V or an identifier: it is the same pipeline in each case. */

/* Tells what a handle was created from: a shader module, sampler, YCbCr conversion, descriptor set
 * layout, pipeline layout or render pass. Also a pipeline library, unless vkwarm_create_pipeline
 * made it. Never waits for an answer. After a failure, pipelines that use it are only not cached.
 */
VKWARM_API vkwarm_result vkwarm_track(vkwarm_client *client, uint64_t handle,
                                      const void *create_info);
/* Call before destroying a tracked object or a library. Other handles are ignored. */
VKWARM_API void vkwarm_forget(vkwarm_client *client, VkObjectType type, uint64_t handle);

/* Fills in `source` for the stage with this index, or returns false. What it points to must last
 * until vkwarm_create_pipeline returns. With an alias, the module is registered under it. */
typedef bool (*vkwarm_source_fn)(void *user, uint32_t stage, vkwarm_source *source);

typedef enum vkwarm_origin {
    VKWARM_ORIGIN_NONE = 0,   /* no pipeline was created */
    VKWARM_ORIGIN_BLOB = 1,   /* a hit: the driver took a blob, and did not compile */
    VKWARM_ORIGIN_DRIVER = 2, /* the driver compiled it, or had it already */
    VKWARM_ORIGIN_MAX_ENUM = 0x7fffffff
} vkwarm_origin;

typedef struct vkwarm_create_options {
    size_t size;
    vkwarm_source_fn get_source;
    void *user;
    VkPipelineCache cache; /* for the driver to use on a miss; a hit does not touch it */
    const VkAllocationCallbacks *allocator;
} vkwarm_create_options;

/* The speculative create. Give each stage the identifier that vkwarm_lookup found, in a
 * VkPipelineShaderStageModuleIdentifierCreateInfoEXT, or else a size of 0 or nothing at all.
 *
 * It first tries the identifiers, with a blob if there is one, and forbids the driver to compile.
 * That needs the features shaderModuleIdentifier and pipelineCreationCacheControl. If that fails,
 * it calls `get_source` for each stage without SPIR-V, tries the blob again, and then lets the
 * driver compile, unless the pipeline's own flags forbid it. A miss is reported in the background,
 * so that the daemon primes it. A local hit makes no round trip.
 *
 * The result is the driver's, never the daemon's. It is VK_PIPELINE_COMPILE_REQUIRED if SPIR-V was
 * needed and not given, and VK_ERROR_INITIALIZATION_FAILED for a wrong argument. `options` and
 * `origin` may be NULL. */
VKWARM_API VkResult vkwarm_create_pipeline(vkwarm_client *client, const void *pipeline_info,
                                           const vkwarm_create_options *options,
                                           VkPipeline *pipeline, vkwarm_origin *origin);

/* Has a pipeline primed without creating it. With a `wait_ms` of 0 it returns once the daemon has
 * the recipe. Otherwise it waits that long for the blob; after VKWARM_TIMEOUT the pipeline stays
 * recorded. VKWARM_MISS if the daemon does not know a stage's identifier. */
VKWARM_API vkwarm_result vkwarm_submit(vkwarm_client *client, const void *pipeline_info,
                                       uint32_t wait_ms);

/* The pInitialData of a VkPipelineCache that holds this pipeline, or VKWARM_MISS. It may have been
 * made for a device with other features, so the driver has the last word. */
VKWARM_API vkwarm_result vkwarm_get_blob(vkwarm_client *client, const void *pipeline_info,
                                         void **data, size_t *size);
/* Frees a blob. `data` may be NULL. */
VKWARM_API void vkwarm_free(void *data);

/* Waits until the daemon has all that was tracked or reported, and the client sees every blob that
 * is ready. Both happen within moments anyway. */
VKWARM_API vkwarm_result vkwarm_flush(vkwarm_client *client);

#ifdef __cplusplus
}
#endif

#endif
