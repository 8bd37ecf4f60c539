/* The thread that does what nobody asked for: it flushes and merges packs, repairs damage, keeps
 * within the disk budget, and follows driver updates. With nothing to do it sleeps, and does not
 * poll. */
#ifndef VKW_DAEMON_MAINTENANCE_MAINTENANCE_H
#define VKW_DAEMON_MAINTENANCE_MAINTENANCE_H

#include "daemon/maintenance/background_prime.h"
#include "daemon/maintenance/budget.h"

struct maintenance_setup {
    struct store *store;
    struct device_probe *probe;
    struct pool *pool;
    struct sync *sync;
    struct budget *budget;
    struct background_prime *background_prime;
};

struct maintenance;

/* It takes notices from its creation, and acts on them once started, when the daemon is whole. */
enum vkw_code maintenance_create(struct maintenance **state, struct vkw_error *err);
enum vkw_code maintenance_start(struct maintenance *state, const struct maintenance_setup *setup,
                                struct vkw_error *err);
void maintenance_stop(struct maintenance *state);
void maintenance_destroy(struct maintenance *state);

/* These do not block. */
void maintenance_notice_store(struct maintenance *state);
void maintenance_notice_targets(struct maintenance *state);

/* Flushes every pack set, for a daemon that is stopping. */
void maintenance_flush_all(struct store *store);

#endif
