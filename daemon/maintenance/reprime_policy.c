#include "daemon/maintenance/reprime_policy.h"

#define RECENT_SECONDS (30ULL * 24 * 3600)

bool reprime_policy(const struct reprime_facts *app, enum reprime_reason reason)
{
    /* Fetching is cheaper than compiling, so the fleet gets its chance first. */
    bool awaits_sync = app->subscribed && app->joined;
    if (!app->enabled)
        return false;
    switch (reason) {
    case REPRIME_NEW_TARGET:
        if (app->subscribed)
            return !awaits_sync && app->primed == PRIMED_NOT;
        return app->warm_elsewhere &&
               (app->played ? app->idle_seconds < RECENT_SECONDS : app->imported);
    case REPRIME_SYNCED:
        return app->subscribed && app->primed != PRIMED_FULLY;
    case REPRIME_SYNC_FAILED:
        return app->subscribed && app->primed == PRIMED_NOT;
    case REPRIME_LOST_BLOBS:
        return !awaits_sync;
    default:
        return true;
    }
}
