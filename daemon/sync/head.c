#include <inttypes.h>

#include "daemon/sync/head_policy.h"
#include "daemon/sync/state.h"
#include "lib/util/log.h"

/* STATE_HEAD is this, then the head's own bytes. */
struct accepted_head {
    struct head_version version;
    struct vkw_validator validator;
};

static struct state_key signer_key(const struct membership *membership, enum state_kind kind,
                                   const struct vkw_hash *signer)
{
    return state_key(membership, NULL, kind, signer, sizeof *signer);
}

/* Zeros and no head if there is no note. A note that cannot be read is a failure, because taking
 * it for absent would let an old head in. */
static enum vkw_code read_seen(const struct membership *membership, struct accepted_head *seen,
                               struct vkw_buffer *head, struct vkw_error *err)
{
    struct state_key key = state_key(membership, NULL, STATE_HEAD, NULL, 0);
    *seen = (struct accepted_head){0};
    enum vkw_code code =
        vkw_db_get(store_db(membership->sync->setup.store), VKW_VIEW(key), head, err);
    if (code == VKW_OK && head->size >= sizeof *seen) {
        memcpy(seen, head->data, sizeof *seen);
        vkw_buffer_consume(head, sizeof *seen);
    }
    return code == VKW_NOT_FOUND ? VKW_OK : code;
}

static enum vkw_code write_seen(const struct membership *membership,
                                const struct accepted_head *seen, struct vkw_bytes head,
                                struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) value = {0};
    vkw_buffer_append(&value, seen, sizeof *seen);
    vkw_buffer_append(&value, head.data, head.size);
    if (value.failed)
        return vkw_fail_memory(err);
    return state_set(membership->sync->setup.store,
                     state_key(membership, NULL, STATE_HEAD, NULL, 0), value.data, value.size,
                     VKW_SURVIVE_POWER_LOSS, err);
}

struct vkw_hash head_authority(const struct membership *membership)
{
    struct accepted_head seen;
    VKW_AUTO(vkw_buffer) stored = {0};
    read_seen(membership, &seen, &stored, NULL);
    return seen.version.authority;
}

bool head_is_revoked(const struct membership *membership, const struct vkw_hash *signer)
{
    return state_get(membership->sync->setup.store, signer_key(membership, STATE_REVOKED, signer),
                     NULL, 0);
}

static enum vkw_code check_membership(const struct fleet_session *session, struct vkw_error *err)
{
    if (session->joins != session->membership->joins)
        return vkw_fail(err, VKW_CANCELLED, "the daemon has left or joined again in the meantime");
    return VKW_OK;
}

enum vkw_code trust_enter(struct fleet_session *session, const struct vkw_hash *signer,
                          struct vkw_error *err)
{
    pthread_mutex_lock(&session->sync->trust);
    struct state_key key = signer_key(session->membership, STATE_SIGNER, signer);
    enum vkw_code code = check_membership(session, err);
    if (code == VKW_OK && head_is_revoked(session->membership, signer))
        code = vkw_fail(err, VKW_CONFLICT, "a builder was revoked during the download; try again");
    if (code == VKW_OK && !state_get(session->store, key, NULL, 0))
        code = state_set(session->store, key, NULL, 0, VKW_SURVIVE_POWER_LOSS, err);
    if (code != VKW_OK)
        trust_leave(session);
    return code;
}

void trust_leave(struct fleet_session *session)
{
    pthread_mutex_unlock(&session->sync->trust);
}

static enum vkw_code drop_verdict(void *store, struct vkw_bytes key, struct vkw_bytes value,
                                  struct vkw_error *err)
{
    (void)value;
    const struct vkw_hash *names = (const void *)key.data;
    if (key.size != 2 * sizeof *names)
        return VKW_OK;
    return store_set_compile_status(store, &names[0], &names[1], NULL, err);
}

/* The signer's note goes last, so that a removal that was cut short is done again. */
static enum vkw_code drop_signer(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                 struct vkw_error *err)
{
    (void)value;
    struct membership *membership = context;
    struct store *store = membership->sync->setup.store;
    struct vkw_db *db = store_db(store);
    struct vkw_hash signer;
    if (!vkw_hash_from(&signer, key))
        return VKW_OK;
    struct state_key verdicts = signer_key(membership, STATE_VERDICT, &signer);
    struct state_key note = signer_key(membership, STATE_SIGNER, &signer);
    enum vkw_code code = store_drop_signer(store, &signer, err);
    membership_notice_loss(membership);
    VKW_TRY(code);
    VKW_TRY(vkw_db_scan(db, VKW_VIEW(verdicts), drop_verdict, store, err));
    VKW_TRY(vkw_db_delete_all(db, VKW_VIEW(verdicts), err));
    vkw_log(VKW_LOG_INFO, "removed all that builder %.16s signed", vkw_hash_hex(&signer).text);
    return vkw_db_delete_all(db, VKW_VIEW(note), err);
}

/* Removing comes before noting, since it must work on a full disk too. */
static enum vkw_code revoke_signer(struct fleet_session *session, const struct vkw_hash *signer,
                                   struct vkw_error *err)
{
    if (state_get(session->store, signer_key(session->membership, STATE_SIGNER, signer), NULL, 0))
        VKW_TRY(drop_signer(session->membership, VKW_BYTES(signer, sizeof *signer),
                            VKW_BYTES(NULL, 0), err));
    if (head_is_revoked(session->membership, signer))
        return VKW_OK;
    return state_set(session->store, signer_key(session->membership, STATE_REVOKED, signer), NULL,
                     0, VKW_SURVIVE_KILL, err);
}

