/* Workers that a client runs for the daemon, in the client's own environment. Each gets a thread,
 * which passes on the daemon's requests and tells it of a crash. The daemon keeps the deadlines,
 * and ends a worker by closing its socket. The sandbox is the client's to choose. For one thread.
 */
#ifndef VKW_WORKER_CLIENT_RELAY_H
#define VKW_WORKER_CLIENT_RELAY_H

#include "lib/config/config.h"

struct relay;

/* Reads this side's settings. */
enum vkw_code relay_create(struct relay **relay, struct vkw_error *err);
/* Puts a worker behind the socket, which it takes. */
enum vkw_code relay_start(struct relay *relay, int socket, bool is_32_bit, struct vkw_error *err);
/* Ends the workers. */
void relay_destroy(struct relay *relay);

#endif
