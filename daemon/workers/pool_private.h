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
};

struct pool_thread {
    struct pool *pool;
    pthread_t handle;
    bool started;
    struct supervisor supervisor; /* the thread's own */
    /* Under the pool's mutex. */
    struct job *job;
    bool in_background;
    bool interrupted;
    bool has_worker;
    struct worker_kind worker;
};

TAILQ_HEAD(job_queue, job);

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

/* A batch's thread is woken when half of its window is free, not for every request. */
static inline size_t pool_window(const struct pool *pool)
{
    return 32 * pool->pool_thread_count;
}

/* `context` is a thread. */
void *pool_thread_main(void *context);
/* These two need the mutex. */
void pool_thread_interrupt(struct pool_thread *thread);
/* Frees a job that is in no queue, with any waiters that it has left. */
void job_destroy(struct pool *pool, struct job *job);

#endif
