/* Joining and leaving: which fleet has which slot. */
#include <errno.h>
#include <unistd.h>

#include "daemon/sync/sharing.h"
#include "daemon/sync/state.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define RECORD_MAX (4 * VKW_INVITE_MAX)

static struct vkw_path record_path(const struct membership *membership)
{
    return membership_path(membership, "membership");
}

static void describe(const struct fleet_session *session, struct fleet_status *status)
{
    const struct vkw_invite *invite = &session->invite;
    struct vkw_path line =
        vkw_path("%s as %s (%s)%s%s", invite->url, invite->name, vkw_role_name(invite->role),
                 session->mirror.text[0] ? ", reading from " : "", session->mirror.text);
    status->id = invite->keys.authority;
    status->head_issued_ms = session->head ? session->head->issued : 0;
    status->head_expires_ms = session->head ? session->head->expires : 0;
    status->url = vkw_text_printable(invite->url);
    status->fleet = vkw_text_printable(line.text);
}

void membership_describe(const struct fleet_session *session)
{
    pthread_mutex_lock(&session->sync->mutex);
    if (session->joins == session->membership->joins)
        describe(session, &session->membership->status);
    pthread_mutex_unlock(&session->sync->mutex);
}

/* Makes `record` the slot's in memory. An empty one frees the slot. */
static enum vkw_code adopt(struct membership *membership, struct vkw_bytes record,
                           struct vkw_error *err)
{
    struct sync *sync = membership->sync;
    VKW_AUTO(fleet_session) session = {0};
    const struct vkw_invite *invite = &session.invite;
    struct fleet_status status = {0};
    if (record.size) {
        VKW_TRY(session_open(&session, sync, membership, &membership->background, record, err));
        head_load(&session, NULL);
        describe(&session, &status);
    }
    membership->occupied = record.size;
    membership->dropped_in = session.record.dropped_in;
    membership->fleet = status.id;

    pthread_mutex_lock(&sync->mutex);
    struct vkw_buffer old = membership->record;
    membership->record = session.record_bytes;
    session.record_bytes = old;
    membership->joins++;
    membership->role = invite->role;
    membership->status = status;
    membership->failures = 0;
    membership->due = membership->poll_due = VKW_NEVER;
    pthread_mutex_unlock(&sync->mutex);
    return VKW_OK;
}

void membership_recall(struct membership *membership)
{
    struct vkw_error err;
    VKW_AUTO(vkw_buffer) record = {0};
    enum vkw_code code = vkw_file_read(record_path(membership).text, RECORD_MAX, &record, &err);
    if (code == VKW_NOT_FOUND)
        return;
    if (code == VKW_OK)
        code = record.size ? adopt(membership, VKW_VIEW(record), &err)
                           : vkw_fail(&err, VKW_CORRUPT, "it is empty; join again");
    if (code == VKW_OK)
        return;
    vkw_wrap(&err, code, "cannot use the stored membership");
    vkw_log(VKW_LOG_ERROR, "%s", err.message);
    membership->occupied = true;
    membership->fleet = membership->status.id = head_authority(membership);
    membership->status.problem = vkw_text_printable(err.message);
}

enum vkw_code membership_store(struct membership *membership, struct vkw_bytes record,
                               struct vkw_error *err)
{
    VKW_TRY(vkw_folder_make(membership_path(membership, "cache").text, 0700, err));
    VKW_TRY(vkw_file_write(record_path(membership).text, record, 0600, err));
    return adopt(membership, record, err);
}

static bool is_replaceable(const struct membership *membership)
{
    return membership->occupied && !membership->dropped_in;
}

/* The fleet's own slot, else one that it replaces, else a free one. */
static enum vkw_code choose_slot(struct fleet_session *session, bool add, struct vkw_error *err)
{
    struct membership *own = NULL, *replaced = NULL, *vacant = NULL;
    EACH_SLOT (membership, session->sync) {
        if (membership->occupied &&
            vkw_hash_equal(&membership->fleet, &session->invite.keys.authority))
            own = membership;
        if (!add && !replaced && is_replaceable(membership))
            replaced = membership;
        if (!vacant && !membership->occupied)
            vacant = membership;
    }
    session->membership = own ? own : replaced ? replaced : vacant;
    if (!session->membership)
        return vkw_fail(err, VKW_LIMIT, "a daemon can be in at most %d fleets; leave one first",
                        SYNC_FLEETS_MAX);
    return VKW_OK;
}

/* For a fleet that may lack anything, or in place of one that had it. */
static enum vkw_code refill_outbox(struct store *store, struct vkw_error *err)
{
    for (struct app *app = store_apps(store); app; app = app->next)
        VKW_TRY(store_mark_all_unshared(store, app, err));
    return VKW_OK;
}

/* Blobs go before the file, as nothing could revoke them after it. The notes go last, as they keep
 * old heads out while the file is there. */
