#include "daemon/sync/signers.h"

#include "daemon/sync/state.h"
#include "lib/util/log.h"

static struct state_key signer_key(const struct membership *membership, enum state_kind kind,
                                   const struct vkw_hash *signer)
{
    return state_key(membership, NULL, kind, signer, sizeof *signer);
}

bool head_is_revoked(const struct membership *membership, const struct vkw_hash *signer)
{
    return state_get(membership->sync->setup.store, signer_key(membership, STATE_REVOKED, signer),
                     NULL, 0);
}

/* Unknown signers are dropped only once, so a download that began before must not bring one back.
 */
static enum vkw_code check_head(const struct fleet_session *session, struct vkw_error *err)
{
    VKW_AUTO(seen_head) seen = {0};
    VKW_TRY(seen_head_check_membership(session, err));
    VKW_TRY(seen_head_read(session->membership, &seen, err));
    if (seen.head &&
        (seen.head->epoch != session->head->epoch || seen.head->n_roots != session->head->n_roots))
        return vkw_fail(
            err, VKW_CONFLICT,
            "the fleet was restored or changed its keys during the download; try again");
    return VKW_OK;
}

enum vkw_code trust_enter(struct fleet_session *session, const struct vkw_hash *signer,
                          struct vkw_error *err)
{
    pthread_mutex_lock(&session->sync->trust);
    struct state_key key = signer_key(session->membership, STATE_SIGNER, signer);
    enum vkw_code code = check_head(session, err);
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

static enum vkw_code drop_status(void *store, struct vkw_bytes key, struct vkw_bytes value,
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
    struct state_key statuses = signer_key(membership, STATE_COMPILE_STATUS, &signer);
    struct state_key note = signer_key(membership, STATE_SIGNER, &signer);
    enum vkw_code code = store_drop_signer(store, &signer, err);
    membership_notice_loss(membership);
    VKW_TRY(code);
    VKW_TRY(vkw_db_scan(db, VKW_VIEW(statuses), drop_status, store, err));
    VKW_TRY(vkw_db_delete_all(db, VKW_VIEW(statuses), err));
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

enum vkw_code signers_revoke(struct fleet_session *session, struct vkw_error *err)
{
    for (size_t i = 0; i < session->invite.revoked_count; i++)
        VKW_TRY(revoke_signer(session, &session->invite.revoked[i], err));
    for (size_t i = 0; i < session->head->n_revoked; i++)
        VKW_TRY(revoke_signer(session, VKW_HASH_AT(session->head->revoked[i]), err));
    return VKW_OK;
}

/* Each is NULL unless it is news. */
struct known_signers {
    struct membership *membership;
    const Vkw__Head__Builders *known;
    const struct vkw_trust *trust;
};

static enum vkw_code drop_if_unknown(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                     struct vkw_error *err)
{
    const struct known_signers *signers = context;
    struct vkw_hash signer;
    if (!vkw_hash_from(&signer, key))
        return VKW_OK;
    bool known = !signers->known;
    for (size_t i = 0; !known && i < signers->known->n_signers; i++)
        known = vkw_field_is(signers->known->signers[i], &signer);
    if (known && (!signers->trust || vkw_trust_vouches(signers->trust, &signer, NULL)))
        return VKW_OK;
    return drop_signer(signers->membership, key, value, err);
}

enum vkw_code signers_drop_unknown(struct fleet_session *session, const struct seen_head *before,
                                   struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_trust trust;
    struct known_signers known = {session->membership};
    VKW_TRY(vkw_roots_follow(session->head, NULL, &arena, &trust, err));
    if (session->head->epoch != before->note.version.epoch)
        known.known = session->head->known;
    if (trust.granting && !vkw_hash_equal(&trust.authority, &before->trust.authority))
        known.trust = &trust;
    if (!known.known && !known.trust)
        return VKW_OK;
    struct state_key signers = state_key(session->membership, NULL, STATE_SIGNER, NULL, 0);
    return vkw_db_scan(store_db(session->store), VKW_VIEW(signers), drop_if_unknown, &known, err);
}
