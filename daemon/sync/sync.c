/* The threads that sync in the background, one for each fleet. A command cancels such a sync, which
 * loses nothing, and the thread waits until no command is running. */
#include <errno.h>
#include <stdlib.h>

#include "daemon/sync/head_policy.h"
#include "daemon/sync/sharing.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define CANCEL_POLL_MS 50

enum vkw_code sync_lock_take(struct sync *sync, struct sync_lock *lock, struct task *task,
                             struct vkw_error *err)
{
    pthread_mutex_lock(&sync->mutex);
    while (lock->taken && !task->cancelled && !sync->stopping)
        vkw_wait_until(&sync->changed, &sync->mutex, vkw_deadline_in_ms(CANCEL_POLL_MS));
    bool available = !lock->taken;
    lock->taken = true;
    pthread_mutex_unlock(&sync->mutex);
    return available ? VKW_OK : vkw_fail(err, VKW_CANCELLED, "cancelled");
}

void sync_lock_release(struct sync *sync, struct sync_lock *lock)
{
    pthread_mutex_lock(&sync->mutex);
    lock->taken = false;
    pthread_cond_broadcast(&sync->changed);
    pthread_mutex_unlock(&sync->mutex);
}

struct vkw_path membership_path(const struct membership *membership, const char *name)
{
    const char *state = store_folder(membership->sync->setup.store);
    return membership->slot ? vkw_path("%s/fleet/%u/%s", state, membership->slot, name)
                            : vkw_path("%s/fleet/%s", state, name);
}

/* The wait after a recording, and after a first failure: long enough for a burst of recipes to go
 * in one upload. It is 5 s at the default interval, and whoever asks for rare syncs gets a longer
 * one. */
static uint64_t soon_ms(const struct sync *sync)
{
    return VKW_MAX(sync->setup.config->sync_interval / 180, 1000);
}

/* Within a quarter either way, so that machines that started together drift apart. */
static uint64_t jittered(uint64_t milliseconds)
{
    uint32_t noise = 0;
    vkw_random(&noise, sizeof noise, NULL);
    return vkw_deadline_in_ms(milliseconds - milliseconds / 4 + noise % (milliseconds / 2 + 1));
}

/* Under the mutex. Only ever brings the next sync forward. */
static void schedule(struct membership *membership, uint64_t milliseconds)
{
    struct sync *sync = membership->sync;
    if (!membership->record.size)
        return;
    uint64_t due = jittered(VKW_MIN(milliseconds, sync->setup.config->sync_interval));
    if (due < membership->due) {
        membership->due = due;
        pthread_cond_broadcast(&sync->changed);
    }
}

/* A recording does not cut short the wait after a failure. */
static void notice(struct membership *membership, uint64_t milliseconds)
{
    pthread_mutex_lock(&membership->sync->mutex);
    if (!membership->failures)
        schedule(membership, milliseconds);
    pthread_mutex_unlock(&membership->sync->mutex);
}

bool is_about_fleet(enum vkw_code code)
{
    return code == VKW_UNAVAILABLE || code == VKW_TIMEOUT || code == VKW_CORRUPT;
}

void session_conclude(const struct fleet_session *session, enum vkw_code code,
                      const struct vkw_error *err)
{
    struct sync *sync = session->sync;
    struct membership *membership = session->membership;
    struct fleet_status *status = &membership->status;
    pthread_mutex_lock(&sync->mutex);
    const char *problem = code == VKW_OK ? session->warning.text : err->message;
    if (code == VKW_CANCELLED) {
        schedule(membership, soon_ms(sync));
    } else if (session->joins == membership->joins) {
        if (strcmp(problem, status->problem.text) != 0 && (code || session->task->background))
            vkw_log(problem[0] ? VKW_LOG_WARNING : VKW_LOG_INFO, "fleet: %s (%s)",
                    problem[0] ? problem : "in step again", status->url.text);
        vkw_text_copy(status->problem.text, sizeof status->problem.text, problem);
        membership->failures = code == VKW_OK ? 0 : membership->failures + 1;
        uint64_t wait = session->retry_in_ms ? session->retry_in_ms : UINT64_MAX;
        if (code != VKW_OK)
            wait = soon_ms(sync) << VKW_MIN(membership->failures - 1, 10);
        else if (membership->check_pack_sets)
            wait = VKW_MIN(wait, soon_ms(sync));
        schedule(membership, wait);
        bool builds = membership->role == VKW_ROLE_BUILDER && sync->setup.config->compile;
        membership->poll_due = builds && code == VKW_OK ? jittered(soon_ms(sync)) : VKW_NEVER;
        pthread_cond_broadcast(&sync->changed);
    }
    pthread_mutex_unlock(&sync->mutex);
}

