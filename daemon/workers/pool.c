#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "daemon/workers/pool_private.h"
#include "lib/util/clock.h"

#define BACKGROUND_MAX 8192
#define CHILDREN_MAX 32
#define PROGRESS_MS 50

void job_destroy(struct pool *pool, struct job *job)
{
    for (struct job_waiter *waiter = STAILQ_FIRST(&job->waiters), *next; waiter; waiter = next) {
        next = STAILQ_NEXT(waiter, link);
        if (waiter->batch)
            waiter->batch->pending--;
        free(waiter);
    }
    if (job->type->deliver)
        vkw_map_remove(&pool->shared, &job->key);
    if (--pool->jobs == 0)
        vkw_map_finish(&pool->shared);
    free(job);
}

static struct job *job_create(struct pool *pool, const struct job_request *request, bool background)
{
    struct job *job = malloc(sizeof *job);
    if (!job)
        return NULL;
    *job = (struct job){
        .type = request->type,
        .key = {request->target, request->use},
        .kind = {request->target, request->use.profile, request->isolation_id, background},
        .queued_at = vkw_now_us(),
        .set = request->set,
        .shaders = request->shaders,
    };
    STAILQ_INIT(&job->waiters);
    if (request->type->deliver) {
        struct job **entry = vkw_map_put(&pool->shared, &job->key, NULL);
        if (!entry) {
            free(job);
            return NULL;
        }
        *entry = job;
    }
    TAILQ_INSERT_TAIL(&pool->queues[background], job, link);
    pool->jobs++;
    return job;
}

/* A worker at idle priority could keep a waiting caller for as long as the machine is busy. */
static void promote(struct pool *pool, struct job *job)
{
    job->kind.idle = false;
    if (job->thread) {
        pool_thread_interrupt(job->thread);
    } else {
        TAILQ_REMOVE(&pool->queues[true], job, link);
        TAILQ_INSERT_TAIL(&pool->queues[false], job, link);
    }
}

static void free_a_pool_thread(struct pool *pool)
{
    struct pool_thread *busy = NULL;
    for (struct pool_thread *thread = pool->threads;
         thread < pool->threads + pool->pool_thread_count; thread++) {
        if (!thread->job || thread->interrupted)
            return;
        if (thread->in_background)
            busy = thread;
    }
    if (busy)
        pool_thread_interrupt(busy);
}

static bool is_ordered_for(const struct job *job, const struct pack_set *set)
{
    for (const struct job_waiter *waiter = STAILQ_FIRST(&job->waiters); waiter;
         waiter = STAILQ_NEXT(waiter, link))
        if (!waiter->batch && !waiter->given_up && waiter->request.set == set)
            return true;
    return false;
}

static bool enqueue(struct pool *pool, const struct job_request *request, struct batch *batch)
{
    bool background = !batch || batch->task->background;
    struct job_key key = {request->target, request->use};
    struct job **shared = request->type->deliver ? vkw_map_get(&pool->shared, &key) : NULL;
    if (shared && !batch && is_ordered_for(*shared, request->set))
        return true;
    struct job_waiter *waiter = malloc(sizeof *waiter);
    struct job *job = !waiter ? NULL : shared ? *shared : job_create(pool, request, background);
    if (!job) {
        free(waiter);
        return false;
    }
    *waiter = (struct job_waiter){.request = *request, .batch = batch};
    STAILQ_INSERT_TAIL(&job->waiters, waiter, link);
    if (batch)
        batch->pending++;
    if (!background && job->kind.idle)
        promote(pool, job);
    if (!background && !job->thread)
        free_a_pool_thread(pool);
    pthread_cond_broadcast(&pool->work);
    return true;
}

