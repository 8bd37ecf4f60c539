/* The thread that does what nobody asked for: it flushes and merges packs, repairs damage, keeps
 * within the disk budget, and follows driver updates. With nothing to do it sleeps, and does not
 * poll. */
#ifndef VKW_DAEMON_MAINTENANCE_MAINTENANCE_H
#define VKW_DAEMON_MAINTENANCE_MAINTENANCE_H

#include "daemon/maintenance/background_prime.h"
#include "daemon/maintenance/budget.h"

struct upkeep_setup {
    struct store *store;
    struct device_probe *device_probe;
    struct pool *pool;
    struct sync *sync;
    struct budget *budget;
    struct background_prime *background_prime;
};

struct upkeep;

/* It takes notices from its creation, and acts on them once started, when the daemon is whole. */
enum vkw_code upkeep_create(struct upkeep **upkeep, struct vkw_error *err);
enum vkw_code upkeep_start(struct upkeep *upkeep, const struct upkeep_setup *setup,
                           struct vkw_error *err);
void upkeep_stop(struct upkeep *upkeep);
void upkeep_destroy(struct upkeep *upkeep);

/* These do not block. */
void upkeep_notice_store(struct upkeep *upkeep);
void upkeep_notice_targets(struct upkeep *upkeep);

/* Flushes every pack set, for a daemon that is stopping. */
void upkeep_flush_all(struct store *store);

#endif
