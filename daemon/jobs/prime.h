/* Compiling and verifying, for commands and for the fleet. Each blocks until it is done or its task
 * is cancelled. A use that two callers want is compiled once. */
#ifndef VKW_DAEMON_JOBS_PRIME_H
#define VKW_DAEMON_JOBS_PRIME_H

#include "daemon/jobs/count_ready.h"
#include "daemon/workers/pool.h"

/* Compiles what the app lacks, makes it durable, and fills in `totals`, which starts as {0}. A
 * recipe that fails is counted, and is not a failure of the call. With --no-compile it only counts.
 */
enum vkw_code prime_app(struct pool *pool, struct app *app, const struct probed_device *device,
                        struct task *task, struct totals *totals, struct vkw_error *err);

/* The same after a download, without reading back the packs from after `mark` (pack_set_mark). */
enum vkw_code prime_app_since(struct pool *pool, struct app *app,
                              const struct probed_device *device, uint64_t mark, struct task *task,
                              struct totals *totals, struct vkw_error *err);

/* The same for some uses that the app has. `outcomes` gets one each: RECORDED if nothing compiles
 * here. Only `compiled`, `unsupported`, `failed` and the reasons are counted in `totals`. */
enum vkw_code prime_uses(struct pool *pool, struct app *app, const struct probed_device *device,
                         const struct vkw_pipeline_key *uses, size_t count, struct task *task,
                         Vkw__Outcome *outcomes, struct totals *totals, struct vkw_error *err);

/* Queues a use as background work, and returns. False if the queue is full. */
bool prime_later(struct pool *pool, struct app *app, const struct probed_device *device,
                 const struct vkw_pipeline_key *use);

/* Creates each pipeline from its blob in workers that have compiled nothing, on some of an app's
 * targets. A recipe is a hit if it is one on each. */
enum vkw_code verify_targets(struct pool *pool, const struct app_target *targets, size_t count,
                             struct task *task, struct totals *totals, struct vkw_error *err);

#endif
