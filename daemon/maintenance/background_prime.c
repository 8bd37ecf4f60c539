#include "daemon/maintenance/background_prime.h"

#include <stdlib.h>
#include <time.h>

#include "daemon/store/private_target.h"
#include "lib/util/log.h"

/* Each `reasons` has a bit for each enum reprime_reason. */
struct background_prime {
    struct pool *pool; /* NULL until it is started */
    struct device_probe *probe;
    struct sync *sync;
    struct task task;
    pthread_t thread;

    pthread_mutex_t mutex;
    pthread_cond_t requested;
    bool busy;
    unsigned reasons_for_all;
    struct vkw_map wanted; /* pack set to reasons */
};

static bool has_packs_for_another(struct app *app, const struct vkw_hash *target)
{
    for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set)) {
        if (private_target_stands_for(pack_set_target(set), target))
            continue;
        VKW_AUTO(pack_set_view) view = pack_set_view(set);
        if (view.count)
            return true;
    }
    return false;
}

static bool is_due(struct background_prime *queue, struct app *app, const struct vkw_hash *target,
                   unsigned reasons)
{
    struct sync_status fleet;
    sync_status(queue->sync, &fleet);
    uint64_t now = (uint64_t)time(NULL), last_used = app->last_used;
    const struct reprime_facts facts = {
        .enabled = app->listed && !app->disabled,
        .subscribed = app->subscribed,
        .joined = fleet.fleet.text[0],
        .primed = app->subscribed ? sync_primed(pool_store(queue->pool), app, target) : PRIMED_NOT,
        .played = app->counters[VKW__COUNTER__HITS] || app->counters[VKW__COUNTER__NEVER_SEEN] ||
                  app->counters[VKW__COUNTER__NOT_PRIMED],
        .imported = app->titled || store_has_unshared(pool_store(queue->pool), app),
        .idle_seconds = now - VKW_MIN(now, last_used),
        .warm_elsewhere = has_packs_for_another(app, target),
    };
    for (unsigned reason = 0; reasons >> reason; reason++)
        if (reasons >> reason & 1 && reprime_policy(&facts, reason))
            return true;
    return false;
}

static void enqueue(struct background_prime *queue, struct pack_set *set, unsigned reasons)
{
    pthread_mutex_lock(&queue->mutex);
    unsigned *all = set ? vkw_map_put(&queue->wanted, &set, NULL) : &queue->reasons_for_all;
    if (all)
        *all |= reasons;
    pthread_cond_signal(&queue->requested);
    pthread_mutex_unlock(&queue->mutex);
}

static void enqueue_due(struct background_prime *queue, unsigned reasons)
{
    for (struct app *app = store_apps(pool_store(queue->pool)); app && !queue->task.cancelled;
         app = app->next) {
        struct app_targets targets;
        /* Finding an app's targets can take a worker, so first ask whether a new one would do. */
        if (!is_due(queue, app, &(struct vkw_hash){{0}}, reasons) ||
            app_targets_find(queue->pool, app, &(struct target_choice){0}, &targets, NULL))
            continue;
        for (const struct app_target *item = targets.items; item < targets.items + targets.count;
             item++)
            if (item->local && is_due(queue, app, &item->device.target.name, reasons))
                enqueue(queue, item->set, reasons);
    }
}

static void prime_if_due(struct background_prime *queue, struct pack_set *set, unsigned reasons)
{
    struct store *store = pool_store(queue->pool);
    struct app *app = pack_set_app(set);
    const struct vkw_hash *target = pack_set_target(set);
    struct probed_device device;
    if (reasons >> REPRIME_LOST_BLOBS & 1)
        sync_set_primed(store, app, target, PRIMED_NOT, NULL);
    if (!is_due(queue, app, target, reasons) ||
        device_probe_find(queue->probe, VKW_BYTES(target, sizeof *target), &device, NULL) ||
        !device.caches)
        return;
    struct totals totals = {0};
    struct vkw_error err;
    enum vkw_code code = prime_app(queue->pool, app, &device, &queue->task, &totals, &err);
    if (code == VKW_OK && app->subscribed && !(reasons >> REPRIME_QUEUE_FULL & 1) &&
        !(reasons >> REPRIME_REJECTED & 1))
        code = sync_set_primed(store, app, target,
                               reasons >> REPRIME_SYNCED & 1 ? PRIMED_FULLY : PRIMED_OFFLINE, &err);
    if (code && code != VKW_CANCELLED)
        vkw_log(VKW_LOG_WARNING, "%s: cannot prime: %s", app->name, err.message);
    else if (totals.compiled)
        vkw_log(VKW_LOG_INFO, "%s: compiled %s", app->name,
                vkw_text_count(totals.compiled, "pipeline").text);
}