static enum vkw_code vacate(struct membership *membership, struct vkw_error *err)
{
    VKW_TRY(trust_drop_all(membership, err));
    struct vkw_path path = record_path(membership);
    if (unlink(path.text) != 0 && errno != ENOENT)
        return vkw_fail_errno(err, "cannot remove %s", path.text);
    VKW_TRY(adopt(membership, VKW_BYTES(NULL, 0), err));
    VKW_TRY(vkw_folder_sync(vkw_path_parent(path.text).text, err));
    VKW_TRY(vkw_folder_remove(membership_path(membership, "cache").text, err));
    return state_forget(membership, err);
}

enum vkw_code membership_leave(struct membership *membership, struct task *task,
                               struct vkw_error *err)
{
    struct sync *sync = membership->sync;
    struct fleet_status status = {0};
    sync_fleet_status(sync, membership->slot, &status);
    VKW_AUTO(sharing) sharing = {0};
    VKW_TRY(sharing_open(&sharing, sync, task, err));
    membership_hold(membership);
    enum vkw_code code = sync_lock_take(sync, &membership->run, task, err);
    if (code == VKW_OK) {
        pthread_mutex_lock(&sync->trust);
        code = vacate(membership, err);
        pthread_mutex_unlock(&sync->trust);
        sync_lock_release(sync, &membership->run);
    }
    membership_release(membership);
    VKW_TRY(vkw_wrap(err, code, "cannot leave %s", status.url.text));
    vkw_log(VKW_LOG_INFO, "left %s", status.url.text);
    return refill_outbox(sync->setup.store, err);
}

enum vkw_code membership_drop_in(struct sync *sync, struct vkw_bytes invite, const bool *settled,
                                 struct membership **joined, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) record = {0};
    VKW_AUTO(fleet_session) session = {0};
    struct task task = {0};
    membership_record_write(&(struct membership_record){.dropped_in = true, .invite = invite},
                            &record);
    if (record.failed)
        return vkw_fail_memory(err);
    VKW_TRY(session_open(&session, sync, NULL, &task, VKW_VIEW(record), err));
    VKW_TRY(choose_slot(&session, true, err));
    struct membership *membership = *joined = session.membership;
    if (membership->role && (!membership->dropped_in || settled[membership->slot] ||
                             vkw_bytes_equal(VKW_VIEW(membership->record), VKW_VIEW(record))))
        return VKW_OK;
    VKW_AUTO(sharing) sharing = {0};
    VKW_TRY(sharing_open(&sharing, sync, &task, err));
    if (membership->occupied && session.invite.role >= VKW_ROLE_REPORTER)
        VKW_TRY(refill_outbox(sync->setup.store, err));
    pthread_mutex_lock(&sync->trust);
    enum vkw_code code = membership_store(membership, VKW_VIEW(record), err);
    pthread_mutex_unlock(&sync->trust);
    if (code == VKW_OK)
        vkw_log(VKW_LOG_INFO, "joined %s", membership->status.fleet.text);
    return code;
}

static enum vkw_code open_request(struct fleet_session *session, struct sync *sync,
                                  const struct join_request *request, struct task *task,
                                  struct vkw_error *err)
{
    struct membership_record record = {.invite = request->invite};
    VKW_AUTO(vkw_buffer) apps = {0};
    VKW_AUTO(vkw_buffer) bytes = {0};
    if (request->mirror[0])
        VKW_TRY(vkw_url_parse_mirror(request->mirror, &record.mirror, err));
    for (size_t i = 0; i < request->app_count; i++) {
        VKW_TRY(vkw_app_check(request->apps[i], err));
        vkw_buffer_printf(&apps, "%s\n", request->apps[i]);
    }
    record.apps = VKW_VIEW(apps);
    membership_record_write(&record, &bytes);
    if (apps.failed || bytes.failed)
        return vkw_fail_memory(err);
    if (bytes.size > RECORD_MAX)
        return vkw_fail(err, VKW_LIMIT, "the invite and the list of apps are too long");
    return session_open(session, sync, NULL, task, VKW_VIEW(bytes), err);
}

static enum vkw_code enter(struct fleet_session *session, struct vkw_error *err)
{
    struct membership *membership = session->membership;
    bool was_occupied = membership->occupied;
    bool same = vkw_hash_equal(&membership->fleet, &session->invite.keys.authority);
    VKW_TRY(sync_lock_take(session->sync, &membership->run, session->task, err));
    enum vkw_code code = head_join(session, err);
    if (code == VKW_OK && was_occupied && (!same || session->invite.role >= VKW_ROLE_REPORTER))
        code = refill_outbox(session->store, err);
    sync_lock_release(session->sync, &membership->run);
    if (session->joins) {
        session_conclude(session, code, err);
        VKW_TRY(membership_start(membership, err));
    }
    return vkw_wrap(err, code, "cannot join");
}

