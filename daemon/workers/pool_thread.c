/* A worker's thread: running jobs, and what becomes of their results. */
#include <stdlib.h>
#include <sys/eventfd.h>

#include "daemon/workers/pool_private.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define THROTTLE_AGE_US 2000000
#define REST_MAX_US 5000000

void pool_thread_interrupt(struct pool_thread *thread)
{
    thread->interrupted = true;
    eventfd_write(thread->supervisor.process.interrupt_fd, 1);
}

static struct pool_thread *thread_of(struct supervisor *supervisor)
{
    return (void *)((char *)supervisor - offsetof(struct pool_thread, supervisor));
}

struct compile_group *pool_group(struct supervisor *supervisor)
{
    return &thread_of(supervisor)->group;
}

struct worker_memory *pool_worker_memory(struct supervisor *supervisor)
{
    return &thread_of(supervisor)->memory;
}

static void take_job(struct pool_thread *thread, struct job *job)
{
    struct pool *pool = thread->pool;
    TAILQ_REMOVE(&pool->queues[job->kind.idle], job, link);
    eventfd_t drained;
    if (thread->interrupted)
        eventfd_read(thread->supervisor.process.interrupt_fd, &drained);
    job->thread = thread;
    thread->job = job;
    thread->interrupted = false;
    thread->in_background = job->kind.idle;
    thread->supervisor.wanted = job->kind;
    if (!can_serve(thread, job))
        thread->worker = job->kind;
    thread->has_worker = true;
    /* Another thread may have left the queue to this one. */
    pthread_cond_broadcast(&pool->work);
}

static void settle(struct pool *pool, struct job_waiter *waiter, struct result *result)
{
    struct batch *batch = waiter->batch;
    if (batch) {
        struct vkw_error err;
        if (!waiter->given_up && !batch->error.code &&
            batch->settled(batch, &waiter->request, result, &err))
            batch->error = err;
        result->compiled = false;
        batch->done++;
        if (--batch->pending == 0 || batch->pending == pool_window(pool) / 2 || batch->error.code)
            pthread_cond_broadcast(&pool->settled);
    }
    free(waiter);
}

/* Requests can still join while this runs. So between being wanted and being stored, a use always
 * has a job to share. */
static void deliver(struct pool *pool, struct job *job, struct result *result)
{
    const struct vkw_error outcome = result->error;
    for (struct job_waiter *waiter; (waiter = STAILQ_FIRST(&job->waiters));) {
        result->error = outcome;
        if (job->type->deliver && !outcome.code) {
            pthread_mutex_unlock(&pool->mutex);
            result->error.code = job->type->deliver(&waiter->request, result, &result->error);
            pthread_mutex_lock(&pool->mutex);
        }
        if (result->error.code && !waiter->batch)
            vkw_log(VKW_LOG_DEBUG, "a background job failed: %s", result->error.message);
        STAILQ_REMOVE_HEAD(&job->waiters, link);
        settle(pool, waiter, result);
    }
}

static bool is_wanted(const struct job *job)
{
    for (const struct job_waiter *waiter = STAILQ_FIRST(&job->waiters); waiter;
         waiter = STAILQ_NEXT(waiter, link))
        if (!waiter->given_up)
            return true;
    return false;
}

