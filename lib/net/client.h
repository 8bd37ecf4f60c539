/* A blocking connection to vkwarmd, for one thread at a time. */
#ifndef VKW_NET_CLIENT_H
#define VKW_NET_CLIENT_H

#include "lib/net/address.h"
#include "lib/net/channel.h"
#include "lib/recipe/target.h"
#include "proto/daemon.pb-c.h"

#define VKW_PROTOCOL_VERSION 1
/* Queries, uses, aliases, modules or objects in one request. */
#define VKW_BATCH_MAX 4096
/* What an arena needs for the largest message. */
#define VKW_MESSAGE_MEMORY (2 * VKW_FRAME_MAX)
#define VKW_COUNTER_COUNT (VKW__COUNTER__NOT_RECORDED + 1)

/* Opens a TCP address as a channel. vkw_tls_connect is the one there is. */
typedef enum vkw_code vkw_tcp_opener(const struct vkw_address *address, const char *credential,
                                     uint64_t deadline, struct vkw_channel *channel,
                                     struct vkw_error *err);

/* Any of these may be NULL. */
struct vkw_client_options {
    const char *address;    /* else $VKWARM_SOCKET, else the user's sockets, then the system's */
    const char *credential; /* a file, for TCP; else $VKWARM_CREDENTIAL */
    vkw_tcp_opener *open_tcp;
    const char *app;
    const struct vkw_target *target;
    bool makes_blobs; /* so it needs an owner (owner.h), even if the home has none yet */
    const struct vkw_hash *profile; /* of a program's own device */
};

struct vkw_client {
    struct vkw_channel channel;
    uint64_t last_id;
    bool has_owner;
    bool packs_changed; /* a notice came; the caller clears this */
};

#define VKW_CLIENT_INIT ((struct vkw_client){.channel.fd = -1})

/* Connects, checks who the daemon is, and says hello. VKW_UNAVAILABLE if there is none.
 *
 * A local daemon is trusted if it runs as the caller, as root, as $VKWARM_DAEMON_UID, or as the
 * owner of the socket's folder where only root could have made that folder. Otherwise: VKW_DENIED.
 */
enum vkw_code vkw_client_connect(struct vkw_client *client,
                                 const struct vkw_client_options *options, uint64_t deadline,
                                 struct vkw_error *err);
void vkw_client_finish(struct vkw_client *client);

static inline bool vkw_client_is_connected(const struct vkw_client *client)
{
    return client->channel.fd >= 0;
}

/* In the calls below, an error reply becomes the code and message that the daemon gave, and the
 * connection lasts. So it does after VKW_TIMEOUT. A lost or nonsensical one is closed. */

/* Gives the request its id. Several may be sent before any reply is received. */
enum vkw_code vkw_client_send(struct vkw_client *client, Vkw__Request *request, uint64_t deadline,
                              struct vkw_error *err);
/* The next reply to any request, or a notice, in `arena`. `reply` is also set for an error reply.
 */
enum vkw_code vkw_client_receive(struct vkw_client *client, struct vkw_arena *arena,
                                 Vkw__Reply **reply, uint64_t deadline, struct vkw_error *err);
/* Sends, and waits for the last reply, which must be `expected`. Passes over progress, and over
 * late replies to earlier requests. Clears `arena` after sending, so the request may live in it. */
enum vkw_code vkw_client_call(struct vkw_client *client, Vkw__Request *request,
                              Vkw__Reply__BodyCase expected, struct vkw_arena *arena,
                              Vkw__Reply **reply, uint64_t deadline, struct vkw_error *err);

#endif
