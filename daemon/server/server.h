/* The daemon's sockets, on a libuv loop. docs/protocol.md has the rules that it enforces. */
#ifndef VKW_DAEMON_SERVER_SERVER_H
#define VKW_DAEMON_SERVER_SERVER_H

#include <uv.h>

#include "daemon/server/daemon.h"

/* To end it: stop it, run the loop until that returns, then destroy it. */
enum vkw_code server_create(struct daemon *daemon, uv_loop_t *loop, struct server **server,
                            struct vkw_error *err);
/* On systemd's sockets, and where the settings say. The daemon must be whole by now. */
enum vkw_code server_listen(struct server *server, struct vkw_error *err);
/* Closes the sockets and cancels the calls. Its handles close once the last call has ended. */
void server_stop(struct server *server);
void server_destroy(struct server *server);

/* From any thread, until server_destroy. */
void server_notice_packs(struct server *server);
uint64_t server_connections(struct server *server);

#endif