/* With the mutex, which it lets go of meanwhile. */
static enum vkw_code wait_for_pending(struct pool *pool, struct batch *batch, size_t most,
                                      struct vkw_error *err)
{
    while (batch->pending > most && !batch->error.code) {
        /* A background task has no progress to show, and may be paused for days. */
        vkw_wait_until(&pool->settled, &pool->mutex,
                       vkw_deadline_in_ms(batch->task->progress ? PROGRESS_MS : 20 * PROGRESS_MS));
        uint64_t done = batch->done;
        pthread_mutex_unlock(&pool->mutex);
        enum vkw_code code = batch->stage
                                 ? task_progress(batch->task, batch->stage, done, batch->total, err)
                                 : task_check(batch->task, err);
        pthread_mutex_lock(&pool->mutex);
        VKW_TRY(code);
    }
    if (batch->error.code)
        return vkw_fail(err, batch->error.code, "%s", batch->error.message);
    return task_check(batch->task, err);
}

enum vkw_code pool_submit(struct pool *pool, const struct job_request *request, struct batch *batch,
                          struct vkw_error *err)
{
    pthread_mutex_lock(&pool->mutex);
    size_t window = pool_window(pool);
    enum vkw_code code =
        wait_for_pending(pool, batch, batch->pending < window ? window : window / 2, err);
    if (code == VKW_OK && !enqueue(pool, request, batch))
        code = vkw_fail_memory(err);
    pthread_mutex_unlock(&pool->mutex);
    return code;
}

bool pool_submit_later(struct pool *pool, const struct job_request *request)
{
    pthread_mutex_lock(&pool->mutex);
    bool queued = pool->jobs < BACKGROUND_MAX && enqueue(pool, request, NULL);
    pthread_mutex_unlock(&pool->mutex);
    return queued;
}

/* Gives whether anybody still wants the job. */
static bool give_up_waiters(struct job *job, struct batch *batch)
{
    bool wanted = false;
    for (struct job_waiter *waiter = STAILQ_FIRST(&job->waiters); waiter;
         waiter = STAILQ_NEXT(waiter, link)) {
        if (waiter->batch == batch) {
            waiter->given_up = true;
            /* An unshared job may be using the caller's data, so the caller waits for its end. */
            if (job->type->deliver) {
                waiter->batch = NULL;
                batch->pending--;
            }
        }
        wanted |= !waiter->given_up;
    }
    return wanted;
}

static void give_up(struct pool *pool, struct batch *batch)
{
    for (size_t i = 0; i < VKW_COUNT(pool->queues); i++) {
        for (struct job *job = TAILQ_FIRST(&pool->queues[i]), *next; job; job = next) {
            next = TAILQ_NEXT(job, link);
            if (!give_up_waiters(job, batch)) {
                TAILQ_REMOVE(&pool->queues[i], job, link);
                job_destroy(pool, job);
            }
        }
    }
    for (struct pool_thread *thread = pool->threads;
         thread < pool->threads + pool->pool_thread_count; thread++) {
        for (struct job *job = TAILQ_FIRST(&thread->grouped); job; job = TAILQ_NEXT(job, link))
            give_up_waiters(job, batch);
        if (thread->job && !give_up_waiters(thread->job, batch))
            pool_thread_interrupt(thread);
    }
    pthread_cond_broadcast(&pool->work);
    while (batch->pending)
        pthread_cond_wait(&pool->settled, &pool->mutex);
}

enum vkw_code pool_wait(struct pool *pool, struct batch *batch, enum vkw_code code,
                        struct vkw_error *err)
{
    pthread_mutex_lock(&pool->mutex);
    if (code == VKW_OK)
        code = wait_for_pending(pool, batch, 0, err);
    if (code)
        give_up(pool, batch);
    pthread_mutex_unlock(&pool->mutex);
    return code;
}

static enum vkw_code pass_on_failure(struct batch *batch, const struct job_request *request,
                                     const struct result *result, struct vkw_error *err)
{
    (void)batch, (void)request;
    *err = result->error;
    return err->code;
}

