/* The credentials that TCP clients hold. They are kept in memory too, as the loop checks them.
 * Thread-safe. */
#ifndef VKW_DAEMON_SERVER_CREDENTIALS_H
#define VKW_DAEMON_SERVER_CREDENTIALS_H

#include "daemon/server/call.h"
#include "lib/net/tls.h"

struct credentials;

enum vkw_code credentials_load(struct store *store, struct credentials **credentials,
                               struct vkw_error *err);
void credentials_destroy(struct credentials *credentials);

vkw_credential_finder credentials_find;
/* False if it is revoked. `peer` may be NULL. */
bool credentials_identify(struct credentials *credentials, const struct vkw_hash *id,
                          struct peer *peer);

#endif