/* Called, and returns, with the mutex. */
static void run_job(struct pool_thread *thread, struct job *job)
{
    struct pool *pool = thread->pool;
    struct job_request request = STAILQ_FIRST(&job->waiters)->request;
    bool throttled = thread->in_background && pool->setup.config->back_off;
    uint64_t start = vkw_now_us();
    bool measures =
        throttled && (!pool->throttled_at || start - pool->throttled_at > THROTTLE_AGE_US);
    pthread_mutex_unlock(&pool->mutex);

    struct result result = {0};
    result.error.code = job->type->run(&thread->supervisor, &request, &result, &result.error);
    struct throttle throttle =
        measures ? throttle_measure("", pool->playing) : (struct throttle){0};

    pthread_mutex_lock(&pool->mutex);
    if (measures) {
        pool->throttle = throttle;
        pool->throttled_at = start;
    }
    if (throttled)
        pool->resting_until =
            vkw_now_us() + VKW_MIN(result.time_us * pool->throttle.rest, REST_MAX_US);
    pool->compiled += result.compiled;
    pool->failed += result.has_compile_status && result.status.outcome == VKW__OUTCOME__FAILED;
    if (result.error.code == VKW_CANCELLED && thread->interrupted && is_wanted(job)) {
        job->thread = NULL;
        TAILQ_INSERT_HEAD(&pool->queues[job->kind.idle], job, link);
    } else if (result.grouped) {
        job->compiled = result.compiled;
        job->time_us = result.time_us;
        TAILQ_INSERT_TAIL(&thread->grouped, job, link);
    } else {
        deliver(pool, job, &result);
        job_destroy(pool, job);
    }
    thread->job = NULL;
}

/* Called, and returns, with the mutex. */
static void close_group(struct pool_thread *thread)
{
    struct pool *pool = thread->pool;
    struct pack_set *set = TAILQ_FIRST(&thread->grouped)->set;
    struct vkw_error err = {0};
    pthread_mutex_unlock(&pool->mutex);
    err.code = group_stage(&thread->group, set, &err);
    pthread_mutex_lock(&pool->mutex);
    const struct pack_set_item *item = (const void *)thread->group.items.data;
    for (struct job *job; (job = TAILQ_FIRST(&thread->grouped)); item++) {
        struct result result = {err, job->compiled, true, .item = *item, .time_us = job->time_us};
        deliver(pool, job, &result);
        TAILQ_REMOVE(&thread->grouped, job, link);
        job_destroy(pool, job);
    }
    group_clear(&thread->group);
    pthread_cond_broadcast(&pool->work);
}

/* Ending a worker takes time, so the mutex is let go meanwhile. */
static void tidy(struct pool_thread *thread, bool retire)
{
    thread->has_worker &= !retire;
    pthread_mutex_unlock(&thread->pool->mutex);
    if (retire) {
        process_finish(&thread->supervisor.process);
        worker_memory_clear(&thread->memory);
    }
    supervisor_tidy(&thread->supervisor);
    pthread_mutex_lock(&thread->pool->mutex);
    thread->has_worker = thread->supervisor.process.pid != 0;
    thread->worker = thread->supervisor.running;
    pthread_cond_broadcast(&thread->pool->work);
}

void *pool_thread_main(void *context)
{
    struct pool_thread *thread = context;
    struct pool *pool = thread->pool;
    uint64_t retire_at = 0;
    pthread_mutex_lock(&pool->mutex);
    while (!pool->stopping) {
        uint64_t now = vkw_now_us();
        const struct job *member = TAILQ_FIRST(&thread->grouped);
        struct job *job = member ? pool_choose_relative(thread) : pool_choose_job(thread);
        if (member && (!job || thread->interrupted)) {
            close_group(thread);
        } else if (member && job->kind.idle && now < pool->resting_until) {
            vkw_wait_until(&pool->work, &pool->mutex, pool->resting_until);
        } else if (job) {
            take_job(thread, job);
            run_job(thread, job);
            tidy(thread, false);
            retire_at =
                VKW_MAX(vkw_now_us(), pool->resting_until) + 1000 * pool->setup.config->worker_idle;
        } else if (thread->has_worker && now >= retire_at) {
            tidy(thread, true);
        } else {
            uint64_t deadline = thread->has_worker ? retire_at : VKW_NEVER;
            vkw_wait_until(&pool->work, &pool->mutex,
                           VKW_MIN(deadline, pool_choose_again_at(pool)));
        }
    }
    if (!TAILQ_EMPTY(&thread->grouped))
        close_group(thread);
    group_clear(&thread->group);
    tidy(thread, true);
    pthread_mutex_unlock(&pool->mutex);
    vkw_arena_finish(&thread->supervisor.arena);
    return NULL;
}
