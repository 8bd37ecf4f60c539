/* The first release named a target without its layout, and did not note which device compiled a
 * pack. Its packs are therefore served only once they have moved to the pack set of a device that
 * they are shown to fit. */
#ifndef VKW_DAEMON_JOBS_RELEASED_PACKS_H
#define VKW_DAEMON_JOBS_RELEASED_PACKS_H

#include "daemon/workers/pool.h"

/* Does not block. */
bool released_packs_exist(struct app *app, const struct vkw_target *target);
/* Moves those that fit into `set`. Blocks, but starts workers only once for each pack. */
void released_packs_adopt(struct pool *pool, struct pack_set *set, const struct vkw_target *target);

#endif
