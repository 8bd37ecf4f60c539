/* Which builder is compiling what. Leases live in one server's memory: after a restart, or between
 * replicas, a pipeline may be built twice, and nothing worse. Guarded by the write lock. */
#ifndef VKW_FLEET_SERVER_LEASES_H
#define VKW_FLEET_SERVER_LEASES_H

#include "lib/util/buffer.h"
#include "lib/util/error.h"
#include "lib/util/map.h"

#define LEASE_HOLDERS_MAX 4096

/* The most used of what a blob list lacks. */
struct work_queue {
    struct vkw_buffer jobs;
    size_t next;
    uint64_t expires;
    /* While this holds and the queue had all that was open, filling it again would find nothing. */
    uint64_t generation; /* of the manifest that it was filled from */
    uint64_t stamp;
};

struct leases {
    struct vkw_map holders; /* by a checksum of the member and its holder's bytes */
    struct vkw_map taken;   /* checksums of app, target and use */
    uint64_t releases;
    struct vkw_map queues; /* by a checksum of app and target */
};

void leases_init(struct leases *leases);
void leases_finish(struct leases *leases);

/* A holder keeps what it has taken until it is released, or until `expires` unless it is renewed.
 */
enum vkw_code leases_renew(struct leases *leases, uint64_t id, uint64_t expires,
                           struct vkw_error *err);
/* For a holder that has been renewed. False when out of memory. */
bool leases_take(struct leases *leases, uint64_t id, uint64_t key);
bool leases_is_taken(const struct leases *leases, uint64_t key);
void leases_release(struct leases *leases, uint64_t id);
/* Releases the holders, and drops the queues, whose time is over. */
void leases_expire(struct leases *leases, uint64_t now);

#endif
