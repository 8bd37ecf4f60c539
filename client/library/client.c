/* Opening and closing, errors, and the pool of connections. */
#include "client/library/client.h"

#include <stdlib.h>

#include "client/core/app_name.h"
#include "lib/net/tls.h"
#include "lib/recipe/physical.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define DEFAULT_TIMEOUT_MS 5000

static pthread_key_t error_key;
static bool has_error_key;

static void make_error_key(void)
{
    has_error_key = pthread_key_create(&error_key, free) == 0;
}

/* A thread-local variable would make the library depend on the dynamic linker as well as on libc.
 */
struct vkw_error *client_error(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_error_key);
    struct vkw_error *error = has_error_key ? pthread_getspecific(error_key) : NULL;
    if (error || !has_error_key)
        return error;
    error = calloc(1, sizeof *error);
    if (pthread_setspecific(error_key, error) == 0)
        return error;
    free(error);
    return NULL;
}

const char *vkwarm_last_error(void)
{
    const struct vkw_error *error = client_error();
    return error ? error->message : "out of memory";
}

const char *vkwarm_version(void)
{
    return VKW_VERSION;
}

vkwarm_result client_result(enum vkw_code code)
{
    switch (code) {
    case VKW_OK:
        return VKWARM_OK;
    case VKW_NOT_FOUND:
        return VKWARM_MISS;
    case VKW_INVALID:
    case VKW_LIMIT:
        return VKWARM_INVALID;
    case VKW_UNSUPPORTED:
        return VKWARM_UNSUPPORTED;
    case VKW_UNAVAILABLE:
        return VKWARM_UNAVAILABLE;
    case VKW_TIMEOUT:
        return VKWARM_TIMEOUT;
    case VKW_CANCELLED:
        return VKWARM_CANCELLED;
    case VKW_DENIED:
        return VKWARM_DENIED;
    case VKW_NO_MEMORY:
        return VKWARM_NO_MEMORY;
    default:
        return VKWARM_FAILED;
    }
}

enum vkw_code client_read_options(void *options, size_t size, const void *given,
                                  struct vkw_error *err)
{
    memset(options, 0, size);
    if (!given)
        return VKW_OK;
    size_t given_size = *(const size_t *)given;
    if (given_size < sizeof given_size || given_size > 4 * VKW_KIB)
        return vkw_fail(err, VKW_INVALID, "the options' `size` must be their sizeof");
    for (size_t at = size; at < given_size; at++)
        if (((const uint8_t *)given)[at])
            return vkw_fail(err, VKW_UNSUPPORTED, "an option needs a libvkwarm newer than %s",
                            VKW_VERSION);
    memcpy(options, given, VKW_MIN(size, given_size));
    return VKW_OK;
}

enum vkw_code client_need_device(const vkwarm_client *client, struct vkw_error *err)
{
    if (!client || !client->device_cache)
        return vkw_fail(err, VKW_INVALID, "this call needs a client that was opened with a device");
    return VKW_OK;
}

static void hang_up(void *owner)
{
    vkwarm_client *client = owner;
    while (client->idle_count)
        daemon_connection_finish(&client->idle[--client->idle_count]);
}

enum vkw_code client_run(vkwarm_client *client, client_round_trip *round_trip, void *context,
                         struct vkw_error *err)
{
    uint64_t deadline = vkw_deadline_in_ms(client->timeout_ms);
    VKW_AUTO(daemon_connection) connection = CONNECTION_INIT;
    fork_mutex_lock(&client->mutex);
    if (client->idle_count)
        connection = client->idle[--client->idle_count];
    fork_mutex_unlock(&client->mutex);

    connection.deadline = deadline;
    enum vkw_code code = VKW_UNAVAILABLE;
    if (vkw_client_is_connected(&connection.client))
        code = round_trip(&connection, context, err);
    if (code == VKW_UNAVAILABLE && !vkw_client_is_connected(&connection.client)) {
        connection.deadline = deadline;
        VKW_TRY(vkw_client_connect(&connection.client, &client->options, deadline, err));
        code = round_trip(&connection, context, err);
    }

    vkw_arena_clear(&connection.replies);
    fork_mutex_lock(&client->mutex);
    if (vkw_client_is_connected(&connection.client) && code != VKW_TIMEOUT &&
        client->idle_count < IDLE_CONNECTIONS_MAX) {
        client->idle[client->idle_count++] = connection;
        connection = CONNECTION_INIT;
    }
    fork_mutex_unlock(&client->mutex);
    return code;
}

