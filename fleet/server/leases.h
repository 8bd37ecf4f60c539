/* Which builder is compiling what. Leases live in one server's memory: after a restart, or between
 * replicas, a pipeline may be built twice, and nothing worse. Guarded by the write lock. */
#ifndef VKW_FLEET_SERVER_LEASES_H
#define VKW_FLEET_SERVER_LEASES_H

#include "lib/util/map.h"

struct leases {
    struct vkw_map holders; /* by a checksum of the member and its holder's bytes */
    struct vkw_map taken;   /* checksums of app, target and use */
    uint64_t releases;
    struct vkw_map queues; /* by a checksum of app and target */
};

void leases_init(struct leases *leases);
void leases_finish(struct leases *leases);

#endif
