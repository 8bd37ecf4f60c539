/* /metrics and /health over plain HTTP, where the "metrics" setting says (docs/monitoring.md). All
 * is read when it is asked for, so an idle daemon stays idle. */
#ifndef VKW_DAEMON_METRICS_METRICS_H
#define VKW_DAEMON_METRICS_METRICS_H

#include "daemon/server/daemon.h"
#include "lib/util/error.h"

/* Does nothing if the setting is empty. The other parts must exist until metrics_stop. */
enum vkw_code metrics_start(struct daemon *daemon, struct vkw_error *err);
void metrics_stop(struct daemon *daemon);

#endif
