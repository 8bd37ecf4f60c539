#include "lib/worker_client/device_probe.h"

#include <stdatomic.h>
#include <stdlib.h>

#include "lib/net/client.h"
#include "lib/recipe/options.h"
#include "lib/recipe/vulkan.h"
#include "lib/util/clock.h"
#include "lib/util/map.h"
#include "lib/worker_client/confinement.h"
#include "lib/worker_client/device_list.h"
#include "lib/worker_client/driver_files.h"

#define RETRY_INTERVAL_MS 1000
#define PROFILE_RETRY_MS 10000
#define LAUNCHES_MAX 4096

/* A launch is the part of a profile that decides its targets: the names, their versions and the
 * options. It is kept as an encoded profile without features. */
struct launch_targets {
    struct vkw_hash names[PROBED_DEVICES_MAX]; /* one for each device of the list */
    uint64_t expires;
};

struct derived_target {
    struct probed_device device;
    struct vkw_buffer launch; /* the first that gave it */
};

struct device_probe {
    const struct vkw_config *config;
    void (*changed)(void *context);
    void *context;
    const struct worker_host *host;
    atomic_bool doubted;

    struct vkw_options options; /* the daemon's or the host's own, under which the list is probed */

    pthread_mutex_t probing; /* over the next four; `files` is written under both locks */
    bool probed;
    uint64_t fingerprint;
    uint64_t retry_at;
    struct vkw_map launches; /* a launch's hash to struct launch_targets */

    pthread_mutex_t mutex;
    struct device_list list;
    struct vkw_buffer files;
    struct vkw_map derived; /* by name, those that are not in the list; written under both locks */
};

static void forget_derived(struct device_probe *probe)
{
    VKW_MAP_EACH (struct derived_target, target, &probe->derived)
        vkw_buffer_finish(&target->launch);
    vkw_map_finish(&probe->derived);
}

/* Gives whether the targets changed. */
static bool refresh(struct device_probe *probe)
{
    struct device_list list = {0};
    struct vkw_buffer files = {0};
    probe->doubted = false;
    if (!probe->host)
        driver_files_add_manifests(&files);
    size_t manifests_size = files.size;
    uint64_t before = driver_files_fingerprint(&files);
    device_list_probe(probe->config, probe->host, &list, &files);
    probe->fingerprint = driver_files_fingerprint(&files);
    /* An update may have landed during the probe. */
    if (before != driver_files_fingerprint(&(struct vkw_buffer){files.data, manifests_size}))
        probe->doubted = true;
    probe->retry_at = list.count ? VKW_NEVER : vkw_deadline_in_ms(RETRY_INTERVAL_MS);

    bool changed = !device_list_equal(&probe->list, &list);
    if ((changed || !probe->probed) && !probe->host)
        device_list_log(&list);
    pthread_mutex_lock(&probe->mutex);
    vkw_buffer_finish(&probe->files);
    probe->files = files;
    probe->list = list;
    vkw_map_finish(&probe->launches);
    if (changed)
        forget_derived(probe);
    pthread_mutex_unlock(&probe->mutex);
    changed &= probe->probed;
    probe->probed = true;
    return changed;
}

void device_probe_list(struct device_probe *probe, struct device_list *list)
{
    pthread_mutex_lock(&probe->probing);
    bool stale = !probe->probed || probe->doubted || vkw_now_us() >= probe->retry_at ||
                 driver_files_fingerprint(&probe->files) != probe->fingerprint;
    bool changed = stale && refresh(probe);
    *list = probe->list;
    pthread_mutex_unlock(&probe->probing);
    if (changed && probe->changed)
        probe->changed(probe->context);
}

/* A launch changes a target's UUID or vendor, and none of these. */
static bool is_same_adapter(const struct vkw_target *a, const struct vkw_target *b)
{
    return vkw_target_same_device(a, b) && a->driver_id == b->driver_id &&
           strcmp(a->driver_info, b->driver_info) == 0 && strcmp(a->layout, b->layout) == 0;
}

