#include "daemon/maintenance/background_prime.h"

#include <stdlib.h>
#include <time.h>

#include "lib/util/log.h"

/* Each `reasons` has a bit for each enum reprime_reason. */
struct background_prime {
    struct pool *pool; /* NULL until it is started */
    struct device_probe *device_probe;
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
    for (struct pack_set *pack_set = app->pack_sets; pack_set; pack_set = pack_set_next(pack_set)) {
        if (vkw_hash_equal(pack_set_target(pack_set), target))
            continue;
        VKW_AUTO(pack_set_view) view = pack_set_view(pack_set);
        if (view.count)
            return true;
    }
    return false;
}

static bool is_due(struct background_prime *background_prime, struct app *app,
                   const struct vkw_hash *target, unsigned reasons)
{
    struct sync_status fleet;
    sync_status(background_prime->sync, &fleet);
    uint64_t now = (uint64_t)time(NULL), last_used = app->last_used;
    const struct reprime_facts facts = {
        .enabled = app->listed && !app->disabled,
        .subscribed = app->subscribed,
        .joined = fleet.fleet.text[0],
        .primed = app->subscribed ? sync_primed(pool_store(background_prime->pool), app, target)
                                  : PRIMED_NOT,
        .played = app->counters[VKW__COUNTER__HITS] || app->counters[VKW__COUNTER__NEVER_SEEN] ||
                  app->counters[VKW__COUNTER__NOT_PRIMED],
        .idle_seconds = now - VKW_MIN(now, last_used),
        .warm_elsewhere = has_packs_for_another(app, target),
    };
    for (unsigned reason = 0; reasons >> reason; reason++)
        if (reasons >> reason & 1 && reprime_policy(&facts, reason))
            return true;
    return false;
}

static void enqueue(struct background_prime *background_prime, struct pack_set *pack_set,
                    unsigned reasons)
{
    pthread_mutex_lock(&background_prime->mutex);
    unsigned *all = pack_set ? vkw_map_put(&background_prime->wanted, &pack_set, NULL)
                             : &background_prime->reasons_for_all;
    if (all)
        *all |= reasons;
    pthread_cond_signal(&background_prime->requested);
    pthread_mutex_unlock(&background_prime->mutex);
}

static void enqueue_due(struct background_prime *background_prime, unsigned reasons)
{
    struct store *store = pool_store(background_prime->pool);
    struct vkw_target target;
    struct pack_set *pack_set;
    if (!device_probe_default_cached(background_prime->device_probe, &target))
        return;
    for (struct app *app = store_apps(store); app; app = app->next)
        if (is_due(background_prime, app, &target.name, reasons) &&
            store_pack_set(store, app, &target.name, &pack_set, NULL) == VKW_OK)
            enqueue(background_prime, pack_set, reasons);
}

static void prime_if_due(struct background_prime *background_prime, struct pack_set *pack_set,
                         unsigned reasons)
{
    struct store *store = pool_store(background_prime->pool);
    struct app *app = pack_set_app(pack_set);
    const struct vkw_hash *target = pack_set_target(pack_set);
    struct probed_device device;
    if (reasons >> REPRIME_LOST_BLOBS & 1)
        sync_set_primed(store, app, target, PRIMED_NOT, NULL);
    if (!is_due(background_prime, app, target, reasons) ||
        device_probe_find(background_prime->device_probe, VKW_BYTES(target, sizeof *target),
                          &device, NULL) ||
        !device.caches)
        return;
    struct totals totals = {0};
    struct vkw_error err;
    enum vkw_code code =
        prime_app(background_prime->pool, app, &device, &background_prime->task, &totals, &err);
    if (code == VKW_OK && app->subscribed && !(reasons >> REPRIME_QUEUE_FULL & 1))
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
        struct pack_set *pack_set = *(struct pack_set *const *)vkw_map_key(wanted, entry);
        if (!latest || pack_set_app(pack_set)->last_used > pack_set_app(latest)->last_used) {
            latest = pack_set;
            *reasons = *entry;
        }
    }
    if (latest)
        vkw_map_remove(wanted, &latest);
    return latest;
}

static void *background_prime_main(void *context)
{
    struct background_prime *background_prime = context;
    pthread_mutex_lock(&background_prime->mutex);
    while (!background_prime->task.cancelled) {
        unsigned reasons = background_prime->reasons_for_all;
        background_prime->reasons_for_all = 0;
        struct pack_set *pack_set =
            reasons ? NULL : take_latest(&background_prime->wanted, &reasons);
        background_prime->busy = pack_set;
        if (!reasons) {
            pthread_cond_wait(&background_prime->requested, &background_prime->mutex);
            continue;
        }
        pthread_mutex_unlock(&background_prime->mutex);
        if (pool_compiles(background_prime->pool) && pack_set)
            prime_if_due(background_prime, pack_set, reasons);
        else if (pool_compiles(background_prime->pool))
            enqueue_due(background_prime, reasons);
        pthread_mutex_lock(&background_prime->mutex);
    }
    pthread_mutex_unlock(&background_prime->mutex);
    return NULL;
}

void background_prime_request(struct background_prime *background_prime, struct pack_set *pack_set,
                              enum reprime_reason reason)
{
    enqueue(background_prime, pack_set, 1U << reason);
}

void background_prime_request_all(struct background_prime *background_prime,
                                  enum reprime_reason reason)
{
    enqueue(background_prime, NULL, 1U << reason);
}

uint64_t background_prime_backlog(struct background_prime *background_prime)
{
    pthread_mutex_lock(&background_prime->mutex);
    uint64_t backlog = background_prime->wanted.count + background_prime->busy;
    pthread_mutex_unlock(&background_prime->mutex);
    return backlog;
}

enum vkw_code background_prime_create(struct background_prime **background_prime,
                                      struct vkw_error *err)
{
    *background_prime = malloc(sizeof **background_prime);
    if (!*background_prime)
        return vkw_fail_memory(err);
    **background_prime = (struct background_prime){
        .task.background = true,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .requested = PTHREAD_COND_INITIALIZER,
        .wanted = VKW_MAP(struct pack_set *, unsigned),
    };
    return VKW_OK;
}

enum vkw_code background_prime_start(struct background_prime *background_prime, struct pool *pool,
                                     struct device_probe *device_probe, struct sync *sync,
                                     struct vkw_error *err)
{
    background_prime->pool = pool;
    background_prime->device_probe = device_probe;
    background_prime->sync = sync;
    if (pthread_create(&background_prime->thread, NULL, background_prime_main, background_prime) ==
        0)
        return VKW_OK;
    background_prime->pool = NULL;
    return vkw_fail(err, VKW_NO_MEMORY, "cannot start a thread");
}

void background_prime_stop(struct background_prime *background_prime)
{
    pthread_mutex_lock(&background_prime->mutex);
    background_prime->task.cancelled = true;
    pthread_cond_signal(&background_prime->requested);
    pthread_mutex_unlock(&background_prime->mutex);
    if (background_prime->pool)
        pthread_join(background_prime->thread, NULL);
}

void background_prime_destroy(struct background_prime *background_prime)
{
    if (background_prime)
        vkw_map_finish(&background_prime->wanted);
    free(background_prime);
}
