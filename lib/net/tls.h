/* The daemon's protocol over TCP: TLS 1.3 with a pre-shared key and a fresh key exchange. The key
 * proves each side to the other, so there are no certificates to expire or to check. */
#ifndef VKW_NET_TLS_H
#define VKW_NET_TLS_H

#include "lib/net/client.h"

/* Its text is "vkwarm-credential-1 ID SECRET", both in hexadecimal. */
struct vkw_credential {
    struct vkw_hash id;
    struct vkw_hash secret;
};

enum vkw_code vkw_credential_generate(struct vkw_credential *credential, struct vkw_error *err);
void vkw_credential_format(const struct vkw_credential *credential, struct vkw_buffer *out);

vkw_tcp_opener vkw_tls_connect;

/* Fills in the secret for credential->id, or refuses it. Called during the handshake. */
typedef bool vkw_credential_finder(void *context, struct vkw_credential *credential);

struct vkw_tls_server;

enum vkw_code vkw_tls_server_create(vkw_credential_finder *find, void *context,
                                    struct vkw_tls_server **server, struct vkw_error *err);
void vkw_tls_server_destroy(struct vkw_tls_server *server);
/* Puts TLS on an accepted channel. The handshake happens as the channel is read. */
enum vkw_code vkw_tls_accept(struct vkw_tls_server *server, struct vkw_channel *channel,
                             struct vkw_error *err);
/* The credential that the peer has proved it holds. NULL until then. */
const struct vkw_hash *vkw_tls_peer(const struct vkw_channel *channel);

#endif