/* Tells of the end once no fleet has yet to be asked about today's targets. */
static void end_sync(struct membership *ended, enum vkw_code code)
{
    struct sync *sync = ended->sync;
    bool pending = code == VKW_CANCELLED, fetched = true;
    pthread_mutex_lock(&sync->mutex);
    ended->syncing = false;
    EACH_SLOT (membership, sync) {
        if (!membership->role)
            continue;
        fetched &= !membership->failures;
        pending |= !membership->failures && (membership->syncing || membership->check_pack_sets);
    }
    pthread_mutex_unlock(&sync->mutex);
    if (!pending)
        sync->setup.ended(sync->setup.context, fetched);
}

enum vkw_code session_sync(struct fleet_session *session, struct membership *membership,
                           struct task *task, struct totals *totals, struct vkw_error *err)
{
    struct sync *sync = membership->sync;
    VKW_TRY(sync_lock_take(sync, &membership->run, task, err));
    pthread_mutex_lock(&sync->mutex);
    membership->due = VKW_NEVER;
    membership->syncing = true;
    pthread_mutex_unlock(&sync->mutex);
    enum vkw_code code = session_resume(session, membership, task, err);
    if (code == VKW_OK)
        code = run_sync(session, totals, err);
    if (session->transfer.sent + session->transfer.received >= VKW_MIB)
        store_ask_to_settle(sync->setup.store);
    if (session->sync)
        session_conclude(session, code, err);
    end_sync(membership, code);
    sync_lock_release(sync, &membership->run);
    return code;
}

/* One conditional request, by which a builder learns of work long before its next sync. That sync
 * also deals with a failure. */
static void poll_head(struct membership *membership)
{
    struct sync *sync = membership->sync;
    VKW_AUTO(fleet_session) session = {0};
    struct vkw_error err;
    enum vkw_code code = session_resume(&session, membership, &membership->background, &err);
    if (code == VKW_OK)
        code = head_refresh(&session, &err);
    pthread_mutex_lock(&sync->mutex);
    membership->poll_due = jittered(soon_ms(sync));
    if (code != VKW_CANCELLED && (code || session_head_version(&session) != membership->built)) {
        membership->poll_due = VKW_NEVER;
        schedule(membership, 0);
    }
    pthread_mutex_unlock(&sync->mutex);
}

static void *sync_in_background(void *context)
{
    struct membership *membership = context;
    struct sync *sync = membership->sync;
    pthread_mutex_lock(&sync->mutex);
    while (!sync->stopping) {
        uint64_t due =
            membership->waiters ? VKW_NEVER : VKW_MIN(membership->due, membership->poll_due);
        if (vkw_now_us() < due) {
            vkw_wait_until(&sync->changed, &sync->mutex, due);
            continue;
        }
        bool polls = vkw_now_us() < membership->due;
        membership->background.cancelled = false;
        pthread_mutex_unlock(&sync->mutex);
        VKW_AUTO(fleet_session) session = {0};
        struct vkw_error err;
        if (polls)
            poll_head(membership);
        else
            session_sync(&session, membership, &membership->background, &(struct totals){0}, &err);
        pthread_mutex_lock(&sync->mutex);
    }
    pthread_mutex_unlock(&sync->mutex);
    return NULL;
}

enum vkw_code membership_start(struct membership *membership, struct vkw_error *err)
{
    struct sync *sync = membership->sync;
    int failure = 0;
    pthread_mutex_lock(&sync->mutex);
    schedule(membership, soon_ms(sync));
    if (!membership->started && !sync->stopping) {
        failure = pthread_create(&membership->thread, NULL, sync_in_background, membership);
        membership->started = !failure;
    }
    pthread_mutex_unlock(&sync->mutex);
    errno = failure;
    return failure ? vkw_fail_errno(err, "cannot start a thread") : VKW_OK;
}

/* Before a fleet is left, with the notes that tell what came from it. */
static void recall_origins(struct sync *sync)
{
    VKW_AUTO(sharing) sharing = {0};
    struct vkw_error err;
    if (sync_has_joined(sync) && sharing_open(&sharing, sync, &sync->launch_task, &err) != VKW_OK)
        vkw_log(VKW_LOG_WARNING, "%s", err.message);
}

