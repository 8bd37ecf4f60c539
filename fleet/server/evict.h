/* Making room within the disk budgets. What goes, in this order, until there is enough:
 *
 *   1. objects that the head no longer needs;
 *   2. blobs for targets that no machine has reported lately, the longest unchanged first;
 *   3. blobs of apps that were used less recently than the one that asks, the least recent first.
 *
 * Recipes and pinned apps stay, and nothing is evicted if all of that would not be enough. */
#ifndef VKW_FLEET_SERVER_EVICT_H
#define VKW_FLEET_SERVER_EVICT_H

#include "fleet/server/server.h"

/* Before an upload of `bytes` for an app and, with blobs, a target. With NULL for both, brings the
 * fleet as near to its disk budget as it can. The caller holds none of the server's locks. */
enum vkw_code budget_make_room(struct fleet_server *server, const struct vkw_hash *app,
                               const struct vkw_hash *target, uint64_t bytes,
                               struct vkw_error *err);

#endif
