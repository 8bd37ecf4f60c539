/* Following a fleet to another URL or certificate authority. A root announces the move before the
 * server has made it, so a daemon keeps to the old address until the new one has answered, and
 * from then on never goes back. */
#ifndef VKW_DAEMON_SYNC_ADDRESS_H
#define VKW_DAEMON_SYNC_ADDRESS_H

#include "daemon/sync/fleet_session.h"

/* Connects a new session to its invite's address, or to where the fleet has been followed, which
 * then replaces the invite's. Uses no network. */
enum vkw_code address_open(struct fleet_session *session, struct vkw_error *err);
/* Tries the address that the session's head announces, if that is new, and moves there if the fleet
 * answers. It replaces the session's connections, so nothing may point to them. */
enum vkw_code address_follow(struct fleet_session *session, struct vkw_error *err);

#endif
