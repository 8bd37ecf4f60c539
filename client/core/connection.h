/* A connection to the daemon whose waits another thread can watch and cut short. */
#ifndef VKW_CLIENT_CORE_CONNECTION_H
#define VKW_CLIENT_CORE_CONNECTION_H

#include <stdatomic.h>

#include "lib/net/client.h"

struct connection_watch {
    int wake; /* an eventfd, written after a flag is set */
    /* Somebody waits. The connection pings, so that a busy daemon can be told from a stopped one.
     */
    atomic_uint waiters;
    atomic_bool abandoned; /* calls end with VKW_CANCELLED */
    _Atomic uint64_t heard_at;
};

struct daemon_connection {
    struct vkw_client client;
    struct vkw_arena replies;
    uint64_t deadline;
    struct connection_watch *watch; /* may be NULL */
};

#define CONNECTION_INIT ((struct daemon_connection){VKW_CLIENT_INIT, {.limit = VKW_MESSAGE_MEMORY}})

/* A request with a body: CONNECTION_REQUEST(LOOKUP, lookup, &lookup). */
#define CONNECTION_REQUEST(which, member, body)                                                    \
    (&(Vkw__Request){PROTOBUF_C_MESSAGE_INIT(&vkw__request__descriptor), .app = (char *)"",        \
                     .body_case = VKW__REQUEST__BODY_##which, .member = (body)})

/* With its texts in `arena`, whose `failed` tells of a failure. The target stays borrowed. */
struct vkw_client_options options_copy(const struct vkw_client_options *options,
                                       struct vkw_arena *arena);

/* Hangs up. It can connect again. */
void daemon_connection_finish(struct daemon_connection *connection);
/* As vkw_client_call. The reply lasts until the next call. */
enum vkw_code connection_call(struct daemon_connection *connection, Vkw__Request *request,
                              Vkw__Reply__BodyCase expected, Vkw__Reply **reply,
                              struct vkw_error *err);
/* Sleeps until the watch is woken, the deadline passes, or the socket has one of `events`. */
void connection_sleep(const struct daemon_connection *connection, short events, uint64_t deadline);
/* Hangs up on a daemon whose reply is well formed and cannot be right. */
enum vkw_code connection_reject(struct daemon_connection *connection, struct vkw_error *err);
/* Asks which modules some identifiers name. Unknown ones get a name of zeros. */
enum vkw_code connection_find_modules(struct daemon_connection *connection,
                                      const struct vkw_identifier *identifiers, size_t count,
                                      struct vkw_hash *modules, struct vkw_error *err);

#endif
