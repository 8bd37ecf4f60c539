#include "client/layer/capture_groups.h"

#include <stdlib.h>

#include "client/core/thread.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

/* A group takes new shaders up to the first size, and more pipelines of its own up to the second.
 */
#define OPEN_BYTES (48 * VKW_KIB)
#define FULL_BYTES (512 * VKW_KIB)
#define RECIPES_MAX 1024
/* Each pins the code that it has. */
#define GROUPS_MAX 64
/* It is also about what a killed program loses. */
#define QUIET_US 5000000

static VkDevice device_of(const struct capture_groups *groups)
{
    return groups->device->driver.device;
}

static void destroy_cache(const struct capture_groups *groups, VkPipelineCache cache)
{
    groups->device->driver.destroy_cache(device_of(groups), cache, NULL);
}

static size_t size_of(const struct capture_groups *groups, VkPipelineCache cache)
{
    size_t size;
    return groups->get_data(device_of(groups), cache, &size, NULL) == VK_SUCCESS ? size : 0;
}

bool capture_groups_read(const struct capture_groups *groups, VkPipelineCache cache,
                         struct vkw_buffer *data)
{
    size_t size = size_of(groups, cache);
    if (!size || size > VKW_BLOB_MAX || !vkw_buffer_reserve(data, size) ||
        groups->get_data(device_of(groups), cache, &size, data->data) != VK_SUCCESS)
        return false;
    data->size = size;
    return true;
}

/* lavapipe keeps nothing in a cache, and ANV 22.3 loads its own blobs as empty. */
static bool driver_loads(struct capture_groups *groups, struct vkw_bytes blob)
{
    VkPipelineCache cache =
        groups->driver_loads ? VK_NULL_HANDLE : driver_create_cache(&groups->device->driver, blob);
    if (cache) {
        groups->driver_loads = size_of(groups, cache) > EMPTY_BLOB_MAX;
        destroy_cache(groups, cache);
    }
    if (!groups->driver_loads && !atomic_exchange(&groups->off, true))
        vkw_log(VKW_LOG_DEBUG, "the driver loads nothing from its own blob, so none is taken");
    return groups->driver_loads;
}

static bool read_back(struct capture_groups *groups, struct capture_group *group)
{
    struct vkw_buffer *data = &group->blob->data;
    return group->blob->costs.count && capture_groups_read(groups, group->cache, data) &&
           (!group->has_code || driver_loads(groups, VKW_VIEW(*data)));
}

static void destroy_group(const struct capture_groups *groups, struct capture_group *group)
{
    destroy_cache(groups, group->cache);
    captured_blobs_destroy(group->blob);
    vkw_map_finish(&group->shaders);
    vkw_buffer_finish(&group->unmerged);
    free(group);
}

static bool is_full(const struct capture_group *group)
{
    return group->size >= FULL_BYTES || group->blob->costs.count >= RECIPES_MAX;
}

/* With the lock, which it lets go of meanwhile. Flushes the group that is most due, if any is. */
static bool flush_one(struct capture_groups *groups)
{
    struct capture_group **due = NULL;
    for (struct capture_group **link = &groups->first; *link; link = &(*link)->next)
        if (!(*link)->users &&
            (!due || is_full(*link) || (!is_full(*due) && (*link)->used_at < (*due)->used_at)))
            due = link;
    if (!due || !(groups->off || groups->count > GROUPS_MAX || is_full(*due) ||
                  vkw_now_us() >= (*due)->used_at + QUIET_US))
        return false;
    struct capture_group *group = *due;
    *due = group->next;
    groups->count--;
    fork_mutex_unlock(&groups->mutex);
    if (read_back(groups, group)) {
        recorder_add_blob(groups->device->recorder, group->blob);
        group->blob = NULL;
    }
    destroy_group(groups, group);
    fork_mutex_lock(&groups->mutex);
    return true;
}

static void *run(void *argument)
{
    struct capture_groups *groups = argument;
    pthread_setname_np(pthread_self(), "vkwarm-capture");
    fork_mutex_lock(&groups->mutex);
    while (!groups->off)
        if (!flush_one(groups))
            vkw_wait_until(&groups->changed, &groups->mutex.mutex,
                           groups->first ? vkw_now_us() + QUIET_US / 4 : VKW_NEVER);
    fork_mutex_unlock(&groups->mutex);
    return NULL;
}

/* With the lock. */
static void wake_thread(struct capture_groups *groups)
{
    pthread_cond_signal(&groups->changed);
    if (!groups->has_thread && groups->may_use_thread)
        groups->has_thread = thread_start(&groups->thread, run, groups);
}

/* The groups are the parent's to send. */
static void after_fork(void *owner)
{
    struct capture_groups *groups = owner;
    pthread_cond_init(&groups->changed, NULL);
    groups->off = true;
    groups->has_thread = false;
    groups->first = NULL;
}

void capture_groups_init(struct capture_groups *groups)
{
    pthread_cond_init(&groups->changed, NULL);
    fork_mutex_init(&groups->mutex, after_fork, groups);
}

