/* Which uses and aliases a member had that the fleet knew already, so that they outlast a purge of
 * whoever sent them first. Each note is an object of its own, written with no change of the head.
 */
#ifndef VKW_FLEET_MEMBERS_CO_REPORTS_H
#define VKW_FLEET_MEMBERS_CO_REPORTS_H

#include "fleet/catalog/index.h"

/* Of one member's request. Starts with its first four set. The caller holds the write lock. */
struct co_reports {
    const struct fleet *fleet;
    struct vkw_db *index;
    const struct vkw_hash *app;
    uint64_t sender;
    struct vkw_buffer marks;
    struct vkw_batch batch;
};

void co_reports_finish(struct co_reports *co_reports);
/* Two members are noted for each, since at least one of two is not its sender. */
enum vkw_code co_reports_add(struct co_reports *co_reports, const struct vkw_record *record,
                             struct vkw_error *err);
/* A note that cannot be written is left to the next member who has the same. */
void co_reports_store(struct co_reports *co_reports);

/* Adds to the set `marks` all that members in the set `senders` have co-reported. */
enum vkw_code co_reports_load(const struct fleet *fleet, const struct vkw_hash *app,
                              const struct vkw_map *senders, struct vkw_map *marks,
                              struct vkw_error *err);
enum vkw_code co_reports_forget(const struct fleet *fleet, const struct vkw_hash *app,
                                struct vkw_error *err);

#endif
