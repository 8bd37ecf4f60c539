/* The calls of sync.h, and the thread that syncs in the background. A command cancels that thread's
 * sync, which loses nothing, and the thread waits until no command is running. */
#include <errno.h>
#include <stdlib.h>

#include "daemon/sync/fleet_session.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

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
static void schedule(struct sync *sync, uint64_t milliseconds)
{
    uint64_t interval = sync->setup.config->sync_interval;
    if (!sync->membership.size)
        return;
    uint64_t due = jittered(VKW_MIN(milliseconds, interval));
    if (due < sync->due) {
        sync->due = due;
        pthread_cond_broadcast(&sync->changed);
    }
}

/* A recording does not cut short the wait after a failure. */
static void notice(struct sync *sync, uint64_t milliseconds)
{
    pthread_mutex_lock(&sync->mutex);
    if (!sync->failures)
        schedule(sync, milliseconds);
    pthread_mutex_unlock(&sync->mutex);
}

static void describe(struct sync *sync, const struct fleet_session *session)
{
    const struct vkw_invite *invite = &session->invite;
    struct vkw_path line =
        vkw_path("%s as %s (%s)%s%s", invite->url, invite->name, vkw_role_name(invite->role),
                 session->mirror.text[0] ? ", reading from " : "", session->mirror.text);
    pthread_mutex_lock(&sync->mutex);
    sync->role = invite->role;
    sync->status.fleet = vkw_text_printable(line.text);
    pthread_mutex_unlock(&sync->mutex);
}

/* Records how talking to the fleet went, and plans the next sync. */
static void conclude(struct sync *sync, const struct fleet_session *session, enum vkw_code code,
                     const struct vkw_error *err)
{
    pthread_mutex_lock(&sync->mutex);
    const char *problem = code == VKW_OK ? session->warning.text : err->message;
    if (code == VKW_CANCELLED) {
        schedule(sync, soon_ms(sync));
    } else {
        if (strcmp(problem, sync->status.problem.text) != 0 && (code || session->task->background))
            vkw_log(problem[0] ? VKW_LOG_WARNING : VKW_LOG_INFO, "fleet: %s",
                    problem[0] ? problem : "in step again");
        vkw_text_copy(sync->status.problem.text, sizeof sync->status.problem.text, problem);
        sync->failures = code == VKW_OK ? 0 : sync->failures + 1;
        uint64_t wait = session->retry_in_ms ? session->retry_in_ms : UINT64_MAX;
        if (code != VKW_OK)
            wait = soon_ms(sync) << VKW_MIN(sync->failures - 1, 10);
        schedule(sync,
                 sync->check_pack_sets && code == VKW_OK ? VKW_MIN(wait, soon_ms(sync)) : wait);
    }
    pthread_mutex_unlock(&sync->mutex);
}

static enum vkw_code sync_once(struct sync *sync, struct fleet_session *session, struct task *task,
                               struct totals *totals, struct vkw_error *err)
{
    VKW_TRY(sync_lock_take(sync, SYNC_LOCK_RUN, task, err));
    pthread_mutex_lock(&sync->mutex);
    sync->due = VKW_NEVER;
    pthread_mutex_unlock(&sync->mutex);
    enum vkw_code code = session_resume(session, sync, task, err);
    if (code == VKW_OK)
        code = run_sync(session, totals, err);
    sync_lock_release(sync, SYNC_LOCK_RUN);
    if (session->transfer.sent + session->transfer.received >= VKW_MIB)
        store_ask_to_settle(sync->setup.store);
    if (code != VKW_NOT_FOUND || session->sync)
        conclude(sync, session, code, err);
    /* If the targets have changed meanwhile, another sync follows. */
    if (code != VKW_CANCELLED && session->sync && (code || !sync->check_pack_sets))
        sync->setup.ended(sync->setup.context, code == VKW_OK);
    return code;
}

static void *sync_in_background(void *context)
{
    struct sync *sync = context;
    pthread_mutex_lock(&sync->mutex);
    while (!sync->stopping) {
        if (sync->waiters || vkw_now_us() < sync->due) {
            vkw_wait_until(&sync->changed, &sync->mutex, sync->waiters ? VKW_NEVER : sync->due);
            continue;
        }
        sync->background.cancelled = false;
        pthread_mutex_unlock(&sync->mutex);
        VKW_AUTO(fleet_session) session = {.task = &sync->background};
        struct vkw_error err;
        sync_once(sync, &session, &sync->background, &(struct totals){0}, &err);
        pthread_mutex_lock(&sync->mutex);
    }
    pthread_mutex_unlock(&sync->mutex);
    return NULL;
}

/* A membership that cannot be read is a problem to show, and no reason not to serve. */
static void recall_membership(struct sync *sync)
{
    struct vkw_error err;
    VKW_AUTO(fleet_session) session = {0};
    enum vkw_code code = vkw_file_read(sync_path(sync, "membership").text, 2 * VKW_INVITE_MAX,
                                       &sync->membership, &err);
    if (code == VKW_NOT_FOUND)
        return;
    if (code == VKW_OK)
        code = session_resume(&session, sync, &sync->background, &err);
    if (code == VKW_OK) {
        describe(sync, &session);
        notice(sync, soon_ms(sync));
        return;
    }
    vkw_wrap(&err, code, "cannot use the stored membership");
    vkw_log(VKW_LOG_ERROR, "%s", err.message);
    vkw_text_copy(sync->status.problem.text, sizeof sync->status.problem.text, err.message);
    vkw_buffer_clear(&sync->membership);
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
        .due = VKW_NEVER,
        .background = {.background = true},
    };
    recall_membership(made);
    *sync = made;
    errno = pthread_create(&made->thread, NULL, sync_in_background, made);
    made->started = !errno;
    return made->started ? VKW_OK : vkw_fail_errno(err, "cannot start a thread");
}