static bool add_derived(struct device_probe *probe, struct probed_device device,
                        const struct vkw_target *target, struct vkw_bytes launch)
{
    bool added = false;
    pthread_mutex_lock(&probe->mutex);
    struct derived_target *entry = vkw_map_get(&probe->derived, &target->name);
    if (!entry && probe->derived.count < LAUNCHES_MAX)
        entry = vkw_map_put(&probe->derived, &target->name, &added);
    if (added) {
        device.target = *target;
        entry->device = device;
        vkw_buffer_append(&entry->launch, launch.data, launch.size);
    }
    pthread_mutex_unlock(&probe->mutex);
    return entry;
}

/* Names the targets of the platform's devices. Where that fails, the daemon's own targets stand in
 * for a while, and compiling tells the cause. */
static void probe_launch_on(struct device_probe *probe, struct process *process,
                            struct worker_platform platform, struct vkw_bytes launch,
                            struct launch_targets *found)
{
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_MESSAGE_MEMORY};
    struct vkw_hash family = vkw_profile_family(launch);
    Vkw__Confinement confinement = VKW__CONFINEMENT__INIT;
    Vkw__Probe body = VKW__PROBE__INIT;
    body.profile = vkw_binary(launch);
    if (!process_takes_family(process, &family) ||
        !worker_platform_equal(process->platform, platform)) {
        process_finish(process);
        process->host = probe->host;
        process->platform = platform;
        process->family = family;
        process->quiet = true; /* the workers that follow say the same */
        confinement_describe(probe->config, probe, process, &arena, &confinement);
        body.confinement = &confinement;
    }
    Vkw__WorkerReply *reply;
    struct vkw_error err;
    if (arena.failed || device_list_ask(process, &body, &arena, &reply, &err)) {
        process_finish(process);
        found->expires = vkw_deadline_in_ms(PROFILE_RETRY_MS);
        reply = NULL;
    }
    for (size_t i = 0; i < probe->list.count; i++) {
        const struct probed_device *device = &probe->list.devices[i];
        if (!worker_platform_equal(device->platform, platform))
            continue;
        struct vkw_target target, candidate = device->target;
        for (size_t j = 0; reply && j < reply->n_devices; j++) {
            if (vkw_target_parse(reply->devices[j]->target, &target, NULL) ||
                !is_same_adapter(&target, &device->target))
                continue;
            candidate = target;
            if (vkw_hash_equal(&target.name, &device->target.name))
                break;
        }
        bool known = device_list_find(&probe->list, VKW_BYTES(&candidate.name, VKW_HASH_SIZE)) ||
                     add_derived(probe, *device, &candidate, launch);
        found->names[i] = known ? candidate.name : device->target.name;
    }
}

static struct launch_targets probe_launch(struct device_probe *probe, struct process *process,
                                          struct vkw_bytes launch)
{
    struct launch_targets found = {.expires = VKW_NEVER};
    for (size_t i = 0; i < probe->list.count; i++)
        if (vkw_hash_equal(&found.names[i], &(struct vkw_hash){{0}}))
            probe_launch_on(probe, process, probe->list.devices[i].platform, launch, &found);
    return found;
}

/* With either lock. */
static const struct probed_device *find_known(const struct device_probe *probe,
                                              struct vkw_bytes prefix)
{
    const struct probed_device *listed = device_list_find(&probe->list, prefix);
    if (listed || prefix.size > VKW_HASH_SIZE)
        return listed;
    VKW_MAP_EACH (struct derived_target, entry, &probe->derived)
        if (vkw_bytes_equal(VKW_BYTES(&entry->device.target.name, prefix.size), prefix))
            return &entry->device;
    return NULL;
}

static bool is_blank(const char *text)
{
    return !text || !*text;
}

