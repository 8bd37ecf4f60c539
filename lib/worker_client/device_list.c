#include "lib/worker_client/device_list.h"

#include "lib/net/client.h"
#include "lib/recipe/vulkan.h"
#include "lib/util/log.h"
#include "lib/worker_client/driver_files.h"

#define PROBE_TIMEOUT_MS 60000

static int preference(const struct vkw_config *config, const Vkw__ProbedDevice *device)
{
    const char *wanted = config->device;
    return 8 * (*wanted && strcasestr(device->target->device_name, wanted)) + 4 * device->caches +
           2 * (device->type == VK_PHYSICAL_DEVICE_TYPE_DISCRETE_GPU) +
           (device->type != VK_PHYSICAL_DEVICE_TYPE_CPU);
}

const struct probed_device *device_list_find(const struct device_list *list,
                                             struct vkw_bytes prefix)
{
    for (size_t i = 0; i < list->count && prefix.size <= VKW_HASH_SIZE; i++)
        if (vkw_bytes_equal(VKW_BYTES(&list->devices[i].target.name, prefix.size), prefix))
            return &list->devices[i];
    return NULL;
}

/* After those that are preferred as much. A 32-bit driver comes after all others. */
static void add_device(const struct vkw_config *config, const Vkw__ProbedDevice *found,
                       struct worker_platform platform, struct device_list *list)
{
    struct probed_device device = {
        .caches = found->caches, .api_version = found->api_version, .platform = platform};
    if (list->count == PROBED_DEVICES_MAX ||
        vkw_target_parse(found->target, &device.target, NULL) ||
        (platform.gpu && !vkw_emulated_gpu_matches(platform.gpu, &device.target)) ||
        device_list_find(list, VKW_BYTES(&device.target.name, VKW_HASH_SIZE)))
        return;
    device.preference = 16 * !platform.is_32_bit + preference(config, found);
    size_t at = list->count++;
    for (; at && list->devices[at - 1].preference < device.preference; at--)
        list->devices[at] = list->devices[at - 1];
    list->devices[at] = device;
}

enum vkw_code device_list_ask(struct process *process, Vkw__Probe *body, struct vkw_arena *arena,
                              Vkw__WorkerReply **reply, struct vkw_error *err)
{
    Vkw__WorkerRequest request = VKW__WORKER_REQUEST__INIT;
    request.body_case = VKW__WORKER_REQUEST__BODY_PROBE;
    request.probe = body;
    if (!process->pid)
        VKW_TRY(process_spawn(process, err));
    return process_call(process, &request, PROBE_TIMEOUT_MS, arena, reply, err);
}

/* Many machines have no 32-bit driver, and no shim knows every GPU. */
static bool may_be_missing(const struct vkw_config *config, struct worker_platform platform)
{
    return platform.is_32_bit ||
           (platform.gpu && !(config->emulation.named >> (platform.gpu - vkw_emulated_gpus) & 1));
}

static enum vkw_code probe_platform(const struct vkw_config *config, const struct worker_host *host,
                                    struct worker_platform platform, struct device_list *list,
                                    struct vkw_buffer *files, struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_MESSAGE_MEMORY};
    VKW_AUTO(process) process = PROCESS_INIT;
    process.host = host;
    process.platform = platform;
    process.quiet = may_be_missing(config, platform) && !config->verbose;
    Vkw__WorkerReply *reply;
    VKW_TRY(device_list_ask(&process, &(Vkw__Probe)VKW__PROBE__INIT, &arena, &reply, err));
    VKW_TRY(worker_platform_check(platform, reply, err));
    for (size_t i = 0; i < reply->n_devices; i++)
        add_device(config, reply->devices[i], platform, list);
    /* A host's paths are a client's words, and mean nothing here. */
    for (size_t i = 0; i < reply->n_files && !host; i++)
        if (!memmem(files->data, files->size, reply->files[i], strlen(reply->files[i]) + 1))
            driver_files_add(files, reply->files[i]);
    return VKW_OK;
}

void device_list_probe(const struct vkw_config *config, const struct worker_host *host,
                       struct device_list *list, struct vkw_buffer *files)
{
    struct worker_platform platforms[WORKER_PLATFORMS_MAX] = {{false}, {true}};
    /* Only a host knows whether it has a 32-bit worker, so it is asked for both. */
    size_t count = host ? 2 : worker_platforms(config->emulation, platforms);
    struct vkw_error first = {0}, err;
    for (const struct worker_platform *at = platforms; at < platforms + count; at++) {
        enum vkw_code code = probe_platform(config, host, *at, list, files, &err);
        if (code == VKW_OK)
            continue;
        if (at->gpu)
            vkw_wrap(&err, code,
                     "cannot emulate %s, which needs RADV and a " VKW_EMULATION_SHIM
                     " that knows it",
                     at->gpu->name);
        if (!first.code)
            first = err;
        if (may_be_missing(config, *at))
            vkw_log(VKW_LOG_DEBUG, "%s%s", at->is_32_bit ? "32-bit: " : "", err.message);
        else if (!list->problem.code)
            list->problem = err;
    }
    if (!list->count && !list->problem.code)
        list->problem = first;
}

bool device_list_equal(const struct device_list *a, const struct device_list *b)
{
    for (size_t i = 0; i < VKW_MIN(a->count, b->count); i++)
        if (!vkw_hash_equal(&a->devices[i].target.name, &b->devices[i].target.name))
            return false;
    return a->count == b->count;
}

void device_list_log(const struct device_list *list)
{
    if (!list->count)
        vkw_log(VKW_LOG_WARNING, "nothing can be compiled here: %s", list->problem.message);
    else if (list->devices[0].platform.gpu)
        vkw_log(VKW_LOG_WARNING,
                "these GPUs are emulated, and no physical card has run their blobs");
    for (const struct probed_device *device = list->devices; device < list->devices + list->count;
         device++)
        vkw_log(VKW_LOG_INFO, "target %.12s: %s, %s%s%s", vkw_hash_hex(&device->target.name).text,
                device->target.device_name, device->target.driver_info,
                device->platform.is_32_bit ? ", 32-bit" : "",
                device->caches ? "" : " (keeps no pipeline cache)");
}
