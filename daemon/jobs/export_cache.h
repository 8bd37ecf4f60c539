/* One VkPipelineCache with all of an app's blobs. Blobs are opaque, so a driver does the merging.
 */
#ifndef VKW_DAEMON_JOBS_EXPORT_CACHE_H
#define VKW_DAEMON_JOBS_EXPORT_CACHE_H

#include "daemon/workers/pool.h"

/* Takes the next part of the cache's data, on any thread. */
typedef enum vkw_code merge_sink(void *context, struct vkw_bytes part, struct vkw_error *err);

enum vkw_code merge_pack_set(struct pool *pool, struct pack_set *set, struct task *task,
                             merge_sink *sink, void *context, struct vkw_error *err);

#endif