void device_probe_list_with(struct device_probe *probe, struct process *process,
                            const struct vkw_profile *profile, struct device_list *list)
{
    const struct vkw_profile launch = {
        .application = profile->application,
        .engine = profile->engine,
        .executable = profile->executable,
        .options = profile->options,
        .application_version = profile->application_version,
        .engine_version = profile->engine_version,
        .api_version = VK_HEADER_VERSION_COMPLETE,
    };
    VKW_AUTO(vkw_buffer) encoded = {0};
    device_probe_list(probe, list);
    if (!list->count ||
        (is_blank(launch.application) && is_blank(launch.engine) && is_blank(launch.executable) &&
         is_blank(launch.options) && is_blank(probe->options.text)) ||
        vkw_profile_encode(&launch, &encoded, NULL))
        return;
    struct vkw_hash name = vkw_hash_of(VKW_VIEW(encoded));
    pthread_mutex_lock(&probe->probing);
    if (probe->launches.count >= LAUNCHES_MAX)
        vkw_map_finish(&probe->launches);
    struct launch_targets *targets = vkw_map_put(&probe->launches, &name, NULL);
    if (targets && vkw_now_us() >= targets->expires)
        *targets = probe_launch(probe, process, VKW_VIEW(encoded));
    *list = probe->list;
    for (size_t i = 0; targets && i < list->count; i++)
        list->devices[i] = *find_known(probe, VKW_BYTES(&targets->names[i], VKW_HASH_SIZE));
    pthread_mutex_unlock(&probe->probing);
}

void device_probe_list_for(struct device_probe *probe, const struct vkw_profile *profile,
                           struct device_list *list)
{
    VKW_AUTO(process) process = PROCESS_INIT;
    device_probe_list_with(probe, &process, profile, list);
}

static bool leads_to(struct device_probe *probe, const struct vkw_profile *profile,
                     const struct vkw_hash *target)
{
    struct device_list list;
    device_probe_list_for(probe, profile, &list);
    return device_list_find(&list, VKW_BYTES(target, sizeof *target));
}

/* Leaves `launch` empty for a target of the list, or one that is not known. */
static void recall_launch(struct device_probe *probe, const struct vkw_hash *target,
                          struct vkw_buffer *launch)
{
    pthread_mutex_lock(&probe->mutex);
    const struct derived_target *entry = vkw_map_get(&probe->derived, target);
    if (entry)
        vkw_buffer_append(launch, entry->launch.data, entry->launch.size);
    pthread_mutex_unlock(&probe->mutex);
}

/* What `profile` borrows lives in `arena`. */
static enum reach find_reach(struct device_probe *probe, const struct vkw_hash *target,
                             struct vkw_profile *profile, struct vkw_arena *arena)
{
    if (leads_to(probe, profile, target))
        return REACH_OWN;
    VKW_AUTO(vkw_buffer) launch = {0};
    struct vkw_profile lender = {.options = probe->options.text};
    recall_launch(probe, target, &launch);
    if (launch.size && vkw_profile_decode(VKW_VIEW(launch), arena, &lender, NULL))
        return REACH_NONE;
    if (is_blank(profile->executable))
        profile->executable = lender.executable;
    if (is_blank(profile->options))
        profile->options = lender.options;
    return leads_to(probe, profile, target) ? REACH_BORROWED : REACH_NONE;
}

enum reach device_probe_reach(struct device_probe *probe, const struct vkw_hash *target,
                              const struct vkw_profile *profile)
{
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile copy = *profile;
    return find_reach(probe, target, &copy, &arena);
}

enum vkw_code device_probe_launch(struct device_probe *probe, const struct vkw_hash *target,
                                  struct vkw_buffer *profile, struct vkw_error *err)
{
    if (!profile->size) {
        recall_launch(probe, target, profile);
        return profile->failed ? vkw_fail_memory(err) : VKW_OK;
    }
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile decoded;
    VKW_TRY(vkw_profile_decode(VKW_VIEW(*profile), &arena, &decoded, err));
    return find_reach(probe, target, &decoded, &arena) == REACH_BORROWED
               ? vkw_profile_encode(&decoded, profile, err)
               : VKW_OK;
}

void device_probe_add_layout(struct device_probe *probe, struct vkw_target *target)
{
    struct device_list list;
    device_probe_list(probe, &list);
    const char *layout = NULL;
    for (const struct probed_device *own = list.devices; own < list.devices + list.count; own++)
        if (vkw_target_same_device(&own->target, target) && *own->target.layout)
            layout = layout && strcmp(layout, own->target.layout) != 0 ? VKW_LAYOUT_UNKNOWN
                                                                       : own->target.layout;
    if (!layout)
        layout = vkw_target_is_null(target) ? VKW_LAYOUT_NULL : VKW_LAYOUT_UNKNOWN;
    vkw_text_copy(target->layout, sizeof target->layout, layout);
    vkw_target_make_name(target);
}

