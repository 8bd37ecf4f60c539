/* `prime` and `verify` with workers on the caller's side. */
#ifndef VKW_DAEMON_REQUESTS_HERE_H
#define VKW_DAEMON_REQUESTS_HERE_H

#include "daemon/server/call.h"

enum vkw_code here_prime(struct call *call, struct app *app, struct vkw_error *err);
/* Only what the app lacks on targets that it has run on, and that the daemon cannot compile for. */
enum vkw_code here_prime_if_needed(struct call *call, struct app *app, struct vkw_error *err);

/* Whether the app's being ready rests on the caller's private blobs, which no worker of the daemon
 * is given. */
enum vkw_code here_is_needed_to_verify(struct call *call, const struct app_targets *targets,
                                       bool *needed, struct vkw_error *err);
/* On all of `wanted`, or with NULL on the targets that the caller's workers find. */
enum vkw_code here_verify(struct call *call, struct app *app, const struct app_targets *wanted,
                          struct vkw_error *err);

#endif