static enum vkw_code find_target(vkwarm_client *client, const vkwarm_options *options,
                                 struct vkw_error *err)
{
    PFN_vkGetInstanceProcAddr get = options->get_instance_proc_addr;
    if (!get || !options->instance || !options->physical_device)
        return vkw_fail(err, VKW_INVALID,
                        "get_instance_proc_addr, instance and physical_device go together");
    bool core =
        options->application_info && options->application_info->apiVersion >= VK_API_VERSION_1_1;
    PFN_vkGetPhysicalDeviceProperties2 properties = (PFN_vkGetPhysicalDeviceProperties2)get(
        options->instance,
        core ? "vkGetPhysicalDeviceProperties2" : "vkGetPhysicalDeviceProperties2KHR");
    if (!properties)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "the instance needs Vulkan 1.1 in application_info, or "
                        "VK_KHR_get_physical_device_properties2");
    client->options.target = &client->target;
    return vkw_target_query(options->physical_device, properties,
                            (PFN_vkEnumerateDeviceExtensionProperties)get(
                                options->instance, "vkEnumerateDeviceExtensionProperties"),
                            &client->target, err);
}

static enum vkw_code attach_device(vkwarm_client *client, const vkwarm_options *options,
                                   struct vkw_error *err)
{
    if (!options->device || !options->device_info)
        return vkw_fail(err, VKW_INVALID, "device and device_info go together");
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile profile = {0};
    vkw_profile_set_application(&profile, options->application_info, &arena);
    vkw_profile_set_device(&profile, options->device_info, &arena);
    struct device_cache *device_cache = VKW_ARENA_NEW(&client->memory, struct device_cache, 1);
    if (arena.failed || !device_cache)
        return vkw_fail_memory(err);
    VKW_TRY(
        device_cache_init(device_cache, &client->options, profile, options->keep_bytes, NULL, err));
    client->device_cache = device_cache;

    PFN_vkGetDeviceProcAddr get = (PFN_vkGetDeviceProcAddr)options->get_instance_proc_addr(
        options->instance, "vkGetDeviceProcAddr");
    driver_load(&device_cache->driver, options->device, get);
    device_cache->driver.can_refuse = vkw_profile_enables(&profile, "pipelineCreationCacheControl");
    device_cache->sources = client_sources(client);
    client->takes_identifiers =
        device_cache->driver.can_refuse && vkw_profile_enables(&profile, "shaderModuleIdentifier");
    client->create_module = (PFN_vkCreateShaderModule)get(options->device, "vkCreateShaderModule");
    client->destroy_module =
        (PFN_vkDestroyShaderModule)get(options->device, "vkDestroyShaderModule");
    return VKW_OK;
}

static enum vkw_code set_up(vkwarm_client *client, const vkwarm_options *given,
                            struct vkw_error *err)
{
    vkwarm_options options;
    VKW_TRY(client_read_options(&options, sizeof options, given, err));
    struct vkw_address address;
    if (options.address)
        VKW_TRY(vkw_address_parse(options.address, &address, err));
    if (options.app)
        VKW_TRY(vkw_app_check(options.app, err));
    const VkApplicationInfo *application = options.application_info;
    vkw_log_add_file();
    struct vkw_text guessed = app_name(application ? application->pApplicationName : NULL);
    client->timeout_ms = options.timeout_ms ? options.timeout_ms : DEFAULT_TIMEOUT_MS;
    client->options = options_copy(
        &(struct vkw_client_options){options.address, options.credential, vkw_tls_connect,
                                     options.app ? options.app : guessed.text},
        &client->memory);
    if (client->memory.failed)
        return vkw_fail_memory(err);
    bool has_device = options.device || options.device_info;
    if (has_device || options.physical_device)
        VKW_TRY(find_target(client, &options, err));
    return has_device ? attach_device(client, &options, err) : VKW_OK;
}

vkwarm_result vkwarm_open(const vkwarm_options *options, vkwarm_client **client)
{
    struct vkw_error *err = client_error();
    if (!client)
        return client_result(vkw_fail(err, VKW_INVALID, "`client` is null"));
    vkwarm_client *made = *client = calloc(1, sizeof *made);
    if (!made)
        return client_result(vkw_fail_memory(err));
    made->modules = VKW_MAP(struct vkw_identifier, struct vkw_hash);
    fork_mutex_init(&made->mutex, hang_up, made);
    enum vkw_code code = set_up(made, options, err);
    if (code) {
        vkwarm_close(made);
        *client = NULL;
    }
    return client_result(code);
}

void vkwarm_close(vkwarm_client *client)
{
    if (!client)
        return;
    if (client->device_cache)
        device_cache_finish(client->device_cache);
    fork_mutex_finish(&client->mutex);
    hang_up(client);
    vkw_map_finish(&client->modules);
    vkw_arena_finish(&client->memory);
    free(client);
}

vkwarm_result vkwarm_flush(vkwarm_client *client)
{
    struct vkw_error *err = client_error();
    enum vkw_code code = client_need_device(client, err);
    if (code == VKW_OK)
        code = recorder_flush(client->device_cache->recorder,
                              vkw_deadline_in_ms(client->timeout_ms), err);
    return client_result(code);
}
