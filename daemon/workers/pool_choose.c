/* Which job a worker's thread takes next. */
#include "daemon/workers/pool_private.h"
#include "lib/util/clock.h"

#define LOOKAHEAD 2048
#define PATIENCE_US 500000
#define SWITCH_US 100000 /* about what starting a worker takes */
#define SWITCH_JOBS 16

static bool can_share_group(const struct job *member, const struct job *job)
{
    return job->type == member->type && job->set == member->set &&
           worker_fits(&member->kind, &job->kind);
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

/* Whether another thread is likely to take it into its group. */
static bool is_spoken_for(const struct pool_thread *thread, const struct job *job)
{
    const struct pool *pool = thread->pool;
    for (const struct pool_thread *other = pool->threads;
         job->shaders.last && other < pool->threads + pool->pool_thread_count; other++) {
        const struct job *newest = other->job ? other->job : TAILQ_LAST(&other->grouped, job_queue);
        if (other != thread && newest && newest->shaders.last == job->shaders.last &&
            can_share_group(newest, job))
            return true;
    }
    return false;
}

/* Starting a worker costs as much as many compiles, so a thread stays with the one it has, unless
 * that leaves the oldest job with none for too long. */
static struct job *choose_from(const struct pool_thread *thread, const struct job_queue *queue)
{
    struct job *oldest = TAILQ_FIRST(queue);
    for (unsigned seen = 0; oldest && seen < LOOKAHEAD && is_spoken_for(thread, oldest); seen++)
        oldest = TAILQ_NEXT(oldest, link);
    /* Sharing the last of the work may compile a shader twice, but leaves no processor idle. */
    if (!oldest && !TAILQ_EMPTY(queue) && vkw_now_us() - TAILQ_FIRST(queue)->queued_at >= SWITCH_US)
        oldest = TAILQ_LAST(queue, job_queue);
    if (!oldest)
        return NULL;
    if (vkw_now_us() - oldest->queued_at < PATIENCE_US || another_serves(thread, oldest, false)) {
        struct job *job = oldest;
        for (unsigned seen = 0; job && seen < LOOKAHEAD; job = TAILQ_NEXT(job, link), seen++)
            if (can_serve(thread, job) && !is_spoken_for(thread, job))
                return job;
    }
    bool waits_for_busy = thread->has_worker && !is_worth_switching(oldest);
    return !can_serve(thread, oldest) && another_serves(thread, oldest, !waits_for_busy) ? NULL
                                                                                         : oldest;
}

static bool background_may_start(const struct pool *pool)
{
    if (pool->paused || !TAILQ_EMPTY(&pool->queues[false]) || TAILQ_EMPTY(&pool->queues[true]))
        return false;
    uint64_t running = 0;
    for (size_t i = 0; i < pool->pool_thread_count; i++)
        running += (pool->threads[i].job || !TAILQ_EMPTY(&pool->threads[i].grouped)) &&
                   pool->threads[i].in_background;
    /* The machine's load is measured with the first job. */
    bool alone = pool->setup.config->back_off && (pool->throttle.rest || !pool->throttled_at);
    return running < (alone ? 1 : pool->setup.config->background_workers) &&
           vkw_now_us() >= pool->resting_until;
}

struct job *pool_choose_job(const struct pool_thread *thread)
{
    const struct pool *pool = thread->pool;
    struct job *job = choose_from(thread, &pool->queues[false]);
    return !job && background_may_start(pool) ? choose_from(thread, &pool->queues[true]) : job;
}

struct job *pool_choose_relative(const struct pool_thread *thread)
{
    const struct pool *pool = thread->pool;
    const struct job *newest = TAILQ_LAST(&thread->grouped, job_queue);
    if (newest->kind.idle && (pool->paused || !TAILQ_EMPTY(&pool->queues[false])))
        return NULL;
    struct job *best = NULL, *job = TAILQ_FIRST(&pool->queues[newest->kind.idle]);
    enum relation demand = group_demand(&thread->group);
    for (unsigned seen = 0; job && seen < LOOKAHEAD && demand <= RELATION_ALL_SHADERS;
         job = TAILQ_NEXT(job, link), seen++) {
        enum relation relation = group_relation(&thread->group, &job->shaders);
        if (relation < demand || !can_share_group(newest, job) ||
            (relation == RELATION_SOME_SHADER && is_spoken_for(thread, job)))
            continue;
        best = job;
        demand = relation + 1;
    }
    return best;
}

uint64_t pool_choose_again_at(const struct pool *pool)
{
    uint64_t now = vkw_now_us();
    uint64_t deadline = pool->resting_until > now ? pool->resting_until : VKW_NEVER;
    for (size_t i = 0; i < VKW_COUNT(pool->queues); i++) {
        const struct job *oldest = TAILQ_FIRST(&pool->queues[i]);
        if (oldest && oldest->queued_at + SWITCH_US > now)
            deadline = VKW_MIN(deadline, oldest->queued_at + SWITCH_US);
    }
    return deadline;
}
