/* Fetching a fleet's head, and acting on one that is accepted. */
#include <time.h>

#include "daemon/sync/address.h"
#include "daemon/sync/signers.h"
#include "daemon/sync/state.h"

struct vkw_hash head_authority(const struct membership *membership)
{
    VKW_AUTO(seen_head) seen = {0};
    seen_head_read(membership, &seen, NULL);
    return seen.note.version.authority;
}

/* Nothing could revoke the builders of the fleet that had the slot, so their work goes with it. */
static enum vkw_code leave_fleet(struct fleet_session *session, struct vkw_error *err)
{
    VKW_TRY(trust_drop_all(session->membership, err));
    VKW_TRY(state_forget(session->membership, err));
    return vkw_folder_remove(membership_path(session->membership, "cache").text, err);
}

static struct head_version version_of(const struct fleet_session *session)
{
    return (struct head_version){session->invite.keys.authority, session->head->epoch,
                                 session->head->sequence};
}

/* Under sync->trust. The head is stored last: until then the next sync fetches it again. */
static enum vkw_code accept_head(struct fleet_session *session, const struct seen_head *before,
                                 enum head_step step, const struct vkw_request *request,
                                 struct vkw_error *err)
{
    if (step == HEAD_NEW_FLEET)
        VKW_TRY(leave_fleet(session, err));
    VKW_TRY(signers_revoke(session, err));
    VKW_TRY(signers_drop_unknown(session, before, err));
    if (step == HEAD_STARTS_OVER ||
        (step == HEAD_NEW_FLEET && session->invite.role >= VKW_ROLE_REPORTER))
        for (struct app *app = store_apps(session->store); app; app = app->next)
            VKW_TRY(store_mark_all_unshared(session->store, app, err));
    struct accepted_head note = {version_of(session), *request->validator};
    VKW_TRY(seen_head_write(session->membership, &note, VKW_VIEW(*request->reply), err));
    membership_describe(session);
    return VKW_OK;
}

static enum vkw_code parse_head(struct fleet_session *session, struct vkw_bytes bytes,
                                struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    const struct vkw_invite *invite = &session->invite;
    VKW_TRY(vkw_head_parse(bytes, &invite->keys, &arena, &session->head, err));
    struct vkw_arena old = session->head_arena;
    session->head_arena = arena;
    arena = old;
    return VKW_OK;
}

static enum vkw_code fetch_head(struct fleet_session *session, struct vkw_request *request,
                                struct vkw_error *err)
{
    request->path = VKW_HEAD_PATH;
    request->limit = VKW_METADATA_MAX;
    enum vkw_code code = vkw_http_send(session->reads, request, err);
    if (code == VKW_NOT_FOUND)
        return vkw_wrap(err, VKW_UNAVAILABLE, "there is no fleet at that address");
    VKW_TRY(code);
    if (!request->unchanged || !session->head)
        VKW_TRY(parse_head(session, VKW_VIEW(*request->reply), err));
    if (!session->head)
        return vkw_fail(err, VKW_CORRUPT, "the fleet sent no head");
    session->wrote = false;
    struct vkw_text expiry = head_expiry(session->head->expires);
    if (expiry.text[0])
        session_warn(session, "%s", expiry.text);
    const struct vkw_invite *invite = &session->invite;
    struct head_version invited = {invite->keys.authority, invite->epoch, invite->sequence};
    if (session->mirror.text[0] && head_is_older(version_of(session), invited))
        session_warn(session, "the mirror is stale: the fleet had changed by the time of the "
                              "invite, and the mirror has not been updated since");
    return VKW_OK;
}

/* `before` is from the request's start. Another session may have accepted a newer head since, which
 * is then the one to use, and no sign of a replay. */
