/* Moving a fleet into a bucket. Keys, tokens and the head stay the same, so members notice nothing.
 */
#ifndef VKW_FLEET_MAINTENANCE_MIGRATE_H
#define VKW_FLEET_MAINTENANCE_MIGRATE_H

#include "fleet/config/fleet.h"

struct migration_result {
    uint64_t copied;
    uint64_t bytes_copied;
};

/* Copies all to `location`, an s3:// URL, and then points fleet.conf at it. The old storage is left
 * as it is. After a failure it is still the fleet's, and another call carries on. */
enum vkw_code migrate(const struct fleet *fleet, const char *location,
                      struct migration_result *result, struct vkw_error *err);

#endif