enum vkw_code sync_create(const struct sync_setup *setup, struct sync **sync, struct vkw_error *err)
{
    struct sync *made = malloc(sizeof *made);
    if (!made)
        return vkw_fail_memory(err);
    *made = (struct sync){
        .setup = *setup,
        .rate_limit = {setup->config->bandwidth_limit},
        .trust = PTHREAD_MUTEX_INITIALIZER,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .changed = PTHREAD_COND_INITIALIZER,
    };
    EACH_SLOT (membership, made) {
        *membership =
            (struct membership){made, (uint8_t)(membership - made->memberships), .due = VKW_NEVER,
                                .poll_due = VKW_NEVER, .background = {.background = true}};
        membership_recall(membership);
    }
    recall_origins(made);
    drop_ins_apply(made);
    *sync = made;
    EACH_SLOT (membership, made)
        if (membership->role)
            VKW_TRY(membership_start(membership, err));
    return VKW_OK;
}

void sync_stop(struct sync *sync)
{
    pthread_mutex_lock(&sync->mutex);
    sync->stopping = sync->launch_task.cancelled = true;
    EACH_SLOT (membership, sync)
        membership->background.cancelled = true;
    pthread_cond_broadcast(&sync->changed);
    pthread_mutex_unlock(&sync->mutex);
    EACH_SLOT (membership, sync) {
        if (membership->started)
            pthread_join(membership->thread, NULL);
        if (membership->launch_thread_started)
            pthread_join(membership->launch_thread, NULL);
        membership->started = membership->launch_thread_started = false;
    }
}

void sync_destroy(struct sync *sync)
{
    if (!sync)
        return;
    sync_stop(sync);
    EACH_SLOT (membership, sync)
        vkw_buffer_finish(&membership->record);
    free(sync);
}

void membership_hold(struct membership *membership)
{
    pthread_mutex_lock(&membership->sync->mutex);
    membership->waiters++;
    membership->background.cancelled = true;
    membership->module_failure_until = 0;
    pthread_mutex_unlock(&membership->sync->mutex);
}

void membership_release(struct membership *membership)
{
    pthread_mutex_lock(&membership->sync->mutex);
    membership->waiters--;
    pthread_cond_broadcast(&membership->sync->changed);
    pthread_mutex_unlock(&membership->sync->mutex);
}

void membership_notice_loss(struct membership *membership)
{
    EACH_SLOT (other, membership->sync) {
        other->check_pack_sets = true;
        if (other != membership)
            notice(other, 0);
    }
}

void sync_notice_outbox(struct sync *sync)
{
    EACH_SLOT (membership, sync)
        if (membership->role >= VKW_ROLE_REPORTER)
            notice(membership, soon_ms(sync));
}

void sync_notice_app(struct sync *sync)
{
    EACH_SLOT (membership, sync)
        notice(membership, soon_ms(sync));
}

void sync_notice_targets(struct sync *sync)
{
    EACH_SLOT (membership, sync) {
        membership->check_pack_sets = true;
        notice(membership, 0);
    }
}

void sync_notice_loss(struct sync *sync, struct pack_set *set)
{
    if (app_is_followed(pack_set_app(set)))
        sync_notice_targets(sync);
}

bool sync_fleet_status(struct sync *sync, size_t slot, struct fleet_status *status)
{
    const struct fleet_status *kept = &sync->memberships[slot].status;
    pthread_mutex_lock(&sync->mutex);
    bool found = kept->fleet.text[0] || kept->problem.text[0];
    if (found)
        *status = *kept;
    pthread_mutex_unlock(&sync->mutex);
    if (found && !status->problem.text[0])
        status->problem = head_expiry(status->head_expires_ms);
    return found;
}

static void add_text(struct vkw_text *list, const char *text)
{
    if (text[0])
        vkw_text_copy(list->text, sizeof list->text,
                      vkw_path("%s%s%s", list->text, list->text[0] ? "; " : "", text).text);
}

void sync_status(struct sync *sync, struct sync_status *status)
{
    *status = (struct sync_status){0};
    struct fleet_status one;
    for (size_t slot = 0; slot < SYNC_FLEETS_MAX; slot++) {
        if (sync_fleet_status(sync, slot, &one)) {
            add_text(&status->fleet, one.fleet.text);
            add_text(&status->problem, one.problem.text);
        }
    }
}
