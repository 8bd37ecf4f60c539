/* Whether a well-signed head may follow the one that was accepted before. */
#ifndef VKW_DAEMON_SYNC_HEAD_POLICY_H
#define VKW_DAEMON_SYNC_HEAD_POLICY_H

#include "lib/util/hash.h"

struct head_version {
    struct vkw_hash authority; /* zeros before the first head */
    uint64_t epoch;
    uint64_t sequence;
};

enum head_step {
    HEAD_OLDER, /* a replay or a rollback, to be refused */
    HEAD_SAME_EPOCH,
    HEAD_NEW_EPOCH, /* the fleet may have lost what it was sent */
    HEAD_NEW_FLEET,
};

enum head_step head_policy(struct head_version before, struct head_version next);

#endif
