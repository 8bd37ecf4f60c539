/* The workers and their queue. Each worker has a thread here that takes a job, reads what it needs
 * from the store, talks to the worker and stores the result. Thread-safe.
 *
 *   pool_submit -> queue -> type->run, once -> type->deliver, per request -> batch->settled, per
 * request
 *
 * Jobs that somebody waits for go first, and interrupt background jobs to get a worker. */
#ifndef VKW_DAEMON_WORKERS_POOL_H
#define VKW_DAEMON_WORKERS_POOL_H

#include "daemon/workers/group.h"
#include "daemon/workers/worker_memory.h"
#include "lib/util/task.h"
#include "lib/worker_client/supervisor.h"

struct job_request {
    const struct job_type *type;
    struct vkw_hash target;
    struct vkw_pipeline_key use; /* a zero profile: any worker of the target will do */
    uint64_t isolation_id; /* not 0: only a worker that has served no other isolation ID will do */
    struct pack_set *set;
    void *data;
    size_t index;
    struct shaders shaders; /* a thread with a group goes on with related requests */
};

/* Starts zeroed. What it points to is in the supervisor's arena. */
struct result {
    struct vkw_error error; /* its code is VKW_OK if the job ran */
    bool compiled;          /* for the first request that waits, not for those that share its job */
    bool grouped;           /* its item is in the thread's group, and is delivered with that */
    bool has_compile_status;
    struct compile_status status;
    struct pack_set_item item;
    bool needed_spirv;
    uint64_t time_us;
};

struct job_type {
    enum vkw_code (*run)(struct supervisor *supervisor, const struct job_request *request,
                         struct result *result, struct vkw_error *err);
    /* If set, requests for one target and use share a job, and this gives each its copy. */
    enum vkw_code (*deliver)(const struct job_request *request, const struct result *result,
                             struct vkw_error *err);
};

/* Requests that one thread waits for. Set the first four, and zero the rest. */
struct batch {
    struct task *task;
    const char *stage; /* for progress, with `total` */
    uint64_t total;
    /* Called with the pool locked, from any thread. A failure ends the batch. */
    enum vkw_code (*settled)(struct batch *batch, const struct job_request *request,
                             const struct result *result, struct vkw_error *err);
    uint64_t done;
    size_t pending;
    struct vkw_error error;
};

/* What jobs work with. All of it must outlive the pool. */
struct pool_setup {
    const struct vkw_config *config;
    struct store *store;
    struct device_probe *probe;
    /* Stores the SPIR-V of a module that the app has only by name. */
    enum vkw_code (*fetch_module)(void *context, struct app *app, const struct vkw_hash *module,
                                  struct vkw_error *err);
    void *context;
};

struct pool;

/* The pool is the `context` of each job's supervisor. */
enum vkw_code pool_create(const struct pool_setup *setup, struct pool **pool,
                          struct vkw_error *err);
/* A pool for a client's workers, which `probe` must have as its host. It is paused and slowed with
 * `parent`, which counts its jobs. VKW_LIMIT if there are too many, in all or for that `user`. */
enum vkw_code pool_create_child(struct pool *parent, const struct vkw_config *config,
                                struct device_probe *probe, uint64_t user, struct pool **pool,
                                struct vkw_error *err);
/* Drops the queue and ends the workers. No batch may be open. */
void pool_destroy(struct pool *pool);

struct store *pool_store(const struct pool *pool);
struct device_probe *pool_probe(const struct pool *pool);
/* Within a job: those of its thread. */
struct compile_group *pool_group(struct supervisor *supervisor);
struct worker_memory *pool_worker_memory(struct supervisor *supervisor);
/* False with --no-compile. */
bool pool_compiles(const struct pool *pool);
/* store_load, which also fetches SPIR-V that the app has only by name. */
enum vkw_code pool_load(struct pool *pool, struct app *app, const struct vkw_ref *ref,
                        struct vkw_buffer *out, struct vkw_error *err);

/* Blocks while the batch has many requests open. After a failure, pool_wait must still be called.
 */
enum vkw_code pool_submit(struct pool *pool, const struct job_request *request, struct batch *batch,
                          struct vkw_error *err);
/* Returns once the pool has let go of the batch. `code` is how submitting went: unless it is
 * VKW_OK, the open requests are given up and it is returned. */
enum vkw_code pool_wait(struct pool *pool, struct batch *batch, enum vkw_code code,
                        struct vkw_error *err);
/* One request, whose job's failure is the call's. */
enum vkw_code pool_run(struct pool *pool, const struct job_request *request, struct task *task,
                       struct vkw_error *err);
/* A shared request in the background, that nobody waits for. False if the queue is full. */
bool pool_submit_later(struct pool *pool, const struct job_request *request);
uint64_t pool_new_isolation_id(struct pool *pool);

/* These do not block. Only background jobs are paused or slowed. */
void pool_set_paused(struct pool *pool, bool paused);
bool pool_is_paused(struct pool *pool);
uint64_t pool_jobs(struct pool *pool); /* queued or running */
void pool_set_playing(struct pool *pool, bool playing);

struct pool_status {
    uint64_t jobs;
    uint32_t workers;
    const char *held_back; /* or "" */
    uint64_t compiled;     /* since the start */
    uint64_t failed;
};

/* Reads a few files in /proc and /sys. */
struct pool_status pool_status(struct pool *pool);

#endif
