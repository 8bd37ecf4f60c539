/* Storage that refuses, with VKW_NO_SPACE and before writing, an object that would pass a disk
 * budget. It measures the storage now and then, and adds its own writes in between, so a replica
 * may be behind by what the others have just written. Thread-safe. */
#ifndef VKW_FLEET_CATALOG_QUOTA_H
#define VKW_FLEET_CATALOG_QUOTA_H

#include "fleet/config/fleet.h"

/* In front of the fleet's storage, which must outlive it. */
enum vkw_code quota_create(const struct fleet *fleet, struct storage **quota,
                           struct vkw_error *err);

/* By how much `bytes` more would pass each budget. */
struct excess {
    uint64_t of_app;
    uint64_t of_all;
};

/* `storage` is a quota, and `app` may be NULL. An excess never comes from an old measurement. */
enum vkw_code quota_excess(struct storage *storage, const struct vkw_hash *app, uint64_t bytes,
                           struct excess *excess, struct vkw_error *err);
/* Fills `err` with which budget is spent, and gives VKW_NO_SPACE. */
enum vkw_code quota_refuse(const struct fleet *fleet, struct excess excess, struct vkw_error *err);

/* All that the fleet keeps in storage, as du or the bucket's listing counts it. */
enum vkw_code quota_measure(const struct fleet *fleet, uint64_t *bytes, struct vkw_error *err);

#endif
