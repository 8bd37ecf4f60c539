#include "daemon/sync/seen_head.h"

#include <inttypes.h>

#include "daemon/sync/state.h"

void seen_head_finish(struct seen_head *seen)
{
    vkw_buffer_finish(&seen->bytes);
    vkw_arena_finish(&seen->arena);
}

enum vkw_code seen_head_read(const struct membership *membership, struct seen_head *seen,
                             struct vkw_error *err)
{
    struct state_key key = state_key(membership, NULL, STATE_HEAD, NULL, 0);
    enum vkw_code code =
        vkw_db_get(store_db(membership->sync->setup.store), VKW_VIEW(key), &seen->bytes, err);
    if (code != VKW_OK || seen->bytes.size < sizeof seen->note)
        return code == VKW_NOT_FOUND ? VKW_OK : code;
    memcpy(&seen->note, seen->bytes.data, sizeof seen->note);
    vkw_buffer_consume(&seen->bytes, sizeof seen->note);
    if (vkw_head_parse(VKW_VIEW(seen->bytes), NULL, &seen->arena, &seen->head, NULL) != VKW_OK ||
        vkw_roots_follow(seen->head, NULL, &seen->arena, &seen->trust, NULL) != VKW_OK)
        seen->head = NULL;
    return seen->arena.failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code seen_head_write(const struct membership *membership, const struct accepted_head *note,
                              struct vkw_bytes head, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) value = {0};
    vkw_buffer_append(&value, note, sizeof *note);
    vkw_buffer_append(&value, head.data, head.size);
    if (value.failed)
        return vkw_fail_memory(err);
    return state_set(membership->sync->setup.store,
                     state_key(membership, NULL, STATE_HEAD, NULL, 0), value.data, value.size,
                     VKW_SURVIVE_POWER_LOSS, err);
}

enum vkw_code seen_head_check_membership(const struct fleet_session *session, struct vkw_error *err)
{
    if (session->joins != session->membership->joins)
        return vkw_fail(err, VKW_CANCELLED, "the daemon has left or joined again in the meantime");
    return VKW_OK;
}

/* The roots that were seen are binding, unless the invite names one that they lack: it is then
 * newer than they are, or they were a thief's. */
static enum vkw_code trace_ancestry(const struct seen_head *seen,
                                    const struct fleet_session *session,
                                    struct head_ancestry *ancestry, struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_fleet_keys keys = session->invite.keys;
    struct vkw_trust trust;
    if (!seen->head || !vkw_field_is(seen->head->authority, &keys.authority))
        return VKW_OK;
    if (vkw_roots_follow(seen->head, &keys, &arena, &trust, NULL) == VKW_OK)
        keys.root = trust.root;
    VKW_TRY(vkw_roots_follow(session->head, &keys, &arena, &trust, err));
    ancestry->descent =
        vkw_head_descent(session->head, vkw_head_timeline(seen->head), seen->head->sequence);
    ancestry->rekeyed =
        session->head->n_roots && !vkw_metadata_verify(VKW_VIEW(seen->bytes), &trust.head_key);
    return VKW_OK;
}

enum vkw_code seen_head_judge(const struct seen_head *seen, const struct fleet_session *session,
                              enum head_step *step, struct vkw_error *err)
{
    const Vkw__Head *head = session->head;
    struct head_version before = seen->note.version;
    struct head_version next = {session->invite.keys.authority, head->epoch, head->sequence};
    struct head_ancestry ancestry = {VKW_DESCENDS};
    VKW_TRY(trace_ancestry(seen, session, &ancestry, err));
    *step = head_policy(before, next, ancestry);
    if (*step == HEAD_DIVERGED)
        return vkw_fail(err, VKW_CORRUPT,
                        "refused a head that lacks changes which this machine has seen: the fleet "
                        "was rolled back, and its operator has yet to run \"vkwarm-fleet "
                        "restored\"");
    if (*step != HEAD_OLDER)
        return VKW_OK;
    struct vkw_path above = {""};
    if (head->epoch < before.epoch)
        above = vkw_path(" --above %" PRIu64, before.epoch);
    struct vkw_path cause = vkw_path("it was replayed, or the fleet came from a backup and its "
                                     "operator has yet to run \"vkwarm-fleet restored%s\"",
                                     above.text);
    return vkw_fail(err, VKW_CORRUPT,
                    "refused an older head than this machine has seen (%" PRIu64 ".%" PRIu64
                    " after %" PRIu64 ".%" PRIu64 "): %s",
                    head->epoch, head->sequence, before.epoch, before.sequence,
                    session->mirror.text[0] ? "the mirror is stale, or an old head was replayed"
                                            : cause.text);
}
