/* The one rule for when an app is primed without anybody asking. */
#ifndef VKW_DAEMON_MAINTENANCE_REPRIME_POLICY_H
#define VKW_DAEMON_MAINTENANCE_REPRIME_POLICY_H

#include "daemon/sync/sync.h"

enum reprime_reason {
    REPRIME_NEW_TARGET,  /* the driver has changed, or may have while no daemon ran */
    REPRIME_SYNCED,      /* a sync has fetched what the fleet has */
    REPRIME_SYNC_FAILED, /* the fleet is away, or refuses this member */
    REPRIME_LOST_BLOBS,
    REPRIME_REJECTED,   /* a program's driver has refused blobs */
    REPRIME_QUEUE_FULL, /* a program has recorded more than the pool's queue holds */
};

/* Of one app, on one target. */
struct reprime_facts {
    bool enabled;
    bool subscribed;
    bool joined; /* so a sync will follow, and end one way or the other */
    enum primed primed;
    bool played;
    bool imported;
    uint64_t idle_seconds;
    bool warm_elsewhere; /* it has packs for another target */
};

bool reprime_policy(const struct reprime_facts *app, enum reprime_reason reason);

#endif
