/* The packs that a client holds. They outlast the connection that brought them. Any thread may
 * read, while one at a time refreshes. */
#ifndef VKW_CLIENT_CORE_PACK_CACHE_H
#define VKW_CLIENT_CORE_PACK_CACHE_H

#include "client/core/connection.h"
#include "client/core/fork_mutex.h"
#include "lib/pack/pack.h"

/* The descriptors come out of the program's own allowance. */
#define PACK_CACHE_PACKS_MAX 256
/* Indexes are copied into memory, the smallest first, up to this in all. That is every index of an
 * app with 10,000 pipelines, and all but the largest few of any other. */
#define PACK_CACHE_INDEX_BYTES (4 * VKW_MIB)

struct pack_cache {
    struct fork_mutex mutex; /* keeps a fork out of the middle of a swap */
    pthread_rwlock_t lock;
    struct vkw_buffer packs; /* of struct vkw_pack, newest first */
    atomic_bool disabled;    /* the app is switched off */
    atomic_bool takes_blobs; /* these three are as in the daemon's last Packs */
    atomic_bool needs_workers;
    atomic_bool has_recipes;
};

void pack_cache_init(struct pack_cache *cache);
void pack_cache_finish(struct pack_cache *cache);

/* Gets the current packs. Ids mean nothing to another daemon, so a new connection starts `afresh`.
 * Adds the packs that it had to refuse to `damaged`. */
enum vkw_code pack_cache_refresh(struct pack_cache *cache, struct daemon_connection *connection,
                                 const struct vkw_hash *target, bool afresh, uint64_t *damaged,
                                 struct vkw_error *err);

/* The same for every recipe that shares a blob, and in every pack that has it. Two blobs that are
 * taken for one by chance cost a miss. */
struct blob_id {
    uint64_t checksum;
    uint32_t stored_size;
    uint32_t size; /* 0 if there is no blob */
};

static inline bool blob_id_equal(const struct blob_id *a, const struct blob_id *b)
{
    return memcmp(a, b, sizeof *a) == 0;
}

struct blob_candidate {
    struct vkw_bytes blob; /* in the reader; empty if there is none */
    uint32_t cost_us;
    bool exact;
    bool more; /* there may be one of the next rank */
    bool damaged;
    struct blob_id id;
};

/* The blob for a recipe that has the given rank, from 0 for the likeliest. Without a `reader`, it
 * is found and not read. */
struct blob_candidate pack_cache_find_blob(struct pack_cache *cache, const struct vkw_hash *recipe,
                                           struct vkw_variant variant, size_t rank,
                                           struct vkw_blob_reader *reader);
bool pack_cache_find_module(struct pack_cache *cache, const struct vkw_identifier *identifier,
                            struct vkw_hash *module);
bool pack_cache_find_identifier(struct pack_cache *cache, const struct vkw_hash *module,
                                struct vkw_identifier *identifier);

#endif
