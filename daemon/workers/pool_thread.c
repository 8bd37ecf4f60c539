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

void slot_interrupt(struct slot *slot)
{
    slot->interrupted = true;
    eventfd_write(slot->supervisor.process.interrupt_fd, 1);
}

static bool can_serve(const struct slot *slot, const struct job *job)
{
    return slot->has_worker && worker_fits(&slot->worker, &job->kind);
}

static bool another_serves(const struct slot *slot, const struct job *job, bool only_if_free)
{
    const struct pool *pool = slot->pool;
    for (const struct slot *other = pool->slots; other < pool->slots + pool->slot_count; other++)
        if (other != slot && can_serve(other, job) && !(only_if_free && other->job))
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

/* Starting a worker costs as much as many compiles, so a slot stays with the one it has, unless
 * that leaves the oldest job with none for too long. */
static struct job *choose_from(const struct slot *slot, const struct job_queue *queue)
{
    struct job *oldest = TAILQ_FIRST(queue);
    if (!oldest)
        return NULL;
    if (vkw_now_us() - oldest->queued_at < PATIENCE_US || another_serves(slot, oldest, false)) {
        struct job *job = oldest;
        for (unsigned seen = 0; job && seen < LOOKAHEAD; job = TAILQ_NEXT(job, link), seen++)
            if (can_serve(slot, job))
                return job;
    }
    bool waits_for_busy = slot->has_worker && !is_worth_switching(oldest);
    return !can_serve(slot, oldest) && another_serves(slot, oldest, !waits_for_busy) ? NULL
                                                                                     : oldest;
}

static bool background_may_start(struct pool *pool)
{
    if (pool->paused || !TAILQ_EMPTY(&pool->queues[false]) || TAILQ_EMPTY(&pool->queues[true]))
        return false;
    uint64_t running = 0;
    for (size_t i = 0; i < pool->slot_count; i++)
        running += pool->slots[i].job && pool->slots[i].in_background;
    /* The throttle is measured with the first job. */
    bool alone = pool->setup.config->back_off && (pool->throttle.rest || !pool->throttled_at);
    return running < (alone ? 1 : pool->setup.config->background_workers) &&
           vkw_now_us() >= pool->resting_until;
}

static struct job *take_job(struct slot *slot)
{
    struct pool *pool = slot->pool;
    struct job *job = choose_from(slot, &pool->queues[false]);
    if (!job && background_may_start(pool))
        job = choose_from(slot, &pool->queues[true]);
    if (!job)
        return NULL;
    TAILQ_REMOVE(&pool->queues[job->kind.idle], job, link);
    eventfd_t drained;
    if (slot->interrupted)
        eventfd_read(slot->supervisor.process.interrupt_fd, &drained);
    job->slot = slot;
    slot->job = job;
    slot->interrupted = false;
    slot->in_background = job->kind.idle;
    slot->supervisor.wanted = job->kind;
    if (!can_serve(slot, job))
        slot->worker = job->kind;
    slot->has_worker = true;
    /* Another slot may have left the queue to this one. */
    pthread_cond_broadcast(&pool->work);
    return job;
}

static void settle(struct pool *pool, struct ticket *ticket, struct result *result)
{
    struct batch *batch = ticket->batch;
    if (batch) {
        struct vkw_error err;
        if (!ticket->given_up && !batch->error.code &&
            batch->settled(batch, &ticket->order, result, &err))
            batch->error = err;
        result->compiled = false;
        batch->done++;
        if (--batch->pending == 0 || batch->pending == pool_window(pool) / 2 || batch->error.code)
            pthread_cond_broadcast(&pool->settled);
    }
    free(ticket);
}

/* Orders can still join while this runs. So between being wanted and being stored, a use always has
 * a job to share. */
static void deliver(struct pool *pool, struct job *job, struct result *result)
{
    const struct vkw_error outcome = result->error;
    for (struct ticket *ticket; (ticket = STAILQ_FIRST(&job->tickets));) {
        result->error = outcome;
        if (job->type->deliver && !outcome.code) {
            pthread_mutex_unlock(&pool->mutex);
            result->error.code = job->type->deliver(&ticket->order, result, &result->error);
            pthread_mutex_lock(&pool->mutex);
        }
        if (result->error.code && !ticket->batch)
            vkw_log(VKW_LOG_DEBUG, "a background job failed: %s", result->error.message);
        STAILQ_REMOVE_HEAD(&job->tickets, link);
        settle(pool, ticket, result);
    }
}

static bool is_wanted(const struct job *job)
{
    for (const struct ticket *ticket = STAILQ_FIRST(&job->tickets); ticket;
         ticket = STAILQ_NEXT(ticket, link))
        if (!ticket->given_up)
            return true;
    return false;
}

/* Called, and returns, with the mutex. */
static void run_job(struct slot *slot, struct job *job)
{
    struct pool *pool = slot->pool;
    struct order order = STAILQ_FIRST(&job->tickets)->order;
    bool throttled = slot->in_background && pool->setup.config->back_off;
    uint64_t start = vkw_now_us();
    bool measures =
        throttled && (!pool->throttled_at || start - pool->throttled_at > THROTTLE_AGE_US);
    pthread_mutex_unlock(&pool->mutex);

    struct result result = {0};
    result.error.code = job->type->run(&slot->supervisor, &order, &result, &result.error);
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
    pool->failed +=
        result.has_compile_status && result.compile_status.outcome == VKW__OUTCOME__FAILED;
    if (result.error.code == VKW_CANCELLED && slot->interrupted && is_wanted(job)) {
        job->slot = NULL;
        TAILQ_INSERT_HEAD(&pool->queues[job->kind.idle], job, link);
    } else {
        deliver(pool, job, &result);
        job_destroy(pool, job);
    }
    slot->job = NULL;
}

/* Ending a worker takes time, so the mutex is let go meanwhile. */
static void tidy(struct slot *slot, bool retire)
{
    slot->has_worker &= !retire;
    pthread_mutex_unlock(&slot->pool->mutex);
    if (retire)
        process_finish(&slot->supervisor.process);
    supervisor_tidy(&slot->supervisor);
    pthread_mutex_lock(&slot->pool->mutex);
    slot->has_worker = slot->supervisor.process.pid != 0;
    slot->worker = slot->supervisor.running;
    pthread_cond_broadcast(&slot->pool->work);
}

void *slot_main(void *context)
{
    struct slot *slot = context;
    struct pool *pool = slot->pool;
    uint64_t retire_at = 0;
    pthread_mutex_lock(&pool->mutex);
    while (!pool->stopping) {
        uint64_t now = vkw_now_us();
        struct job *job = take_job(slot);
        if (job) {
            run_job(slot, job);
            tidy(slot, false);
            retire_at =
                VKW_MAX(vkw_now_us(), pool->resting_until) + 1000 * pool->setup.config->worker_idle;
        } else if (slot->has_worker && now >= retire_at) {
            tidy(slot, true);
        } else {
            uint64_t deadline = slot->has_worker ? retire_at : VKW_NEVER;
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
    tidy(slot, true);
    pthread_mutex_unlock(&pool->mutex);
    vkw_arena_finish(&slot->supervisor.arena);
    return NULL;
}
