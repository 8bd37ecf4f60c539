#include "daemon/maintenance/background_prime.h"

#include <stdlib.h>
#include <time.h>

#include "lib/util/log.h"

/* Each `reasons` has a bit for each enum reprime_reason. */
struct sweeper {
    struct pool *pool; /* NULL until it is started */
    struct drivers *drivers;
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

static bool is_due(struct sweeper *sweeper, struct app *app, const struct vkw_hash *target,
                   unsigned reasons)
{
    struct sync_status fleet;
    sync_status(sweeper->sync, &fleet);
    uint64_t now = (uint64_t)time(NULL), last_used = app->last_used;
    const struct reprime_facts facts = {
        .enabled = app->listed && !app->disabled,
        .subscribed = app->subscribed,
        .joined = fleet.fleet.text[0],
        .primed =
            app->subscribed ? sync_primed(pool_store(sweeper->pool), app, target) : PRIMED_NOT,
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

static void enqueue(struct sweeper *sweeper, struct pack_set *pack_set, unsigned reasons)
{
    pthread_mutex_lock(&sweeper->mutex);
    unsigned *all =
        pack_set ? vkw_map_put(&sweeper->wanted, &pack_set, NULL) : &sweeper->reasons_for_all;
    if (all)
        *all |= reasons;
    pthread_cond_signal(&sweeper->requested);
    pthread_mutex_unlock(&sweeper->mutex);
}

static void enqueue_due(struct sweeper *sweeper, unsigned reasons)
{
    struct store *store = pool_store(sweeper->pool);
    struct vkw_target target;
    struct pack_set *pack_set;
    if (!drivers_peek(sweeper->drivers, &target))
        return;
    for (struct app *app = store_apps(store); app; app = app->next)
        if (is_due(sweeper, app, &target.name, reasons) &&
            store_pack_set(store, app, &target.name, &pack_set, NULL) == VKW_OK)
            enqueue(sweeper, pack_set, reasons);
}

static void prime_if_due(struct sweeper *sweeper, struct pack_set *pack_set, unsigned reasons)
{
    struct store *store = pool_store(sweeper->pool);
    struct app *app = pack_set_app(pack_set);
    const struct vkw_hash *target = pack_set_target(pack_set);
    struct device device;
    if (reasons >> REPRIME_LOST_BLOBS & 1)
        sync_set_primed(store, app, target, PRIMED_NOT, NULL);
    if (!is_due(sweeper, app, target, reasons) ||
        drivers_find(sweeper->drivers, VKW_BYTES(target, sizeof *target), &device, NULL) ||
        !device.caches)
        return;
    struct totals totals = {0};
    struct vkw_error err;
    enum vkw_code code = prime_app(sweeper->pool, app, &device, &sweeper->task, &totals, &err);
    if (code == VKW_OK && app->subscribed && !(reasons >> REPRIME_QUEUE_FULL & 1))
        code = sync_set_primed(store, app, target,
                               reasons >> REPRIME_SYNCED & 1 ? PRIMED_FULLY : PRIMED_OFFLINE, &err);
    if (code && code != VKW_CANCELLED)
        vkw_log(VKW_LOG_WARNING, "%s: cannot prime: %s", app->name, err.message);
    else if (totals.compiled)
        vkw_log(VKW_LOG_INFO, "%s: compiled %ju pipelines", app->name, (uintmax_t)totals.compiled);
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

static void *sweeper_main(void *context)
{
    struct sweeper *sweeper = context;
    pthread_mutex_lock(&sweeper->mutex);
    while (!sweeper->task.cancelled) {
        unsigned reasons = sweeper->reasons_for_all;
        sweeper->reasons_for_all = 0;
        struct pack_set *pack_set = reasons ? NULL : take_latest(&sweeper->wanted, &reasons);
        sweeper->busy = pack_set;
        if (!reasons) {
            pthread_cond_wait(&sweeper->requested, &sweeper->mutex);
            continue;
        }
        pthread_mutex_unlock(&sweeper->mutex);
        if (pool_compiles(sweeper->pool) && pack_set)
            prime_if_due(sweeper, pack_set, reasons);
        else if (pool_compiles(sweeper->pool))
            enqueue_due(sweeper, reasons);
        pthread_mutex_lock(&sweeper->mutex);
    }
    pthread_mutex_unlock(&sweeper->mutex);
    return NULL;
}

void sweeper_request(struct sweeper *sweeper, struct pack_set *pack_set, enum reprime_reason reason)
{
    enqueue(sweeper, pack_set, 1U << reason);
}

void sweeper_request_all(struct sweeper *sweeper, enum reprime_reason reason)
{
    enqueue(sweeper, NULL, 1U << reason);
}

uint64_t sweeper_backlog(struct sweeper *sweeper)
{
    pthread_mutex_lock(&sweeper->mutex);
    uint64_t backlog = sweeper->wanted.count + sweeper->busy;
    pthread_mutex_unlock(&sweeper->mutex);
    return backlog;
}

enum vkw_code sweeper_create(struct sweeper **sweeper, struct vkw_error *err)
{
    *sweeper = malloc(sizeof **sweeper);
    if (!*sweeper)
        return vkw_fail_memory(err);
    **sweeper = (struct sweeper){
        .task.background = true,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .requested = PTHREAD_COND_INITIALIZER,
        .wanted = VKW_MAP(struct pack_set *, unsigned),
    };
    return VKW_OK;
}

enum vkw_code sweeper_start(struct sweeper *sweeper, struct pool *pool, struct drivers *drivers,
                            struct sync *sync, struct vkw_error *err)
{
    sweeper->pool = pool;
    sweeper->drivers = drivers;
    sweeper->sync = sync;
    if (pthread_create(&sweeper->thread, NULL, sweeper_main, sweeper) == 0)
        return VKW_OK;
    sweeper->pool = NULL;
    return vkw_fail(err, VKW_NO_MEMORY, "cannot start a thread");
}

void sweeper_stop(struct sweeper *sweeper)
{
    pthread_mutex_lock(&sweeper->mutex);
    sweeper->task.cancelled = true;
    pthread_cond_signal(&sweeper->requested);
    pthread_mutex_unlock(&sweeper->mutex);
    if (sweeper->pool)
        pthread_join(sweeper->thread, NULL);
}

void sweeper_destroy(struct sweeper *sweeper)
{
    if (sweeper)
        vkw_map_finish(&sweeper->wanted);
    free(sweeper);
}
