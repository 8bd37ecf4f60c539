/* The pool's state, shared by pool.c (those who request) and pool_thread.c (those who work). */
#ifndef VKW_DAEMON_WORKERS_POOL_PRIVATE_H
#define VKW_DAEMON_WORKERS_POOL_PRIVATE_H

#include <sys/queue.h>

#include "daemon/workers/pool.h"
#include "daemon/workers/throttle.h"

struct job_waiter {
    STAILQ_ENTRY(job_waiter) link;
    struct job_request request;
    struct batch *batch; /* NULL if nobody waits */
    bool given_up;
};

struct job_key {
    struct vkw_hash target;
    struct vkw_pipeline_key use;
};

/* In one of the pool's queues, or in a thread. It ends when its last waiter is settled. */
struct job {
    TAILQ_ENTRY(job) link;
    STAILQ_HEAD(, job_waiter) waiters;
    const struct job_type *type;
    struct job_key key;
    struct worker_kind kind; /* `idle` says which queue */
    uint64_t queued_at;
    struct pool_thread *thread;
    /* Those of its first request. */
    struct pack_set *set;
    struct shaders shaders;
    /* Of its result, while it is in a group. */
    bool compiled;
    uint64_t time_us;
};

TAILQ_HEAD(job_queue, job);

struct pool_thread {
    struct pool *pool;
    pthread_t handle;
    bool started;
    /* The thread's own. */
    struct supervisor supervisor;
    struct worker_memory memory;
    struct compile_group group;
    /* Under the pool's mutex. */
    struct job *job;
    struct job_queue grouped; /* jobs that have run, in the order of the group's items */
    bool in_background;
    bool interrupted;
    bool has_worker;
    struct worker_kind worker;
};

struct pool {
    struct pool_setup setup;
    _Atomic uint64_t isolation_ids;
    atomic_bool paused;
    atomic_bool playing;

    struct pool *parent;
    uint64_t user;
    LIST_ENTRY(pool) sibling; /* under the parent's mutex */

    pthread_mutex_t mutex; /* a parent's is taken before a child's */
    LIST_HEAD(, pool) children;
    pthread_cond_t work;    /* a thread may find something to do */
    pthread_cond_t settled; /* a batch may go on */
    struct job_queue queues[2];
    struct vkw_map shared; /* struct job_key to job */
    uint64_t jobs;
    uint64_t compiled;
    uint64_t failed;
    bool stopping;
    struct throttle throttle;
    uint64_t throttled_at;
    uint64_t resting_until;
    size_t pool_thread_count;
    struct pool_thread threads[];
};

/* Room for a group and what may join it. A batch's thread is woken when half of it is free. */
static inline size_t pool_window(const struct pool *pool)
{
    return 256 * pool->pool_thread_count;
}

static inline bool can_serve(const struct pool_thread *thread, const struct job *job)
{
    return thread->has_worker && worker_fits(&thread->worker, &job->kind);
}

/* `context` is a thread. */
void *pool_thread_main(void *context);
/* These need the mutex. The first two give a thread's next job, which is still queued, or NULL. */
struct job *pool_choose_job(const struct pool_thread *thread);
/* Only one that may join the thread's group. */
struct job *pool_choose_relative(const struct pool_thread *thread);
/* When the choice may change without anybody's doing. */
uint64_t pool_choose_again_at(const struct pool *pool);

void pool_thread_interrupt(struct pool_thread *thread);
/* Frees a job that is in no queue, with any waiters that it has left. */
void job_destroy(struct pool *pool, struct job *job);

#endif
