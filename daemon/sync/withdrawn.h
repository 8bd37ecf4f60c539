/* Blobs that a fleet's operator has withdrawn leave the machines that fetched them. */
#ifndef VKW_DAEMON_SYNC_WITHDRAWN_H
#define VKW_DAEMON_SYNC_WITHDRAWN_H

#include "daemon/sync/fleet_session.h"

/* Does nothing unless the manifest's withdrawals have changed since the last call. */
enum vkw_code withdrawn_remove(const struct remote_app *remote, struct app *app,
                               const struct vkw_target *device, struct vkw_error *err);

#endif
