/* What a server does unasked, on one thread: collecting, keeping to the disk budget, and the
 * status cache.
 */
#ifndef VKW_FLEET_SERVER_HOUSEKEEPING_H
#define VKW_FLEET_SERVER_HOUSEKEEPING_H

#include "fleet/server/server.h"

struct housekeeping {
    struct fleet_server *server;
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t stopped;
};

enum vkw_code housekeeping_start(struct housekeeping *state, struct fleet_server *server,
                                 struct vkw_error *err);
/* Sets the server's `stopping`, and waits for the thread. */
void housekeeping_stop(struct housekeeping *state);

#endif
