/* Fetching for a program that starts. Each fleet has a thread for it, which counts as a command, so
 * neither another fleet nor a long sync in the background holds it up. */
#include "daemon/sync/state.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

/* How long a fleet that failed last time has to answer, so that being offline costs a game little.
 */
#define DOUBT_MS 500
/* A program makes several devices as it starts. */
#define FRESH_MS 2000
#define CANCEL_POLL_MS 50

static uint32_t bit_of(const struct membership *membership)
{
    return 1U << membership->slot;
}

static bool has_packs(struct store *store, struct app *app, const struct vkw_hash *target)
{
    struct pack_set *set;
    if (store_pack_set(store, app, target, &set, NULL) != VKW_OK)
        return false;
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    return view.count;
}

static enum vkw_code fetch(struct fleet_session *session, struct launch *launch,
                           struct vkw_error *err)
{
    struct membership *membership = session->membership;
    struct app *app = launch->app;
    VKW_TRY(head_refresh(session, err));
    pthread_mutex_lock(&session->sync->mutex);
    launch->doubtful &= ~bit_of(membership);
    pthread_mutex_unlock(&session->sync->mutex);
    if (!vkw_head_find(session->head, &app->id))
        return VKW_OK;
    /* Looking for lost blobs reads all of the app's uses, which is too slow for every launch. */
    bool check = !has_packs(session->store, app, &launch->target.name);
    membership_hold(membership);
    enum vkw_code code =
        pull_app(session, app, &(struct target_choice){&launch->target}, check, err);
    membership_release(membership);
    return code;
}

static void serve(struct membership *membership, struct launch *launch, bool was_failing)
{
    struct sync *sync = membership->sync;
    VKW_AUTO(fleet_session) session = {0};
    struct vkw_error err;
    if (session_resume(&session, membership, &sync->launch_task, &err) != VKW_OK ||
        !vkw_invite_covers(&session.invite, launch->app->name))
        return;
    enum vkw_code code = fetch(&session, launch, &err);
    if (is_about_fleet(code) || (code == VKW_OK && was_failing))
        session_conclude(&session, code, &err);
    else if (code != VKW_OK && code != VKW_CANCELLED)
        vkw_log(VKW_LOG_WARNING, "cannot fetch %s: %s", launch->app->name, err.message);
    if (code == VKW_OK && was_failing)
        sync_notice_app(sync);
    if (session.transfer.received >= VKW_MIB)
        store_ask_to_settle(sync->setup.store);
}

/* The newest first, as that is the one that somebody is looking at. */
static struct launch *next_for(const struct membership *membership)
{
    struct launch *launches = membership->sync->launches, *next = NULL;
    for (size_t i = 0; i < LAUNCHES_MAX; i++)
        if (launches[i].pending & bit_of(membership) && (!next || launches[i].began > next->began))
            next = &launches[i];
    return next;
}

static void *serve_launches(void *context)
{
    struct membership *membership = context;
    struct sync *sync = membership->sync;
    pthread_mutex_lock(&sync->mutex);
    while (!sync->stopping) {
        struct launch *launch = next_for(membership);
        if (!launch) {
            pthread_cond_wait(&sync->changed, &sync->mutex);
            continue;
        }
        bool was_failing = membership->failures;
        pthread_mutex_unlock(&sync->mutex);
        serve(membership, launch, was_failing);
        pthread_mutex_lock(&sync->mutex);
        launch->pending &= ~bit_of(membership);
        launch->ended = vkw_now_us();
        pthread_cond_broadcast(&sync->changed);
    }
    pthread_mutex_unlock(&sync->mutex);
    return NULL;
}

/* The one for this app and target, or else the oldest that has ended, emptied. NULL if all are
 * under way, which leaves the app to the next sync. */
static struct launch *find(struct sync *sync, struct app *app, const struct vkw_target *target)
{
    struct launch *oldest = NULL;
    for (struct launch *launch = sync->launches; launch < sync->launches + LAUNCHES_MAX; launch++) {
        if (launch->app == app && vkw_hash_equal(&launch->target.name, &target->name))
            return launch;
        if (!launch->pending && (!oldest || launch->began < oldest->began))
            oldest = launch;
    }
    if (oldest)
        *oldest = (struct launch){app, *target};
    return oldest;
}

/* Under the mutex. A fleet that is still at work on the last launch goes on with that. */
static void begin(struct sync *sync, struct launch *launch)
{
    if (!launch->pending)
        launch->began = vkw_now_us();
    EACH_SLOT (membership, sync) {
        if (!membership->role || sync->stopping || launch->pending & bit_of(membership))
            continue;
        if (!membership->launch_thread_started)
            membership->launch_thread_started =
                pthread_create(&membership->launch_thread, NULL, serve_launches, membership) == 0;
        if (membership->launch_thread_started)
            launch->pending |= bit_of(membership);
        launch->doubtful &= ~bit_of(membership);
        if (membership->failures)
            launch->doubtful |= bit_of(membership);
    }
    pthread_cond_broadcast(&sync->changed);
}

void sync_notice_launch(struct sync *sync, struct app *app, const struct vkw_target *target)
{
    pthread_mutex_lock(&sync->mutex);
    struct launch *launch = app->disabled ? NULL : find(sync, app, target);
    if (launch && !launch->pending &&
        (!launch->ended || vkw_now_us() - launch->ended > FRESH_MS * 1000ULL))
        begin(sync, launch);
    pthread_mutex_unlock(&sync->mutex);
}

bool sync_fetch_app(struct sync *sync, struct app *app, const struct vkw_target *target,
                    uint64_t wait_ms, struct task *task)
{
    pthread_mutex_lock(&sync->mutex);
    struct launch *launch = app->disabled ? NULL : find(sync, app, target);
    if (launch)
        begin(sync, launch);
    uint64_t began = launch ? launch->began : 0;
    while (launch && launch->began == began && launch->pending && !sync->stopping) {
        uint64_t most = launch->pending & ~launch->doubtful ? wait_ms : VKW_MIN(wait_ms, DOUBT_MS);
        uint64_t deadline = began + 1000 * most;
        if (vkw_now_us() >= deadline || task->cancelled)
            break;
        vkw_wait_until(&sync->changed, &sync->mutex,
                       VKW_MIN(deadline, vkw_deadline_in_ms(CANCEL_POLL_MS)));
    }
    bool whole = !launch || launch->began != began || !launch->pending;
    pthread_mutex_unlock(&sync->mutex);
    return whole;
}
