/* Priming an app on all of its targets. */
#ifndef VKW_DAEMON_JOBS_PRIME_TARGETS_H
#define VKW_DAEMON_JOBS_PRIME_TARGETS_H

#include "daemon/jobs/prime.h"

/* prime_app_since for each target that the daemon can compile for, with `totals` over all. */
enum vkw_code prime_targets(struct pool *pool, const struct app_targets *targets, uint64_t mark,
                            struct task *task, struct totals *totals, struct vkw_error *err);
/* Sets `lacking` to the recipes that lack blobs on targets that the daemon cannot compile for, and
 * `why` to a sentence that says so and how to mend it. */
enum vkw_code count_out_of_reach(struct pool *pool, const struct app_targets *targets,
                                 struct task *task, uint64_t *lacking, struct vkw_text *why,
                                 struct vkw_error *err);
/* Counts those recipes as failed, with that reason. */
enum vkw_code fail_out_of_reach(struct pool *pool, const struct app_targets *targets,
                                struct task *task, struct totals *totals, struct vkw_error *err);

#endif
