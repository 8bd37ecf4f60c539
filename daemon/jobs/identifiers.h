/* Identifiers for modules that no compile has named yet. Only a driver can give them, so these
 * block on a worker. They store what they learn. The target must be one of the daemon's, with
 * identifiers. */
#ifndef VKW_DAEMON_JOBS_IDENTIFIERS_H
#define VKW_DAEMON_JOBS_IDENTIFIERS_H

#include "daemon/workers/pool.h"

/* Nothing is stored for this one. */
enum vkw_code name_spirv(struct pool *pool, const struct vkw_target *target, struct vkw_bytes spirv,
                         struct task *task, struct vkw_identifier *identifier,
                         struct vkw_error *err);
/* Passes over modules that have an identifier, or no SPIR-V here. */
enum vkw_code name_modules(struct pool *pool, const struct vkw_target *target,
                           const struct vkw_hash *modules, size_t count, struct task *task,
                           struct vkw_error *err);
/* All of the app's modules. */
enum vkw_code name_app(struct pool *pool, const struct vkw_target *target, struct app *app,
                       struct task *task, struct vkw_error *err);
/* Whether name_app would find nothing to do. Does not block. */
bool name_app_is_done(const struct vkw_target *target, const struct app *app);

#endif
