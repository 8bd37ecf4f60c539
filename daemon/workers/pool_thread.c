/* A worker's thread: which job it takes next, and what becomes of the result. */
#include <stdlib.h>
#include <sys/eventfd.h>

#include "daemon/workers/pool_private.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define LOOKAHEAD 256
#define PATIENCE_US 500000
#define SWITCH_US 100000 /* about what starting a worker takes */
#define SWITCH_JOBS 16
#define THROTTLE_AGE_US 2000000
#define REST_MAX_US 5000000

void pool_thread_interrupt(struct pool_thread *thread)
{
    thread->interrupted = true;
    eventfd_write(thread->supervisor.process.interrupt_fd, 1);
}

static bool can_serve(const struct pool_thread *thread, const struct job *job)
{
    return thread->has_worker && worker_fits(&thread->worker, &job->kind);
}

static bool another_serves(const struct pool_thread *thread, const struct job *job,
                           bool only_if_free)
{
    const struct pool *pool = thread->pool;
    for (const struct pool_thread *other = pool->threads;
         other < pool->threads + pool->pool_thread_count; other++)
        if (other != thread && can_serve(other, job) && !(only_if_free && other->job))
            return true;
    return false;
}

/* A few jobs are done sooner by waiting for the worker that serves them than by starting another.
 */
static bool is_worth_switching(const struct job *oldest)
{
    unsigned count = 0;
    for (const struct job *job = oldest; job && count < SWITCH_JOBS; job = TAILQ_NEXT(job, link))
        count++;
    return count == SWITCH_JOBS || vkw_now_us() - oldest->queued_at >= SWITCH_US;
}

/* Starting a worker costs as much as many compiles, so a thread stays with the one it has, unless
 * that leaves the oldest job with none for too long. */
static struct job *choose_from(const struct pool_thread *thread, const struct job_queue *queue)
{
    struct job *oldest = TAILQ_FIRST(queue);
    if (!oldest)
        return NULL;
    if (vkw_now_us() - oldest->queued_at < PATIENCE_US || another_serves(thread, oldest, false)) {
        struct job *job = oldest;
        for (unsigned seen = 0; job && seen < LOOKAHEAD; job = TAILQ_NEXT(job, link), seen++)
            if (can_serve(thread, job))
                return job;
    }
    bool waits_for_busy = thread->has_worker && !is_worth_switching(oldest);
    return !can_serve(thread, oldest) && another_serves(thread, oldest, !waits_for_busy) ? NULL
                                                                                         : oldest;
}

static bool background_may_start(struct pool *pool)
{
    if (pool->paused || !TAILQ_EMPTY(&pool->queues[false]) || TAILQ_EMPTY(&pool->queues[true]))
        return false;
    uint64_t running = 0;
    for (size_t i = 0; i < pool->pool_thread_count; i++)
        running += pool->threads[i].job && pool->threads[i].in_background;
    /* The machine's load is measured with the first job. */
    bool alone = pool->setup.config->back_off && (pool->throttle.rest || !pool->throttled_at);
    return running < (alone ? 1 : pool->setup.config->background_workers) &&
           vkw_now_us() >= pool->resting_until;
}

static struct job *take_job(struct pool_thread *thread)
{
    struct pool *pool = thread->pool;
    struct job *job = choose_from(thread, &pool->queues[false]);
    if (!job && background_may_start(pool))
        job = choose_from(thread, &pool->queues[true]);
    if (!job)
        return NULL;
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
    return job;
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
    } else {
        deliver(pool, job, &result);
        job_destroy(pool, job);
    }
    thread->job = NULL;
}

/* Ending a worker takes time, so the mutex is let go meanwhile. */
static void tidy(struct pool_thread *thread, bool retire)
{
    thread->has_worker &= !retire;
    pthread_mutex_unlock(&thread->pool->mutex);
    if (retire)
        process_finish(&thread->supervisor.process);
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
        struct job *job = take_job(thread);
        if (job) {
            run_job(thread, job);
            tidy(thread, false);
            retire_at =
                VKW_MAX(vkw_now_us(), pool->resting_until) + 1000 * pool->setup.config->worker_idle;
        } else if (thread->has_worker && now >= retire_at) {
            tidy(thread, true);
        } else {
            uint64_t deadline = thread->has_worker ? retire_at : VKW_NEVER;
            if (pool->resting_until > now)
                deadline = VKW_MIN(deadline, pool->resting_until);
            for (size_t i = 0; i < VKW_COUNT(pool->queues); i++) {
                const struct job *oldest = TAILQ_FIRST(&pool->queues[i]);
                if (oldest && oldest->queued_at + SWITCH_US > now)
                    deadline = VKW_MIN(deadline, oldest->queued_at + SWITCH_US);
            }
            vkw_wait_until(&pool->work, &pool->mutex, deadline);
        }
    }
    tidy(thread, true);
    pthread_mutex_unlock(&pool->mutex);
    vkw_arena_finish(&thread->supervisor.arena);
    return NULL;
}
