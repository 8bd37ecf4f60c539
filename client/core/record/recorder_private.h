/* The state that a recorder's callers (recorder.c) share with its thread (recorder_thread.c). */
#ifndef VKW_CLIENT_CORE_RECORD_RECORDER_PRIVATE_H
#define VKW_CLIENT_CORE_RECORD_RECORDER_PRIVATE_H

#include "client/core/record/recorder.h"
#include "client/core/record/spool.h"

#define RECENT_MODULES 8192

struct recorder {
    /* Constant. */
    struct vkw_client_options options;
    struct vkw_target target;
    struct vkw_arena strings;
    struct encoded_object *profile;
    struct run_stats *stats;
    uint64_t run_began_us;

    struct pack_cache pack_cache;
    struct spool spool; /* what comes after the queue below */
    struct connection_watch watch;
    atomic_bool settled; /* the first try to get packs is over, or nobody waits for it any more */
    atomic_bool remote;
    atomic_bool wants_order;
    /* The starts of the names of modules that were queued. A clash costs one more copy. */
    _Atomic uint64_t recent[RECENT_MODULES];

    struct fork_mutex mutex; /* of all below */
    pthread_cond_t changed;
    unsigned references; /* the owner's and the thread's: a stuck thread is left behind */
    bool started;
    bool ended;
    bool connected;
    bool asleep; /* the thread must be woken for new work */
    bool busy;   /* it has taken work, and the daemon has not answered */
    bool wants_packs;
    uint64_t packs_generation;
    struct vkw_buffer order; /* set once */
    unsigned failures;
    struct vkw_error failure; /* the last */
    struct submit_item *first;
    struct submit_item **end;
    size_t queued_bytes;
    struct captured_blob *blobs;
    size_t blob_bytes;
    struct vkw_map asked;         /* the starts of the names of the recipes of this run */
    struct vkw_buffer first_uses; /* the names of the latest of them, which are yet to be sent */
    uint32_t first_uses_taken;
    struct miss_report misses;
    bool has_counts;
    uint64_t counts[VKW_COUNTER_COUNT];
};

static inline size_t submit_item_weight(const struct submit_item *item)
{
    return sizeof *item + item->alias_size + sizeof *item->object + item->object->size;
}

/* With the lock. */
static inline void recorder_append(struct recorder *recorder, struct submit_item *items)
{
    for (*recorder->end = items; *recorder->end; recorder->end = &(*recorder->end)->next)
        recorder->queued_bytes += submit_item_weight(*recorder->end);
}

/* With the lock. */
static inline bool recorder_has_work(const struct recorder *recorder)
{
    return recorder->first || recorder->spool.backlog || recorder->has_counts || recorder->blobs ||
           recorder->first_uses.size || !miss_report_is_empty(&recorder->misses) ||
           recorder->wants_packs;
}

/* The thread's function, given the recorder. It ends with recorder_release. */
void *recorder_thread_run(void *argument);
/* Drops a reference and the lock. */
void recorder_release(struct recorder *recorder);

#endif
