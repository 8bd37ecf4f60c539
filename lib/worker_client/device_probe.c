#include "lib/worker_client/device_probe.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "lib/net/client.h"
#include "lib/recipe/options.h"
#include "lib/recipe/vulkan.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"
#include "lib/util/map.h"
#include "lib/worker_client/confinement.h"

#define PROBE_TIMEOUT_MS 60000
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
    atomic_bool doubted;

    struct vkw_options options; /* the daemon's own, under which the list is probed */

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

static void add_path(struct vkw_buffer *paths, const char *path)
{
    vkw_buffer_append(paths, path, strlen(path) + 1);
}

static enum vkw_code add_child(void *paths, const char *folder, const char *name,
                               struct vkw_error *err)
{
    (void)err;
    add_path(paths, vkw_path("%s/%s", folder, name).text);
    return VKW_OK;
}

/* Each item of a list with colons, with `suffix`, and the files in it if it is a folder. */
static void add_places(struct vkw_buffer *paths, const char *list, const char *suffix)
{
    for (size_t length; list && *list; list += length + (list[length] != '\0')) {
        length = strcspn(list, ":");
        struct vkw_path place = vkw_path("%.*s%s", (int)length, list, suffix);
        add_path(paths, place.text);
        vkw_folder_each(place.text, add_child, paths, NULL);
    }
}

/* Where the loader looks for drivers and layers. */
static void add_manifests(struct vkw_buffer *paths)
{
    static const char *const lists[] = {"VK_ICD_FILENAMES", "VK_DRIVER_FILES",
                                        "VK_ADD_DRIVER_FILES", "VK_LAYER_PATH",
                                        "VK_ADD_LAYER_PATH"};
    static const char *const bases[] = {"XDG_CONFIG_HOME", "XDG_CONFIG_DIRS", "XDG_DATA_HOME",
                                        "XDG_DATA_DIRS"};
    for (size_t i = 0; i < VKW_COUNT(lists); i++)
        add_places(paths, getenv(lists[i]), "");
    for (size_t i = 0; i < VKW_COUNT(bases); i++)
        add_places(paths, getenv(bases[i]), "/vulkan/icd.d");
    add_places(paths, "/etc:/usr/local/share:/usr/share", "/vulkan/icd.d");
    add_places(paths, getenv("HOME"), "/.local/share/vulkan/icd.d");
    add_path(paths, "/dev/dri");
}

static uint64_t fingerprint(const struct vkw_buffer *paths)
{
    uint64_t sum = 0;
    for (size_t at = 0; at < paths->size; at += strlen((const char *)paths->data + at) + 1) {
        struct stat status = {0};
        stat((const char *)paths->data + at, &status);
        const uint64_t facts[] = {status.st_ino, (uint64_t)status.st_size,
                                  (uint64_t)status.st_mtim.tv_sec,
                                  (uint64_t)status.st_mtim.tv_nsec};
        sum = vkw_checksum(facts, sizeof facts, sum);
    }
    return sum;
}

static int preference(const struct device_probe *probe, const Vkw__ProbedDevice *device)
{
    const char *wanted = probe->config->device;
    return 8 * (*wanted && strcasestr(device->target->device_name, wanted)) + 4 * device->caches +
           2 * (device->type == VK_PHYSICAL_DEVICE_TYPE_DISCRETE_GPU) +
           (device->type != VK_PHYSICAL_DEVICE_TYPE_CPU);
}

static const struct probed_device *find_in(const struct device_list *list, struct vkw_bytes prefix)
{
    for (size_t i = 0; i < list->count && prefix.size <= VKW_HASH_SIZE; i++)
        if (vkw_bytes_equal(VKW_BYTES(&list->devices[i].target.name, prefix.size), prefix))
            return &list->devices[i];
    return NULL;
}

static void list_devices(const struct device_probe *probe, const Vkw__WorkerReply *reply,
                         struct device_list *list)
{
    for (int rank = 15; rank >= 0; rank--) {
        for (size_t i = 0; i < reply->n_devices && list->count < PROBED_DEVICES_MAX; i++) {
            struct probed_device *device = &list->devices[list->count];
            if (vkw_target_parse(reply->devices[i]->target, &device->target, NULL) == VKW_OK &&
                preference(probe, reply->devices[i]) == rank &&
                !find_in(list, VKW_BYTES(&device->target.name, VKW_HASH_SIZE))) {
                device->caches = reply->devices[i]->caches;
                device->api_version = reply->devices[i]->api_version;
                list->count++;
            }
        }
    }
}

static void run_probe(const struct device_probe *probe, struct device_list *list,
                      struct vkw_buffer *files)
{
    Vkw__Probe body = VKW__PROBE__INIT;
    Vkw__WorkerRequest request = VKW__WORKER_REQUEST__INIT;
    request.body_case = VKW__WORKER_REQUEST__BODY_PROBE;
    request.probe = &body;
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_MESSAGE_MEMORY};
    VKW_AUTO(process) process = PROCESS_INIT;
    Vkw__WorkerReply *reply;
    if (process_spawn(&process, &list->problem) ||
        process_call(&process, &request, PROBE_TIMEOUT_MS, &arena, &reply, &list->problem))
        return;
    list_devices(probe, reply, list);
    for (size_t i = 0; i < reply->n_files; i++)
        add_path(files, reply->files[i]);
}