enum vkw_code trust_drop_all(struct membership *membership, struct vkw_error *err)
{
    struct state_key signers = state_key(membership, NULL, STATE_SIGNER, NULL, 0);
    return vkw_db_scan(store_db(membership->sync->setup.store), VKW_VIEW(signers), drop_signer,
                       membership, err);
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

static enum vkw_code check_order(const struct fleet_session *session,
                                 const struct accepted_head *seen, struct vkw_error *err)
{
    const Vkw__Head *head = session->head;
    if (head_policy(seen->version, version_of(session)) != HEAD_OLDER)
        return VKW_OK;
    bool mirror = session->mirror.text[0];
    return vkw_fail(err, VKW_CORRUPT,
                    "refused an older head than this machine has seen (%" PRIu64 ".%" PRIu64
                    " after %" PRIu64 ".%" PRIu64 "): %s",
                    head->epoch, head->sequence, seen->version.epoch, seen->version.sequence,
                    mirror ? "the mirror is stale, or an old head was replayed"
                           : "it was replayed, or the fleet came from a backup and its operator "
                             "has yet to run \"vkwarm-fleet restored\"");
}

/* Under sync->trust. The head is stored last: until then the next sync fetches it again. */
static enum vkw_code accept_head(struct fleet_session *session, const struct accepted_head *before,
                                 struct vkw_bytes bytes, const struct vkw_validator *validator,
                                 struct vkw_error *err)
{
    const Vkw__Head *head = session->head;
    const struct vkw_invite *invite = &session->invite;
    enum head_step step = head_policy(before->version, version_of(session));
    if (step == HEAD_NEW_FLEET)
        VKW_TRY(leave_fleet(session, err));
    for (size_t i = 0; i < invite->revoked_count; i++)
        VKW_TRY(revoke_signer(session, &invite->revoked[i], err));
    for (size_t i = 0; i < head->n_revoked; i++)
        VKW_TRY(revoke_signer(session, VKW_HASH_AT(head->revoked[i]), err));
    if (step == HEAD_NEW_EPOCH || (step == HEAD_NEW_FLEET && invite->role >= VKW_ROLE_REPORTER))
        for (struct app *app = store_apps(session->store); app; app = app->next)
            VKW_TRY(store_mark_all_unshared(session->store, app, err));
    struct accepted_head seen = {version_of(session), *validator};
    return write_seen(session->membership, &seen, bytes, err);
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
    if (!request->unchanged)
        VKW_TRY(parse_head(session, VKW_VIEW(*request->reply), err));
    session->wrote = false;
    const struct vkw_invite *invite = &session->invite;
    struct head_version invited = {invite->keys.authority, invite->epoch, invite->sequence};
    if (session->mirror.text[0] && head_policy(invited, version_of(session)) == HEAD_OLDER)
        session_warn(session, "the mirror is stale: the fleet had changed by the time of the "
                              "invite, and the mirror has not been updated since");
    return VKW_OK;
}

/* `before` is from the request's start. Another session may have accepted a newer head since, which
 * is then the one to use, and no sign of a replay. */
static enum vkw_code take_head(struct fleet_session *session, const struct accepted_head *before,
                               const struct vkw_request *request, struct vkw_error *err)
{
    struct accepted_head seen;
    VKW_AUTO(vkw_buffer) stored = {0};
    VKW_TRY(check_membership(session, err));
    VKW_TRY(check_order(session, before, err));
    VKW_TRY(read_seen(session->membership, &seen, &stored, err));
    if (check_order(session, &seen, NULL) != VKW_OK)
        return parse_head(session, VKW_VIEW(stored), err);
    if (vkw_bytes_equal(VKW_VIEW(stored), VKW_VIEW(*request->reply)) &&
        strcmp(seen.validator.line, request->validator->line) == 0)
        return VKW_OK;
    return accept_head(session, &seen, VKW_VIEW(*request->reply), request->validator, err);
}

enum vkw_code head_refresh(struct fleet_session *session, struct vkw_error *err)
{
    struct accepted_head before;
    VKW_AUTO(vkw_buffer) stored = {0};
    VKW_AUTO(vkw_buffer) fetched = {0};
    VKW_TRY(read_seen(session->membership, &before, &stored, err));
    struct vkw_validator validator = {""};
    if (parse_head(session, VKW_VIEW(stored), NULL) == VKW_OK)
        validator = before.validator;
    struct vkw_request request = {.reply = &fetched, .validator = &validator};
    VKW_TRY(fetch_head(session, &request, err));
    if (request.unchanged)
        return VKW_OK;
    pthread_mutex_lock(&session->sync->trust);
    enum vkw_code code = take_head(session, &before, &request, err);
    pthread_mutex_unlock(&session->sync->trust);
    return code;
}

enum vkw_code head_load(struct fleet_session *session, struct vkw_error *err)
{
    struct accepted_head seen;
    VKW_AUTO(vkw_buffer) stored = {0};
    VKW_TRY(read_seen(session->membership, &seen, &stored, err));
    return parse_head(session, VKW_VIEW(stored), err);
}

enum vkw_code head_recall(struct fleet_session *session, struct vkw_error *err)
{
    return head_load(session, NULL) == VKW_OK ? VKW_OK : head_refresh(session, err);
}

/* If this is cut after the membership is written, the next sync completes the move. */
static enum vkw_code settle_in(struct fleet_session *session, const struct vkw_request *request,
                               struct vkw_error *err)
{
    struct accepted_head seen;
    VKW_AUTO(vkw_buffer) stored = {0};
    VKW_TRY(read_seen(session->membership, &seen, &stored, err));
    VKW_TRY(check_order(session, &seen, err));
    VKW_TRY(membership_store(session->membership, VKW_VIEW(session->record_bytes), err));
    session->joins = session->membership->joins;
    return accept_head(session, &seen, VKW_VIEW(*request->reply), request->validator, err);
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
