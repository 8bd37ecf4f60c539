/* Whether a driver gives hits at all under a profile: one worker compiles a small pipeline, and a
 * fresh one must create it from the blob. The answer is stored as a compile status on the profile,
 * so each build of vkwarm asks once for each target and profile. The zero profile stands for the
 * barest device, and so for the driver as a whole. */
#ifndef VKW_DAEMON_JOBS_PROOF_H
#define VKW_DAEMON_JOBS_PROOF_H

#include "daemon/workers/pool.h"

/* Whether the proof is known to have failed, with the reason in `status`. `profile` may be
 * NULL, for the zero one. Starts no worker. */
bool proof_has_failed(struct store *store, const struct vkw_hash *target,
                      const struct vkw_hash *profile, struct compile_status *status);

/* Within a job: tries the supervisor's wanted target and profile, unless the answer is known. A
 * proof that fails is not a failure of the call, and one that cannot be tried is not remembered. */
enum vkw_code proof_ensure(struct supervisor *supervisor, struct vkw_error *err);
/* The same for each profile of an app, through the pool. VKW_UNAVAILABLE if one is left untried. */
enum vkw_code proof_ensure_app(struct pool *pool, struct app *app, const struct vkw_hash *target,
                               struct task *task, struct vkw_error *err);
/* So that they are tried again. */
enum vkw_code proof_forget_app(struct store *store, struct app *app, const struct vkw_hash *target,
                               struct vkw_error *err);

/* What `vkwarm doctor` asks for: the barest device is tried anew, in a sandbox that tells what it
 * refuses. */
struct trial {
    struct vkw_error problem; /* why no worker got as far as an answer, if its code is set */
    struct refusals refused;
};

enum vkw_code proof_run_trial(struct pool *pool, const struct vkw_hash *target, struct task *task,
                              struct trial *trial, struct vkw_error *err);

#endif
