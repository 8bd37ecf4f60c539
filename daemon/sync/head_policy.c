#include "daemon/sync/head_policy.h"

enum head_step head_policy(struct head_version before, struct head_version next)
{
    if (!vkw_hash_equal(&before.authority, &next.authority))
        return HEAD_NEW_FLEET;
    if (next.epoch != before.epoch)
        return next.epoch < before.epoch ? HEAD_OLDER : HEAD_NEW_EPOCH;
    return next.sequence < before.sequence ? HEAD_OLDER : HEAD_SAME_EPOCH;
}