static bool same_targets(const struct device_list *a, const struct device_list *b)
{
    for (size_t i = 0; i < VKW_MIN(a->count, b->count); i++)
        if (!vkw_hash_equal(&a->devices[i].target.name, &b->devices[i].target.name))
            return false;
    return a->count == b->count;
}

static void announce(const struct device_list *list)
{
    if (!list->count)
        vkw_log(VKW_LOG_WARNING, "nothing can be compiled here: %s", list->problem.message);
    for (const struct probed_device *device = list->devices; device < list->devices + list->count;
         device++)
        vkw_log(VKW_LOG_INFO, "target %.12s: %s, %s%s", vkw_hash_hex(&device->target.name).text,
                device->target.device_name, device->target.driver_info,
                device->caches ? "" : " (keeps no pipeline cache)");
}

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
    add_manifests(&files);
    size_t manifests_size = files.size;
    uint64_t before = fingerprint(&files);
    run_probe(probe, &list, &files);
    probe->fingerprint = fingerprint(&files);
    /* An update may have landed during the probe. */
    if (before != fingerprint(&(struct vkw_buffer){files.data, manifests_size}))
        probe->doubted = true;
    probe->retry_at = list.count ? VKW_NEVER : vkw_deadline_in_ms(RETRY_INTERVAL_MS);

    bool changed = !same_targets(&probe->list, &list);
    if (changed || !probe->probed)
        announce(&list);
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
                 fingerprint(&probe->files) != probe->fingerprint;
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

/* Where that fails, the daemon's own targets stand in for a while, and compiling tells the cause.
 */
static struct launch_targets probe_launch(struct device_probe *probe, struct vkw_bytes launch)
{
    struct launch_targets found = {.expires = VKW_NEVER};
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_MESSAGE_MEMORY};
    VKW_AUTO(process) process = PROCESS_INIT;
    process.quiet = true; /* the workers that follow say the same */
    Vkw__Confinement confinement = VKW__CONFINEMENT__INIT;
    confinement_describe(probe->config, probe, &process, &arena, &confinement);
    Vkw__Probe body = VKW__PROBE__INIT;
    body.profile = vkw_binary(launch);
    body.confinement = &confinement;
    Vkw__WorkerRequest request = VKW__WORKER_REQUEST__INIT;
    request.body_case = VKW__WORKER_REQUEST__BODY_PROBE;
    request.probe = &body;
    Vkw__WorkerReply *reply;
    struct vkw_error err;
    if (arena.failed || process_spawn(&process, &err) ||
        process_call(&process, &request, PROBE_TIMEOUT_MS, &arena, &reply, &err)) {
        found.expires = vkw_deadline_in_ms(PROFILE_RETRY_MS);
        reply = NULL;
    }
    for (size_t i = 0; i < probe->list.count; i++) {
        const struct probed_device *device = &probe->list.devices[i];
        struct vkw_target target, candidate = device->target;
        for (size_t j = 0; reply && j < reply->n_devices; j++) {
            if (vkw_target_parse(reply->devices[j]->target, &target, NULL) ||
                !is_same_adapter(&target, &device->target))
                continue;
            candidate = target;
            if (vkw_hash_equal(&target.name, &device->target.name))
                break;
        }
        bool known = find_in(&probe->list, VKW_BYTES(&candidate.name, VKW_HASH_SIZE)) ||
                     add_derived(probe, *device, &candidate, launch);
        found.names[i] = known ? candidate.name : device->target.name;
    }
    return found;
}

/* With either lock. */
static const struct probed_device *find_known(const struct device_probe *probe,
                                              struct vkw_bytes prefix)
{
    const struct probed_device *listed = find_in(&probe->list, prefix);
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

void device_probe_list_for(struct device_probe *probe, const struct vkw_profile *profile,
                           struct device_list *list)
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
        *targets = probe_launch(probe, VKW_VIEW(encoded));
    *list = probe->list;
    for (size_t i = 0; targets && i < list->count; i++)
        list->devices[i] = *find_known(probe, VKW_BYTES(&targets->names[i], VKW_HASH_SIZE));
    pthread_mutex_unlock(&probe->probing);
}

static bool leads_to(struct device_probe *probe, const struct vkw_profile *profile,
                     const struct vkw_hash *target)
{
    struct device_list list;
    device_probe_list_for(probe, profile, &list);
    return find_in(&list, VKW_BYTES(target, sizeof *target));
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
    vkw_target_signing_context(target);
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
    pthread_mutex_lock(&probe->mutex);
    const struct probed_device *found = find_known(probe, VKW_BYTES(name, sizeof *name));
    if (found)
        *target = found->target;
    pthread_mutex_unlock(&probe->mutex);
    return found;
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
    return VKW_OK;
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
