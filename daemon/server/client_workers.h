/* Workers that the caller starts in its own environment, for the length of one request. They are
 * trusted no more than the caller: jobs know their targets only by the caller's private names
 * (daemon/store/private_target.h), so nothing that they make or report reaches anyone else. */
#ifndef VKW_DAEMON_SERVER_CLIENT_WORKERS_H
#define VKW_DAEMON_SERVER_CLIENT_WORKERS_H

#include "daemon/server/call.h"

/* Starts as {0}. */
struct client_workers {
    struct worker_host host;
    struct call *call;
    struct vkw_config config;
    struct device_probe *probe;
    struct pool *pool;
    /* The app's targets there, under private names. The base of each pack set has the real one. */
    struct app_targets targets;
};

/* Blocks, while the caller's first workers probe. */
enum vkw_code client_workers_open(struct client_workers *workers, struct call *call,
                                  struct app *app, struct vkw_error *err);
void client_workers_finish(struct client_workers *workers);
/* Drops the targets that are not among `wanted`, which has real names. */
void client_workers_keep(struct client_workers *workers, const struct app_targets *wanted);

static inline const struct vkw_hash *client_target_real_name(const struct app_target *target)
{
    return pack_set_target(pack_set_base(target->set));
}

#endif
