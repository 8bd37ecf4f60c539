/* The last head that this machine accepted from a fleet, by which it judges the next. */
#ifndef VKW_DAEMON_SYNC_SEEN_HEAD_H
#define VKW_DAEMON_SYNC_SEEN_HEAD_H

#include "daemon/sync/fleet_session.h"
#include "daemon/sync/head_policy.h"
#include "lib/fleet/root.h"

/* STATE_HEAD is this, then the head's own bytes. */
struct accepted_head {
    struct head_version version;
    struct vkw_validator validator;
};

/* Starts as {0}, and stays so if there is none. */
struct seen_head {
    struct accepted_head note;
    struct vkw_buffer bytes;
    struct vkw_arena arena;
    Vkw__Head *head;
    struct vkw_trust trust;
};

void seen_head_finish(struct seen_head *seen);
/* A note that cannot be read is a failure, because taking it for absent would let an old head in.
 */
enum vkw_code seen_head_read(const struct membership *membership, struct seen_head *seen,
                             struct vkw_error *err);
enum vkw_code seen_head_write(const struct membership *membership, const struct accepted_head *note,
                              struct vkw_bytes head, struct vkw_error *err);

/* Under sync->trust. Fails if the slot's notes are no longer those of the session's invite. */
enum vkw_code seen_head_check_membership(const struct fleet_session *session,
                                         struct vkw_error *err);
/* Whether the session's head may follow `seen`. Fails, with what to do about it, if not. */
enum vkw_code seen_head_judge(const struct seen_head *seen, const struct fleet_session *session,
                              enum head_step *step, struct vkw_error *err);

#endif