static enum vkw_code join(struct fleet_session *session, bool add, struct vkw_error *err)
{
    VKW_AUTO(sharing) sharing = {0};
    VKW_TRY(sharing_open(&sharing, session->sync, session->task, err));
    VKW_TRY(choose_slot(session, add, err));
    membership_hold(session->membership);
    enum vkw_code code = enter(session, err);
    EACH_SLOT (other, session->sync)
        if (code == VKW_OK && !add && other != session->membership && is_replaceable(other))
            code = membership_leave(other, session->task, err);
    membership_release(session->membership);
    return code;
}

enum vkw_code sync_plan_join(struct sync *sync, const struct join_request *request,
                             struct task *task, struct join_plan *plan, struct vkw_error *err)
{
    VKW_AUTO(fleet_session) session = {0};
    VKW_AUTO(sharing) sharing = {0};
    VKW_TRY(open_request(&session, sync, request, task, err));
    VKW_TRY(sharing_open(&sharing, sync, task, err));
    plan->url = vkw_text_printable(session.invite.url);
    plan->reports = report_is_sent(&session);
    plan->sends = session.invite.role >= VKW_ROLE_REPORTER;
    for (struct app *app = store_apps(sync->setup.store); app && plan->sends; app = app->next)
        if (app->listed)
            VKW_TRY(plan->visit(plan->context, app, sharing_judge(&session, app), err));
    return VKW_OK;
}

enum vkw_code sync_join(struct sync *sync, const struct join_request *request, struct task *task,
                        struct vkw_text *report, struct vkw_error *err)
{
    VKW_AUTO(fleet_session) session = {0};
    VKW_TRY(open_request(&session, sync, request, task, err));
    if (request->mirror[0] && !session.mirror.text[0])
        session_warn(&session, "a builder reads from the server, so the mirror is not used");
    VKW_TRY(sync_lock_take(sync, &sync->joining, task, err));
    enum vkw_code code = join(&session, request->add, err);
    struct fleet_status status = {0};
    if (code == VKW_OK)
        sync_fleet_status(sync, session.membership->slot, &status);
    sync_lock_release(sync, &sync->joining);
    VKW_TRY(code);
    vkw_log(VKW_LOG_INFO, "joined %s", status.fleet.text);
    const char *warning = session.warning.text;
    vkw_text_copy(
        report->text, sizeof report->text,
        vkw_path("Joined %s%s%s", status.fleet.text, warning[0] ? ", but " : "", warning).text);
    return VKW_OK;
}

static bool is_named(const struct fleet_status *status, const char *name)
{
    struct vkw_url own, given;
    if (!name[0] || strcmp(name, status->url.text) == 0 ||
        (strlen(name) >= 4 && strncmp(vkw_hash_hex(&status->id).text, name, strlen(name)) == 0))
        return true;
    if (vkw_url_parse_server(status->url.text, &own, NULL) != VKW_OK)
        return false;
    if (vkw_url_parse_server(name, &given, NULL) == VKW_OK)
        return strcmp(own.text, given.text) == 0;
    return strcmp(name, own.host) == 0 ||
           strcmp(name, vkw_path("%s:%s", own.host, own.port).text) == 0;
}

static enum vkw_code leave(struct sync *sync, const char *name, struct task *task,
                           struct vkw_text *report, struct vkw_error *err)
{
    struct membership *chosen = NULL;
    struct fleet_status status;
    struct vkw_path all = {""};
    size_t matches = 0;
    EACH_SLOT (membership, sync) {
        if (!sync_fleet_status(sync, membership->slot, &status))
            continue;
        all = vkw_path("%s%s%s (%.8s)", all.text, all.text[0] ? ", " : "", status.url.text,
                       vkw_hash_hex(&status.id).text);
        if (is_named(&status, name)) {
            chosen = membership;
            matches++;
        }
    }
    if (!all.text[0])
        return vkw_fail(err, VKW_NOT_FOUND, "this daemon has joined no fleet");
    if (!chosen)
        return vkw_fail(err, VKW_NOT_FOUND, "this daemon is in no fleet \"%s\", only in %s",
                        vkw_text_printable(name).text, all.text);
    if (matches > 1)
        return vkw_fail(err, VKW_INVALID, "name the fleet to leave: %s", all.text);
    sync_fleet_status(sync, chosen->slot, &status);
    struct vkw_path line = vkw_path(
        "Left %s, and removed the blobs that came from it%s",
        status.url.text[0] ? status.url.text : "the fleet",
        chosen->dropped_in ? ". While its invite is in fleets.d, each start joins it again" : "");
    vkw_text_copy(report->text, sizeof report->text, line.text);
    return membership_leave(chosen, task, err);
}

enum vkw_code sync_leave(struct sync *sync, const char *fleet, struct task *task,
                         struct vkw_text *report, struct vkw_error *err)
{
    VKW_TRY(sync_lock_take(sync, &sync->joining, task, err));
    enum vkw_code code = leave(sync, fleet, task, report, err);
    sync_lock_release(sync, &sync->joining);
    return code;
}