static enum vkw_code take_head(struct fleet_session *session, const struct seen_head *before,
                               const struct vkw_request *request, struct vkw_error *err)
{
    VKW_AUTO(seen_head) seen = {0};
    enum head_step step;
    VKW_TRY(seen_head_check_membership(session, err));
    VKW_TRY(seen_head_judge(before, session, &step, err));
    VKW_TRY(seen_head_read(session->membership, &seen, err));
    if (seen_head_judge(&seen, session, &step, NULL) != VKW_OK)
        return parse_head(session, VKW_VIEW(seen.bytes), err);
    if (vkw_bytes_equal(VKW_VIEW(seen.bytes), VKW_VIEW(*request->reply)) &&
        strcmp(seen.note.validator.line, request->validator->line) == 0)
        return VKW_OK;
    return accept_head(session, &seen, step, request, err);
}

/* A server sees to this itself, but a mirror cannot, nor can anyone for a public invite. */
static enum vkw_code check_invite(const struct vkw_invite *invite, struct vkw_error *err)
{
    if (invite->expires && invite->expires <= (uint64_t)time(NULL))
        return vkw_fail(err, VKW_DENIED, "the invite of \"%s\" has expired; it needs a new one",
                        invite->name);
    return VKW_OK;
}

enum vkw_code head_refresh(struct fleet_session *session, struct vkw_error *err)
{
    VKW_AUTO(seen_head) before = {0};
    VKW_AUTO(vkw_buffer) fetched = {0};
    VKW_TRY(seen_head_read(session->membership, &before, err));
    /* No game should wait for an address that may not answer yet. */
    bool may_move = !session->head && session->task != &session->sync->launch_task;
    struct vkw_validator validator = {""};
    if (parse_head(session, VKW_VIEW(before.bytes), NULL) == VKW_OK) {
        validator = before.note.validator;
        if (may_move)
            VKW_TRY(address_follow(session, err));
    }
    struct vkw_request request = {.reply = &fetched, .validator = &validator};
    VKW_TRY(fetch_head(session, &request, err));
    if (!request.unchanged) {
        pthread_mutex_lock(&session->sync->trust);
        enum vkw_code code = take_head(session, &before, &request, err);
        pthread_mutex_unlock(&session->sync->trust);
        /* A sync goes on to its other apps, which must not be under a head that was refused. */
        if (code != VKW_OK)
            parse_head(session, VKW_VIEW(before.bytes), NULL);
        VKW_TRY(code);
    }
    return check_invite(&session->invite, err);
}

enum vkw_code head_load(struct fleet_session *session, struct vkw_error *err)
{
    VKW_AUTO(seen_head) seen = {0};
    VKW_TRY(seen_head_read(session->membership, &seen, err));
    return parse_head(session, VKW_VIEW(seen.bytes), err);
}

enum vkw_code head_recall(struct fleet_session *session, struct vkw_error *err)
{
    return head_load(session, NULL) == VKW_OK ? VKW_OK : head_refresh(session, err);
}

/* If this is cut after the membership is written, the next sync completes the move. */
static enum vkw_code settle_in(struct fleet_session *session, const struct vkw_request *request,
                               struct vkw_error *err)
{
    VKW_AUTO(seen_head) seen = {0};
    enum head_step step;
    VKW_TRY(check_invite(&session->invite, err));
    VKW_TRY(seen_head_read(session->membership, &seen, err));
    VKW_TRY(seen_head_judge(&seen, session, &step, err));
    VKW_TRY(membership_store(session->membership, VKW_VIEW(session->record_bytes), err));
    session->joins = session->membership->joins;
    return accept_head(session, &seen, step, request, err);
}

enum vkw_code head_join(struct fleet_session *session, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) fetched = {0};
    struct vkw_validator validator = {""};
    struct vkw_request request = {.reply = &fetched, .validator = &validator};
    VKW_TRY(fetch_head(session, &request, err));
    pthread_mutex_lock(&session->sync->trust);
    enum vkw_code code = settle_in(session, &request, err);
    pthread_mutex_unlock(&session->sync->trust);
    return code;
}