enum vkw_code pool_run(struct pool *pool, const struct job_request *request, struct task *task,
                       struct vkw_error *err)
{
    struct batch batch = {task, .settled = pass_on_failure};
    return pool_wait(pool, &batch, pool_submit(pool, request, &batch, err), err);
}

uint64_t pool_new_isolation_id(struct pool *pool)
{
    return ++pool->isolation_ids;
}

/* After `paused` or `playing` has changed. */
static void apply_flags(struct pool *pool)
{
    pthread_mutex_lock(&pool->mutex);
    if (pool->parent) {
        pool->paused = (bool)pool->parent->paused;
        pool->playing = (bool)pool->parent->playing;
    }
    for (struct pool *child = LIST_FIRST(&pool->children); child; child = LIST_NEXT(child, sibling))
        apply_flags(child);
    pool->throttled_at = pool->resting_until = 0;
    for (struct pool_thread *thread = pool->threads;
         thread < pool->threads + pool->pool_thread_count; thread++)
        if (pool->paused && thread->job && thread->in_background)
            pool_thread_interrupt(thread);
    pthread_cond_broadcast(&pool->work);
    pthread_mutex_unlock(&pool->mutex);
}

void pool_set_paused(struct pool *pool, bool paused)
{
    pool->paused = paused;
    apply_flags(pool);
}

bool pool_is_paused(struct pool *pool)
{
    return pool->paused;
}

void pool_set_playing(struct pool *pool, bool playing)
{
    pool->playing = playing;
    apply_flags(pool);
}

struct pool_status pool_status(struct pool *pool)
{
    struct pool_status status = {.held_back = ""};
    if (pool->paused)
        status.held_back = "paused";
    else if (pool->setup.config->back_off)
        status.held_back = throttle_measure("", pool->playing).reason;
    status.jobs = pool_jobs(pool);
    pthread_mutex_lock(&pool->mutex);
    status.compiled = pool->compiled;
    status.failed = pool->failed;
    for (size_t i = 0; i < pool->pool_thread_count; i++)
        status.workers += pool->threads[i].has_worker || pool->threads[i].job;
    pthread_mutex_unlock(&pool->mutex);
    return status;
}

uint64_t pool_jobs(struct pool *pool)
{
    pthread_mutex_lock(&pool->mutex);
    uint64_t jobs = pool->jobs;
    /* A child is never idle: between its jobs, its request is finding more. */
    for (struct pool *child = LIST_FIRST(&pool->children); child; child = LIST_NEXT(child, sibling))
        jobs += 1 + pool_jobs(child);
    pthread_mutex_unlock(&pool->mutex);
    return jobs;
}

struct store *pool_store(const struct pool *pool)
{
    return pool->setup.store;
}

struct device_probe *pool_probe(const struct pool *pool)
{
    return pool->setup.probe;
}

bool pool_compiles(const struct pool *pool)
{
    return pool->setup.config->compile;
}

static enum vkw_code load_stored(void *pool, const struct vkw_ref *ref, struct vkw_buffer *out,
                                 struct vkw_error *err)
{
    return store_load(pool_store(pool), ref, out, err);
}

enum vkw_code pool_load(struct pool *pool, struct app *app, const struct vkw_ref *ref,
                        struct vkw_buffer *out, struct vkw_error *err)
{
    enum vkw_code code = load_stored(pool, ref, out, err);
    if (code != VKW_NOT_FOUND || ref->kind != VKW_KIND_MODULE)
        return code;
    if (pool->setup.fetch_module(pool->setup.context, app, &ref->name, err))
        return vkw_wrap(err, VKW_UNAVAILABLE, "a module's SPIR-V is not on this machine");
    return load_stored(pool, ref, out, err);
}

