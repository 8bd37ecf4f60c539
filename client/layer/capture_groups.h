/* The pipeline caches that a program's own compiles go into, until each is read back as one blob.
 * A driver shares code only within a cache, so pipelines with a shader in common get the same one.
 * A group is flushed, and its blob queued for the daemon, once it has been left alone for a while
 * or there are too many. Thread-safe. */
#ifndef VKW_CLIENT_LAYER_CAPTURE_GROUPS_H
#define VKW_CLIENT_LAYER_CAPTURE_GROUPS_H

#include "client/core/device_cache.h"
#include "client/core/record/captured_blob.h"

struct capture_group {
    VkPipelineCache cache;

    /* Under the mutex. */
    struct capture_group *next;
    struct captured_blob *blob;
    struct vkw_map shaders;     /* the starts of the names that lead a pipeline here */
    struct vkw_buffer unmerged; /* of VkPipelineCache: a merge needs `cache` to itself */
    unsigned users;
    size_t size; /* as last measured */
    bool has_code;
    uint64_t used_at;
};

struct capture_groups {
    struct device_cache *device;
    PFN_vkGetPipelineCacheData get_data;
    PFN_vkMergePipelineCaches merge;
    bool may_use_thread;

    atomic_bool off;
    atomic_bool driver_loads; /* it has taken back a blob of its own */
    struct fork_mutex mutex;  /* of all below */
    pthread_cond_t changed;
    struct capture_group *first; /* the newest */
    size_t count;
    bool has_thread;
    pthread_t thread;
};

/* Set the first four, and `off`, beforehand. */
void capture_groups_init(struct capture_groups *groups);
/* Flushes those that nobody uses, and makes no more. */
void capture_groups_stop(struct capture_groups *groups);
void capture_groups_finish(struct capture_groups *groups);

/* Any cache's data, into an empty buffer. */
bool capture_groups_read(const struct capture_groups *groups, VkPipelineCache cache,
                         struct vkw_buffer *data);

/* The group for a pipeline, until capture_groups_leave. NULL if there is none to be had. */
struct capture_group *capture_groups_enter(struct capture_groups *groups,
                                           const struct attempt *attempt);
/* The group's cache has this pipeline. False when out of memory. */
bool capture_groups_add(struct capture_groups *groups, struct capture_group *group,
                        const struct attempt *attempt, uint32_t cost_us);
void capture_groups_add_identifier(struct capture_groups *groups, struct capture_group *group,
                                   const struct vkw_hash *module,
                                   const struct vkw_identifier *identifier);
/* Takes `extra`, which may be null, and merges it into the group's cache. */
void capture_groups_leave(struct capture_groups *groups, struct capture_group *group,
                          VkPipelineCache extra);

#endif
