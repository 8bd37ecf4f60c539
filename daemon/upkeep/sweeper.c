#include "daemon/upkeep/sweeper.h"

#include <stdlib.h>

#include "daemon/compile/prime.h"
#include "lib/util/log.h"

struct sweeper {
    struct daemon *daemon;
    struct task task;
    pthread_mutex_t mutex;
    pthread_cond_t requested;
    pthread_t thread;
    bool started;
    bool sweeping;
    struct vkw_map wanted; /* a set of shelves */
};

static void sweep(struct sweeper *sweeper, struct shelf *shelf)
{
    struct daemon *daemon = sweeper->daemon;
    struct app *app = shelf_app(shelf);
    struct device device;
    if (!app->listed || app->disabled ||
        drivers_find(daemon->drivers, VKW_BYTES(shelf_target(shelf), VKW_HASH_SIZE), &device, NULL))
        return;
    struct tally tally = {0};
    struct vkw_error err;
    enum vkw_code code = prime_app(daemon, app, &device, &sweeper->task, &tally, &err);
    if (code && code != VKW_CANCELLED)
        vkw_log(VKW_LOG_WARNING, "%s: cannot prime: %s", app->name, err.message);
    else if (tally.compiled)
        vkw_log(VKW_LOG_INFO, "%s: compiled %ju pipelines", app->name, (uintmax_t)tally.compiled);
}

static void *sweeper_main(void *context)
{
    struct sweeper *sweeper = context;
    pthread_mutex_lock(&sweeper->mutex);
    while (!sweeper->task.cancelled) {
        struct shelf *latest = NULL;
        VKW_MAP_EACH (void, entry, &sweeper->wanted) {
            struct shelf *shelf = *(struct shelf *const *)vkw_map_key(&sweeper->wanted, entry);
            if (!latest || shelf_app(shelf)->last_used > shelf_app(latest)->last_used)
                latest = shelf;
        }
        sweeper->sweeping = latest;
        if (!latest) {
            pthread_cond_wait(&sweeper->requested, &sweeper->mutex);
            continue;
        }
        vkw_map_remove(&sweeper->wanted, &latest);
        pthread_mutex_unlock(&sweeper->mutex);
        sweep(sweeper, latest);
        pthread_mutex_lock(&sweeper->mutex);
    }
    pthread_mutex_unlock(&sweeper->mutex);
    return NULL;
}

void sweeper_request(struct sweeper *sweeper, struct shelf *shelf)
{
    pthread_mutex_lock(&sweeper->mutex);
    if (sweeper->daemon->config.compile && !sweeper->task.cancelled) {
        vkw_map_put(&sweeper->wanted, &shelf, NULL);
        if (!sweeper->started)
            sweeper->started = pthread_create(&sweeper->thread, NULL, sweeper_main, sweeper) == 0;
        pthread_cond_signal(&sweeper->requested);
    }
    pthread_mutex_unlock(&sweeper->mutex);
}

uint64_t sweeper_backlog(struct sweeper *sweeper)
{
    pthread_mutex_lock(&sweeper->mutex);
    uint64_t backlog = sweeper->wanted.count + sweeper->sweeping;
    pthread_mutex_unlock(&sweeper->mutex);
    return backlog;
}

enum vkw_code sweeper_create(struct daemon *daemon, struct sweeper **sweeper, struct vkw_error *err)
{
    *sweeper = malloc(sizeof **sweeper);
    if (!*sweeper)
        return vkw_fail_memory(err);
    **sweeper = (struct sweeper){daemon,
                                 {.background = true},
                                 PTHREAD_MUTEX_INITIALIZER,
                                 PTHREAD_COND_INITIALIZER,
                                 .wanted = VKW_SET(struct shelf *)};
    return VKW_OK;
}

void sweeper_stop(struct sweeper *sweeper)
{
    pthread_mutex_lock(&sweeper->mutex);
    sweeper->task.cancelled = true;
    pthread_cond_signal(&sweeper->requested);
    pthread_mutex_unlock(&sweeper->mutex);
    if (sweeper->started)
        pthread_join(sweeper->thread, NULL);
}

void sweeper_destroy(struct sweeper *sweeper)
{
    if (sweeper)
        vkw_map_finish(&sweeper->wanted);
    free(sweeper);
}
