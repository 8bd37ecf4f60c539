/* Finding damage in the database, and getting what it cost fetched or compiled again. */
#ifndef VKW_DAEMON_MAINTENANCE_REPAIR_H
#define VKW_DAEMON_MAINTENANCE_REPAIR_H

#include "daemon/store/scrub.h"
#include "daemon/sync/sync.h"

/* Scrubs the database, and repairs it if `scrub` says so. Blocks; calls take turns. */
enum vkw_code repair_database(struct store *store, struct sync *sync, struct scrub *scrub,
                              struct vkw_error *err);
/* Repairs it if damage has been met or a repair was cut short, and logs the outcome. */
void repair_if_needed(struct store *store, struct sync *sync, struct task *task);

#endif
