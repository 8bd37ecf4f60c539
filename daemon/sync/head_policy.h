/* Whether a well-signed head may follow the one that was accepted before. */
#ifndef VKW_DAEMON_SYNC_HEAD_POLICY_H
#define VKW_DAEMON_SYNC_HEAD_POLICY_H

#include "lib/fleet/metadata.h"
#include "lib/util/text.h"

struct head_version {
    struct vkw_hash authority; /* zeros before the first head */
    uint64_t epoch;
    uint64_t sequence;
};

/* What else the next head says of the one before. */
struct head_ancestry {
    enum vkw_descent descent;
    /* A root has replaced the key of the one before. Its numbers may then be a thief's. */
    bool rekeyed;
};

enum head_step {
    HEAD_OLDER,    /* a replay or a rollback, to be refused */
    HEAD_DIVERGED, /* a rollback whose sequence has caught up, to be refused too */
    HEAD_FOLLOWS,
    HEAD_STARTS_OVER, /* the fleet may have lost what it was sent */
    HEAD_NEW_FLEET,
};

bool head_is_older(struct head_version head, struct head_version than);
enum head_step head_policy(struct head_version before, struct head_version next,
                           struct head_ancestry ancestry);

/* Empty while blobs may be taken under a head with this `expires`, and afterwards a warning. */
struct vkw_text head_expiry(uint64_t expires_ms);

#endif