enum vkw_code device_probe_find(struct device_probe *probe, struct vkw_bytes prefix,
                                struct probed_device *device, struct vkw_error *err)
{
    struct device_list list;
    device_probe_list(probe, &list);
    if (!list.count)
        return vkw_fail(err, VKW_DRIVER, "there is no Vulkan device: %s", list.problem.message);
    pthread_mutex_lock(&probe->mutex);
    const struct probed_device *found = find_known(probe, prefix);
    if (found)
        *device = *found;
    pthread_mutex_unlock(&probe->mutex);
    if (!found)
        return vkw_fail(err, VKW_NOT_FOUND, "the daemon has no device with target %.12s",
                        vkw_hex(prefix).text);
    return VKW_OK;
}

bool device_probe_default_cached(struct device_probe *probe, struct vkw_target *target)
{
    pthread_mutex_lock(&probe->mutex);
    bool known = probe->list.count && !probe->doubted;
    if (known)
        *target = probe->list.devices[0].target;
    pthread_mutex_unlock(&probe->mutex);
    return known;
}

bool device_probe_find_cached(struct device_probe *probe, const struct vkw_hash *name,
                              struct vkw_target *target)
{
    struct vkw_hash real_name;
    if (probe->host && probe->host->resolve(probe->host, name, target, &real_name))
        return true;
    pthread_mutex_lock(&probe->mutex);
    const struct probed_device *found = find_known(probe, VKW_BYTES(name, sizeof *name));
    if (found)
        *target = found->target;
    pthread_mutex_unlock(&probe->mutex);
    return found;
}

struct worker_platform device_probe_platform(struct device_probe *probe,
                                             const struct vkw_hash *name)
{
    pthread_mutex_lock(&probe->mutex);
    const struct probed_device *found = find_known(probe, VKW_BYTES(name, sizeof *name));
    struct worker_platform platform = found ? found->platform : (struct worker_platform){0};
    pthread_mutex_unlock(&probe->mutex);
    return platform;
}

void device_probe_files(struct device_probe *probe, struct vkw_buffer *paths)
{
    pthread_mutex_lock(&probe->mutex);
    vkw_buffer_append(paths, probe->files.data, probe->files.size);
    pthread_mutex_unlock(&probe->mutex);
}

void device_probe_invalidate(struct device_probe *probe)
{
    probe->doubted = true;
}

enum vkw_code device_probe_create(const struct vkw_config *config, void (*changed)(void *context),
                                  void *context, struct device_probe **probe, struct vkw_error *err)
{
    *probe = malloc(sizeof **probe);
    if (!*probe)
        return vkw_fail_memory(err);
    **probe = (struct device_probe){
        config,
        changed,
        context,
        .probing = PTHREAD_MUTEX_INITIALIZER,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .options = vkw_options_current(),
        .launches = VKW_MAP(struct vkw_hash, struct launch_targets),
        .derived = VKW_MAP(struct vkw_hash, struct derived_target),
    };
    /* A builder that went on without one of its GPUs would leave those players cold, unnoticed. */
    if (config->emulation.wanted)
        refresh(*probe);
    const struct vkw_error *problem = &(*probe)->list.problem;
    return problem->code ? vkw_fail(err, VKW_UNAVAILABLE, "%s", problem->message) : VKW_OK;
}

enum vkw_code device_probe_create_hosted(const struct vkw_config *config,
                                         const struct worker_host *host,
                                         struct device_probe **probe, struct vkw_error *err)
{
    VKW_TRY(device_probe_create(config, NULL, NULL, probe, err));
    (*probe)->host = host;
    vkw_text_copy((*probe)->options.text, sizeof(*probe)->options.text, host->options);
    return VKW_OK;
}

const struct worker_host *device_probe_host(const struct device_probe *probe)
{
    return probe->host;
}

void device_probe_destroy(struct device_probe *probe)
{
    if (!probe)
        return;
    vkw_buffer_finish(&probe->files);
    vkw_map_finish(&probe->launches);
    forget_derived(probe);
    free(probe);
}
