/* Deleting the objects that the head no longer needs.
 *
 * A writer stores its objects before the head that names them, and may store again one that is
 * about to be deleted. So a collector first raises a fence in the head, by a conditional write:
 *
 *   - A writer that loaded the head earlier loses its own conditional write, and stores again.
 *   - A writer that sees the fence waits until it is lowered (catalog_change).
 *   - A writer that stored outside its edit compares catalog_gc_generation before and within it.
 *
 * A fence expires by itself if its collector dies. Deleting stops long before that. */
#ifndef VKW_FLEET_MAINTENANCE_GC_H
#define VKW_FLEET_MAINTENANCE_GC_H

#include <stdatomic.h>

#include "fleet/config/fleet.h"

struct collection {
    const struct fleet *fleet;
    const atomic_bool *stopping; /* may be NULL */
    /* Added to. */
    uint64_t removed;
    uint64_t bytes_removed;
};

/* Deletes all that is unused, in one app or, with NULL, in all. A reader of an older head may then
 * miss an object, and starts again from the new one. */
enum vkw_code collect_now(struct collection *collection, const struct vkw_hash *app,
                          struct vkw_error *err);

/* Does nothing unless the last round, by any replica, is `collect_seconds` ago. Deletes what was
 * unused then and still is. `next_ms` is set to when the next is due, in Unix milliseconds. */
enum vkw_code collect_round(struct collection *collection, uint64_t *next_ms,
                            struct vkw_error *err);

#endif