void capture_groups_stop(struct capture_groups *groups)
{
    fork_mutex_lock(&groups->mutex);
    bool had_thread = groups->has_thread;
    groups->off = true;
    groups->has_thread = groups->may_use_thread = false;
    pthread_cond_signal(&groups->changed);
    while (flush_one(groups))
        continue;
    fork_mutex_unlock(&groups->mutex);
    if (had_thread)
        pthread_join(groups->thread, NULL);
}

void capture_groups_finish(struct capture_groups *groups)
{
    capture_groups_stop(groups);
    fork_mutex_finish(&groups->mutex);
    pthread_cond_destroy(&groups->changed);
}

static struct capture_group *create_group(struct capture_groups *groups)
{
    struct capture_group *group = malloc(sizeof *group);
    if (!group)
        return NULL;
    *group =
        (struct capture_group){driver_create_cache(&groups->device->driver, VKW_BYTES(NULL, 0)),
                               groups->first, captured_blob_create(), VKW_SET(uint64_t)};
    if (!group->cache || !group->blob) {
        destroy_group(groups, group);
        return NULL;
    }
    groups->first = group;
    groups->count++;
    wake_thread(groups);
    return group;
}

static struct capture_group *led_by(const struct capture_groups *groups,
                                    const struct vkw_hash *name)
{
    struct capture_group *group = groups->first;
    while (group && (is_full(group) || !vkw_map_get(&group->shaders, name)))
        group = group->next;
    return group;
}

/* The last stage leads, as a few vertex shaders serve most of a game. A library leads its links. */
static struct capture_group *choose(struct capture_groups *groups, const struct vkw_object *object,
                                    const struct vkw_hash *recipe, bool is_library)
{
    const struct vkw_hash *shader = NULL;
    struct capture_group *group = NULL, *found;
    for (const struct vkw_ref *ref = object->refs; ref < object->refs + object->ref_count; ref++) {
        if (ref->kind == VKW_KIND_MODULE)
            shader = &ref->name;
        else if (vkw_kind_is_pipeline(ref->kind) && (found = led_by(groups, &ref->name)))
            group = found;
    }
    if (shader)
        group = led_by(groups, shader);
    if (!group && groups->first && groups->first->size < OPEN_BYTES && !is_full(groups->first))
        group = groups->first;
    if (!group)
        group = create_group(groups);
    if (group && shader)
        vkw_map_put(&group->shaders, shader, NULL);
    if (group && shader && is_library)
        vkw_map_put(&group->shaders, recipe, NULL);
    return group;
}

struct capture_group *capture_groups_enter(struct capture_groups *groups,
                                           const struct attempt *attempt)
{
    struct vkw_object object;
    if (vkw_object_parse(encoded_object_bytes(attempt->object), &object, NULL))
        return NULL;
    fork_mutex_lock(&groups->mutex);
    struct capture_group *group =
        groups->off ? NULL : choose(groups, &object, &attempt->recipe, attempt->is_library);
    if (group)
        group->users++;
    fork_mutex_unlock(&groups->mutex);
    return group;
}

bool capture_groups_add(struct capture_groups *groups, struct capture_group *group,
                        const struct attempt *attempt, uint32_t cost_us)
{
    bool added;
    fork_mutex_lock(&groups->mutex);
    uint32_t *cost = vkw_map_put(&group->blob->costs, &attempt->recipe, &added);
    if (cost && added)
        *cost = cost_us;
    group->has_code |= attempt->has_stages;
    fork_mutex_unlock(&groups->mutex);
    return cost;
}

void capture_groups_add_identifier(struct capture_groups *groups, struct capture_group *group,
                                   const struct vkw_hash *module,
                                   const struct vkw_identifier *identifier)
{
    fork_mutex_lock(&groups->mutex);
    struct vkw_identifier *slot = vkw_map_put(&group->blob->identifiers, module, NULL);
    if (slot)
        *slot = *identifier;
    fork_mutex_unlock(&groups->mutex);
}

/* With the lock, and no user. */
static void merge_waiting(const struct capture_groups *groups, struct capture_group *group)
{
    const VkPipelineCache *caches = (const void *)group->unmerged.data;
    uint32_t count = (uint32_t)(VKW_LENGTH(group->unmerged, VkPipelineCache));
    if (count)
        groups->merge(device_of(groups), group->cache, count, caches);
    while (count)
        destroy_cache(groups, caches[--count]);
    vkw_buffer_clear(&group->unmerged);
}

void capture_groups_leave(struct capture_groups *groups, struct capture_group *group,
                          VkPipelineCache extra)
{
    size_t size = size_of(groups, extra ? extra : group->cache);
    fork_mutex_lock(&groups->mutex);
    group->size = extra ? group->size + size : VKW_MAX(group->size, size);
    group->used_at = vkw_now_us();
    VkPipelineCache *place =
        extra ? vkw_buffer_extend(&group->unmerged, sizeof(VkPipelineCache)) : NULL;
    if (place)
        memcpy((void *)place, (const void *)&extra, sizeof(VkPipelineCache));
    else if (extra)
        destroy_cache(groups, extra);
    if (--group->users == 0)
        merge_waiting(groups, group);
    if (groups->has_thread && (is_full(group) || groups->count > GROUPS_MAX))
        wake_thread(groups);
    while (!groups->has_thread && flush_one(groups))
        continue;
    fork_mutex_unlock(&groups->mutex);
}