enum vkw_code pool_create(const struct pool_setup *setup, struct pool **pool, struct vkw_error *err)
{
    size_t count = (size_t)setup->config->workers;
    struct pool *made = calloc(1, sizeof *made + count * sizeof *made->threads);
    if (!made)
        return vkw_fail_memory(err);
    made->setup = *setup;
    made->paused = store_is_paused(setup->store);
    made->shared = VKW_MAP(struct job_key, struct job *);
    made->pool_thread_count = count;
    pthread_mutex_init(&made->mutex, NULL);
    pthread_cond_init(&made->work, NULL);
    pthread_cond_init(&made->settled, NULL);
    TAILQ_INIT(&made->queues[0]);
    TAILQ_INIT(&made->queues[1]);

    bool started = true;
    for (struct pool_thread *thread = made->threads; thread < made->threads + count; thread++) {
        thread->pool = made;
        worker_memory_init(&thread->memory);
        group_init(&thread->group);
        TAILQ_INIT(&thread->grouped);
        thread->supervisor =
            (struct supervisor){setup->config, setup->probe, load_stored, made, SUPERVISOR_INIT};
        thread->supervisor.process.interrupt_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
        thread->started = thread->supervisor.process.interrupt_fd >= 0 &&
                          pthread_create(&thread->handle, NULL, pool_thread_main, thread) == 0;
        started &= thread->started;
    }
    if (!started) {
        pool_destroy(made);
        return vkw_fail(err, VKW_NO_MEMORY, "cannot start %zu threads for the workers", count);
    }
    *pool = made;
    return VKW_OK;
}

static bool adopt(struct pool *parent, struct pool *pool)
{
    size_t all = 0, own = 0;
    pthread_mutex_lock(&parent->mutex);
    for (struct pool *child = LIST_FIRST(&parent->children); child;
         child = LIST_NEXT(child, sibling), all++)
        own += child->user == pool->user;
    if (all < CHILDREN_MAX && own < CHILDREN_MAX / 2) {
        pool->parent = parent;
        LIST_INSERT_HEAD(&parent->children, pool, sibling);
        apply_flags(pool);
    }
    pthread_mutex_unlock(&parent->mutex);
    return pool->parent;
}

enum vkw_code pool_create_child(struct pool *parent, const struct vkw_config *config,
                                struct device_probe *probe, uint64_t user, struct pool **pool,
                                struct vkw_error *err)
{
    struct pool_setup setup = parent->setup;
    struct pool *made;
    setup.config = config;
    setup.probe = probe;
    VKW_TRY(pool_create(&setup, &made, err));
    made->user = user;
    if (!adopt(parent, made)) {
        pool_destroy(made);
        return vkw_fail(err, VKW_LIMIT,
                        "past the limit of %d commands with workers of their own, or half that for "
                        "one user",
                        CHILDREN_MAX);
    }
    *pool = made;
    return VKW_OK;
}

void pool_destroy(struct pool *pool)
{
    if (!pool)
        return;
    if (pool->parent) {
        pthread_mutex_lock(&pool->parent->mutex);
        LIST_REMOVE(pool, sibling);
        pthread_mutex_unlock(&pool->parent->mutex);
    }
    pthread_mutex_lock(&pool->mutex);
    pool->stopping = true;
    for (size_t i = 0; i < pool->pool_thread_count; i++)
        if (pool->threads[i].job)
            pool_thread_interrupt(&pool->threads[i]);
    pthread_cond_broadcast(&pool->work);
    pthread_mutex_unlock(&pool->mutex);
    for (struct pool_thread *thread = pool->threads;
         thread < pool->threads + pool->pool_thread_count; thread++) {
        if (thread->started)
            pthread_join(thread->handle, NULL);
        close(thread->supervisor.process.interrupt_fd);
    }
    for (size_t i = 0; i < VKW_COUNT(pool->queues); i++) {
        for (struct job *job = TAILQ_FIRST(&pool->queues[i]), *next; job; job = next) {
            next = TAILQ_NEXT(job, link);
            job_destroy(pool, job);
        }
    }
    free(pool);
}