/* The one whose app was used last, or NULL. */
static struct pack_set *take_latest(struct vkw_map *wanted, unsigned *reasons)
{
    struct pack_set *latest = NULL;
    VKW_MAP_EACH (unsigned, entry, wanted) {
        struct pack_set *set = *(struct pack_set *const *)vkw_map_key(wanted, entry);
        if (!latest || pack_set_app(set)->last_used > pack_set_app(latest)->last_used) {
            latest = set;
            *reasons = *entry;
        }
    }
    if (latest)
        vkw_map_remove(wanted, &latest);
    return latest;
}

static void *background_prime_main(void *context)
{
    struct background_prime *queue = context;
    pthread_mutex_lock(&queue->mutex);
    while (!queue->task.cancelled) {
        unsigned reasons = queue->reasons_for_all;
        queue->reasons_for_all = 0;
        struct pack_set *set = reasons ? NULL : take_latest(&queue->wanted, &reasons);
        queue->busy = reasons;
        if (!reasons) {
            pthread_cond_wait(&queue->requested, &queue->mutex);
            continue;
        }
        pthread_mutex_unlock(&queue->mutex);
        if (pool_compiles(queue->pool) && set)
            prime_if_due(queue, set, reasons);
        else if (pool_compiles(queue->pool))
            enqueue_due(queue, reasons);
        pthread_mutex_lock(&queue->mutex);
    }
    pthread_mutex_unlock(&queue->mutex);
    return NULL;
}

void background_prime_request(struct background_prime *queue, struct pack_set *set,
                              enum reprime_reason reason)
{
    enqueue(queue, set, 1U << reason);
}

void background_prime_request_all(struct background_prime *queue, enum reprime_reason reason)
{
    enqueue(queue, NULL, 1U << reason);
}

uint64_t background_prime_backlog(struct background_prime *queue)
{
    pthread_mutex_lock(&queue->mutex);
    uint64_t backlog = queue->wanted.count + queue->busy;
    pthread_mutex_unlock(&queue->mutex);
    return backlog;
}

enum vkw_code background_prime_create(struct background_prime **queue, struct vkw_error *err)
{
    *queue = malloc(sizeof **queue);
    if (!*queue)
        return vkw_fail_memory(err);
    **queue = (struct background_prime){
        .task.background = true,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .requested = PTHREAD_COND_INITIALIZER,
        .wanted = VKW_MAP(struct pack_set *, unsigned),
    };
    return VKW_OK;
}

enum vkw_code background_prime_start(struct background_prime *queue, struct pool *pool,
                                     struct device_probe *probe, struct sync *sync,
                                     struct vkw_error *err)
{
    queue->pool = pool;
    queue->probe = probe;
    queue->sync = sync;
    if (pthread_create(&queue->thread, NULL, background_prime_main, queue) == 0)
        return VKW_OK;
    queue->pool = NULL;
    return vkw_fail(err, VKW_NO_MEMORY, "cannot start a thread");
}

void background_prime_stop(struct background_prime *queue)
{
    pthread_mutex_lock(&queue->mutex);
    queue->task.cancelled = true;
    pthread_cond_signal(&queue->requested);
    pthread_mutex_unlock(&queue->mutex);
    if (queue->pool)
        pthread_join(queue->thread, NULL);
}

void background_prime_destroy(struct background_prime *queue)
{
    if (queue)
        vkw_map_finish(&queue->wanted);
    free(queue);
}
