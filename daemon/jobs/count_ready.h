/* How much of an app is ready on a target. */
#ifndef VKW_DAEMON_JOBS_COUNT_READY_H
#define VKW_DAEMON_JOBS_COUNT_READY_H

#include "daemon/jobs/app_targets.h"

/* Sets `total` and `ready`, and adds the recipes with compile statuses. `lacking`, which may be
 * NULL, is called for each use that has neither a blob of its own profile nor a compile status.
 * Blobs of a profile whose proof has failed do not count. */
enum vkw_code count_ready(struct store *store, struct pack_set *set, struct task *task,
                          store_use_visit *lacking, void *context, struct totals *totals,
                          struct vkw_error *err);
/* The same for some of one app's targets, each with the profiles that it takes. A recipe is ready
 * if it is on all that want it. */
enum vkw_code count_ready_on(struct pool *pool, const struct app_target *targets, size_t count,
                             struct task *task, store_use_visit *lacking, void *context,
                             struct totals *totals, struct vkw_error *err);

#endif
