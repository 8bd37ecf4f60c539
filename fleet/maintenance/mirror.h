/* A static copy of the catalog. Objects go in before the head that needs them, so it can be read,
 * or copied onward in that order, during an update. */
#ifndef VKW_FLEET_MAINTENANCE_MIRROR_H
#define VKW_FLEET_MAINTENANCE_MIRROR_H

#include "fleet/config/fleet.h"

struct mirror_options {
    const char *folder;
    char *const *apps; /* none keeps the choice that the mirror was made with; a new one has all */
    size_t app_count;
    bool published;        /* the choice is whatever is published at each update */
    bool all_apps;         /* drops an earlier choice */
    bool check;            /* reads back large objects too */
    uint64_t keep_seconds; /* how long an object outlives the last head that needed it */
};

struct mirror_result {
    uint64_t apps;
    uint64_t objects;
    uint64_t copied;
    uint64_t bytes_copied;
    uint64_t removed;
    uint64_t damaged; /* apps that could not be updated */
};

enum vkw_code mirror_update(const struct fleet *fleet, const struct mirror_options *options,
                            struct mirror_result *result, struct vkw_error *err);

#endif
