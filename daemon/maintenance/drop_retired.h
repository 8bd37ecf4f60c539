/* Making room by removing what is retired (daemon/store/retired.h). */
#ifndef VKW_DAEMON_MAINTENANCE_DROP_RETIRED_H
#define VKW_DAEMON_MAINTENANCE_DROP_RETIRED_H

#include "daemon/store/store.h"

/* Removes the app's retired uses, with their blobs and the SPIR-V that only they need, and logs
 * that. Sets `dropped` if there were any. */
enum vkw_code drop_retired(struct store *store, struct app *app, bool *dropped,
                           struct vkw_error *err);

#endif
