/* Primes whole apps in the background, one at a time, as reprime_policy decides. Thread-safe. */
#ifndef VKW_DAEMON_MAINTENANCE_BACKGROUND_PRIME_H
#define VKW_DAEMON_MAINTENANCE_BACKGROUND_PRIME_H

#include "daemon/maintenance/reprime_policy.h"

struct sweeper;

/* It takes requests from its creation, and acts on them once started. */
enum vkw_code sweeper_create(struct sweeper **sweeper, struct vkw_error *err);
enum vkw_code sweeper_start(struct sweeper *sweeper, struct pool *pool, struct drivers *drivers,
                            struct sync *sync, struct vkw_error *err);
void sweeper_stop(struct sweeper *sweeper);
void sweeper_destroy(struct sweeper *sweeper);

/* These do not block. The first considers every app, on the default target. */
void sweeper_request_all(struct sweeper *sweeper, enum reprime_reason reason);
void sweeper_request(struct sweeper *sweeper, struct pack_set *pack_set,
                     enum reprime_reason reason);
/* Pack sets that are waiting or being primed. */
uint64_t sweeper_backlog(struct sweeper *sweeper);

#endif
