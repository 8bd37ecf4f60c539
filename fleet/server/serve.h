/* Starting and stopping the server. */
#ifndef VKW_FLEET_SERVER_SERVE_H
#define VKW_FLEET_SERVER_SERVE_H

#include "fleet/config/fleet.h"

/* Serves until SIGTERM or SIGINT, and reloads on SIGHUP. `listen` is HOST:PORT, or NULL for the
 * setting. */
enum vkw_code server_run(const struct fleet *fleet, const char *listen, struct vkw_error *err);

#endif
