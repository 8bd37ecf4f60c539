#include "daemon/sync/head_policy.h"

#include <time.h>

bool head_is_older(struct head_version head, struct head_version than)
{
    return head.epoch != than.epoch ? head.epoch < than.epoch : head.sequence < than.sequence;
}

enum head_step head_policy(struct head_version before, struct head_version next,
                           struct head_ancestry ancestry)
{
    if (!vkw_hash_equal(&before.authority, &next.authority))
        return HEAD_NEW_FLEET;
    if (head_is_older(next, before))
        return ancestry.rekeyed ? HEAD_STARTS_OVER : HEAD_OLDER;
    if (next.epoch != before.epoch || ancestry.descent == VKW_TOO_EARLY)
        return HEAD_STARTS_OVER;
    if (ancestry.descent == VKW_DIVERGES)
        return ancestry.rekeyed ? HEAD_STARTS_OVER : HEAD_DIVERGED;
    return HEAD_FOLLOWS;
}

struct vkw_text head_expiry(uint64_t expires_ms)
{
    struct vkw_text warning = {""};
    time_t expires = (time_t)(expires_ms / 1000);
    struct tm parts;
    if (expires_ms && expires < time(NULL) && gmtime_r(&expires, &parts))
        strftime(warning.text, sizeof warning.text,
                 "the fleet's head expired on %F %H:%M UTC, so no new blobs are taken from it: its "
                 "mirror is not being updated, or a clock is wrong",
                 &parts);
    return warning;
}