void sync_stop(struct sync *sync)
{
    pthread_mutex_lock(&sync->mutex);
    sync->stopping = sync->background.cancelled = true;
    pthread_cond_broadcast(&sync->changed);
    pthread_mutex_unlock(&sync->mutex);
    if (sync->started)
        pthread_join(sync->thread, NULL);
    sync->started = false;
}

void sync_destroy(struct sync *sync)
{
    if (!sync)
        return;
    sync_stop(sync);
    vkw_buffer_finish(&sync->membership);
    free(sync);
}

/* A command in progress. */
struct sync_command {
    struct sync *sync;
    uint64_t module_bytes; /* at its start */
    struct fleet_session session;
};

static void command_begin(struct sync_command *command, struct sync *sync, struct task *task)
{
    *command = (struct sync_command){sync, sync->module_bytes, {.task = task}};
    pthread_mutex_lock(&sync->mutex);
    sync->waiters++;
    sync->background.cancelled = true;
    sync->module_failure_until = 0;
    pthread_mutex_unlock(&sync->mutex);
}

static void sync_command_finish(struct sync_command *command)
{
    fleet_session_finish(&command->session);
    pthread_mutex_lock(&command->sync->mutex);
    command->sync->waiters--;
    pthread_cond_broadcast(&command->sync->changed);
    pthread_mutex_unlock(&command->sync->mutex);
}

static void command_count(const struct sync_command *command, struct totals *totals)
{
    const struct fleet_session *session = &command->session;
    totals->bytes_sent = session->transfer.sent;
    totals->bytes_received =
        session->transfer.received + command->sync->module_bytes - command->module_bytes;
    if (!session->warning.text[0])
        return;
    struct vkw_path note =
        vkw_path("%s%s%s", session->warning.text, totals->note[0] ? "; " : "", totals->note);
    vkw_text_copy(totals->note, sizeof totals->note, note.text);
}

enum vkw_code sync_join(struct sync *sync, struct vkw_bytes invite, const char *mirror,
                        struct task *task, struct vkw_text *report, struct vkw_error *err)
{
    struct vkw_url url = {""};
    if (mirror[0])
        VKW_TRY(vkw_url_parse_mirror(mirror, &url, err));
    VKW_AUTO(vkw_buffer) membership = {0};
    membership_write(&url, invite, &membership);
    if (membership.failed)
        return vkw_fail_memory(err);
    VKW_AUTO(sync_command) command;
    command_begin(&command, sync, task);
    struct fleet_session *session = &command.session;
    VKW_TRY(session_open(session, sync, task, VKW_VIEW(membership), err));
    if (mirror[0] && !session->mirror.text[0])
        session_warn(session, "a builder reads from the server, so the mirror is not used");

    VKW_TRY(sync_lock_take(sync, SYNC_LOCK_RUN, task, err));
    enum vkw_code code = head_join(session, VKW_VIEW(membership), err);
    sync_lock_release(sync, SYNC_LOCK_RUN);
    if (session->joins) {
        describe(sync, session);
        conclude(sync, session, code, err);
        notice(sync, soon_ms(sync));
    }
    VKW_TRY(vkw_wrap(err, code, "cannot join"));
    struct sync_status status;
    sync_status(sync, &status);
    vkw_log(VKW_LOG_INFO, "joined %s", status.fleet.text);
    const char *warning = session->warning.text;
    vkw_text_copy(
        report->text, sizeof report->text,
        vkw_path("Joined %s%s%s", status.fleet.text, warning[0] ? ", but " : "", warning).text);
    return VKW_OK;
}

enum vkw_code sync_now(struct sync *sync, struct task *task, struct totals *totals,
                       struct vkw_error *err)
{
    VKW_AUTO(sync_command) command;
    command_begin(&command, sync, task);
    enum vkw_code code = sync_once(sync, &command.session, task, totals, err);
    command_count(&command, totals);
    return code;
}

enum vkw_code sync_prefetch(struct sync *sync, struct app *app, const struct probed_device *device,
                            struct task *task, struct totals *totals, struct vkw_error *err)
{
    VKW_AUTO(sync_command) command;
    command_begin(&command, sync, task);
    VKW_TRY(session_resume(&command.session, sync, task, err));
    enum vkw_code code = run_prefetch(&command.session, app, device, totals, err);
    command_count(&command, totals);
    store_ask_to_settle(sync->setup.store);
    /* Other failures are about this app, not about the fleet. */
    if (code == VKW_OK || code == VKW_UNAVAILABLE || code == VKW_TIMEOUT || code == VKW_CORRUPT)
        conclude(sync, &command.session, code, err);
    return code;
}

void sync_notice_outbox(struct sync *sync)
{
    if (sync->role >= VKW_ROLE_REPORTER)
        notice(sync, soon_ms(sync));
}

void sync_notice_targets(struct sync *sync)
{
    sync->check_pack_sets = true;
    notice(sync, 0);
}

void sync_notice_loss(struct sync *sync, struct pack_set *set)
{
    if (!app_is_followed(pack_set_app(set)))
        return;
    sync->check_pack_sets = true;
    notice(sync, 0);
}

void sync_status(struct sync *sync, struct sync_status *status)
{
    pthread_mutex_lock(&sync->mutex);
    *status = sync->status;
    pthread_mutex_unlock(&sync->mutex);
}
