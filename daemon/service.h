/* The daemon as a service: signals, and what systemd wants to hear. On the loop's thread. */
#ifndef VKW_DAEMON_SERVICE_H
#define VKW_DAEMON_SERVICE_H

#include <uv.h>

#include "daemon/server/daemon.h"

struct service {
    struct daemon *daemon;
    uv_signal_t signals[3];
    uv_timer_t watchdog;
    bool restart; /* it stopped in order to start again with new settings */
    const struct vkw_arguments *arguments;
};

/* Tells systemd that the daemon is ready. A signal later stops the server and closes these handles.
 */
void service_start(struct service *service, uv_loop_t *loop);

#endif
