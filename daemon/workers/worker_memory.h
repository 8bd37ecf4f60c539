/* The daemon's record of what a worker has kept, so that SPIR-V and blobs are sent to it once. For
 * one thread. */
#ifndef VKW_DAEMON_WORKERS_WORKER_MEMORY_H
#define VKW_DAEMON_WORKERS_WORKER_MEMORY_H

#include "daemon/store/pack_set.h"
#include "proto/worker.pb-c.h"

struct worker_memory {
    const struct pack_set *set; /* one app's code stays out of another's pipelines */
    struct vkw_map parts;       /* names of modules and libraries */
    struct vkw_map caches;      /* ids, to the struct vkw_bytes that they were made from */
    struct vkw_arena blobs;
    size_t bytes;
    bool confirmed; /* the last request was answered, and the worker has kept all this */
    /* The caches that the last search for candidates gave, and its shaders and generation. */
    uint64_t searched[2];
    uint64_t relatives[6];
    size_t relative_count;
};

void worker_memory_init(struct worker_memory *memory);
/* The next request has the worker drop what it has. */
void worker_memory_clear(struct worker_memory *memory);
/* Before a request is made. Clears it if it is full, or another pack set's. Gives whether anything
 * is left to resume from. */
bool worker_memory_resume(struct worker_memory *memory, const struct pack_set *set);

/* Puts a cache into a request, unless the worker has it. `arena` is the request's. */
enum vkw_code worker_memory_send(struct worker_memory *memory, uint64_t id, struct vkw_bytes blob,
                                 Vkw__Build *build, struct vkw_arena *arena, struct vkw_error *err);
/* The same for a blob in a pack, which is read and checked only then. Its id is `id`. */
enum vkw_code worker_memory_send_stored(struct worker_memory *memory,
                                        const struct vkw_blob_entry *entry, Vkw__Build *build,
                                        struct vkw_arena *arena, uint64_t *id,
                                        struct vkw_error *err);
/* After a request that was answered. */
void worker_memory_update(struct worker_memory *memory, const Vkw__Build *build,
                          const Vkw__WorkerReply *reply);

#endif
