/* Primes whole apps in the background, one at a time: after a driver update, after damage, and when
 * a program records more than the pool's queue holds. Thread-safe. */
#ifndef VKW_DAEMON_SWEEPER_H
#define VKW_DAEMON_SWEEPER_H

#include "daemon/daemon.h"
#include "daemon/store/shelf.h"

struct sweeper;

/* Starts no thread before the first request. */
enum vkw_code sweeper_create(struct daemon *daemon, struct sweeper **sweeper,
                             struct vkw_error *err);
/* Later requests are ignored. */
void sweeper_stop(struct sweeper *sweeper);
void sweeper_destroy(struct sweeper *sweeper);

/* These do not block. */
void sweeper_request(struct sweeper *sweeper, struct shelf *shelf);
/* Shelves that are waiting or being swept. */
uint64_t sweeper_backlog(struct sweeper *sweeper);

#endif
