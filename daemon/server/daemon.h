/* The parts of vkwarmd, for the handlers of requests. Each is thread-safe, and is given those
 * above it that it uses.
 *
 * Only the server runs on the libuv loop. Whatever can block, on the disk, a worker or the network,
 * is plain blocking code on another thread. */
#ifndef VKW_DAEMON_SERVER_DAEMON_H
#define VKW_DAEMON_SERVER_DAEMON_H

#include "lib/config/config.h"

struct daemon {
    struct vkw_config config;
    struct store *store;                       /* recipes, names and packs */
    struct device_probe *probe;                /* the targets that workers can reach */
    struct pool *pool;                         /* the workers, and their queue */
    struct sync *sync;                         /* the fleet */
    struct budget *budget;                     /* disk space */
    struct background_prime *background_prime; /* priming whole apps in the background */
    struct maintenance *maintenance; /* what nobody asked for: flushing, merging, repairing */
    struct server *server;           /* the sockets */
    struct http_server *metrics;     /* NULL unless they are served */
};

#endif
