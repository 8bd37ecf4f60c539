/* The builders whose work this machine may hold. Both calls need sync->trust. */
#ifndef VKW_DAEMON_SYNC_SIGNERS_H
#define VKW_DAEMON_SYNC_SIGNERS_H

#include "daemon/sync/seen_head.h"

/* Removes the work of those that the session's invite or head revokes, and notes them for good. */
enum vkw_code signers_revoke(struct fleet_session *session, struct vkw_error *err);
/* After a restore or a new authority, removes the work of those that the fleet has no record of,
 * and so could never revoke. */
enum vkw_code signers_drop_unknown(struct fleet_session *session, const struct seen_head *before,
                                   struct vkw_error *err);

#endif
