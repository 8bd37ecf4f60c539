/* The targets that count for an app: those that it has run on here, and those that its profiles
 * would get. All of these block, and may start a worker to probe. */
#ifndef VKW_DAEMON_JOBS_APP_TARGETS_H
#define VKW_DAEMON_JOBS_APP_TARGETS_H

#include "daemon/workers/pool.h"

#define APP_TARGETS_MAX 16

struct app_target {
    struct probed_device device;
    struct pack_set *set;
    struct pack_set *serving; /* `set`, unless the caller has blobs of its own on top */
    bool local;               /* the daemon's workers can make it */
    bool seen;                /* the app has run on it */
};

/* The one that it ran on last comes first. */
struct app_targets {
    size_t count;
    struct app_target items[APP_TARGETS_MAX];
};

/* Starts as {0}, for all that count. */
struct target_choice {
    const struct vkw_target *exact; /* a client's own */
    /* The start of a name. That of one of the daemon's devices stands for all that the app gets on
     * it. */
    struct vkw_bytes prefix;
    bool for_builder; /* what any of the app's profiles gets there, wherever it ran */
    /* May be NULL. Gives a target's `serving`. */
    struct pack_set *(*serving)(void *context, struct pack_set *set);
    void *context;
};

/* Finds at least one, or fails as device_probe_find does. */
enum vkw_code app_targets_find(struct pool *pool, struct app *app,
                               const struct target_choice *choice, struct app_targets *targets,
                               struct vkw_error *err);
/* The same with no pack sets, and nothing stored about the targets. */
enum vkw_code app_targets_list(struct pool *pool, struct app *app,
                               const struct target_choice *choice, struct app_targets *targets,
                               struct vkw_error *err);
/* Whether the uses of a profile are compiled and counted for a pack set's target. */
bool target_takes_profile(struct pool *pool, const struct pack_set *set,
                          const struct vkw_hash *profile);

#endif
