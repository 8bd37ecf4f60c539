/* What a builder has compiled, as the records of its next bundle. */
#ifndef VKW_DAEMON_SYNC_BUILD_RESULTS_H
#define VKW_DAEMON_SYNC_BUILD_RESULTS_H

#include "daemon/store/pack_set.h"
#include "lib/fleet/bundle.h"
#include "lib/recipe/target.h"

/* Set the first three, and `named` to a VKW_SET(struct vkw_ref). */
struct build_results {
    struct store *store;
    const struct vkw_target *target;
    struct pack_set *set;
    bool shares_blobs;               /* the server knows VKW_RECORD_SHARED_BLOB */
    struct vkw_buffer body;          /* emptied by whoever uploads it */
    struct vkw_blob_entry last_blob; /* in `body`, without its pack */
    uint64_t repeated;
    struct vkw_map named; /* refs whose modules' identifiers have been added */
    struct vkw_blob_reader reader;
};

void build_results_finish(struct build_results *results);
/* Moves each use up to the first one with its blob, so that they can share it. */
enum vkw_code build_results_order(struct build_results *results, struct vkw_pipeline_key *uses,
                                  size_t count, struct vkw_arena *arena, struct vkw_error *err);
/* VKW_NOT_FOUND if the use has neither a blob of this machine's nor a compile status. A blob counts
 * only once its profile is proved to give hits (jobs/proof.h). */
enum vkw_code build_results_add(struct build_results *results, const struct vkw_pipeline_key *use,
                                struct vkw_error *err);

#endif
