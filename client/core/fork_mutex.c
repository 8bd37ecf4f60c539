#include "client/core/fork_mutex.h"

#include <stddef.h>

static pthread_mutex_t list_mutex = PTHREAD_MUTEX_INITIALIZER;
static struct fork_mutex *oldest;

static void lock_all(void)
{
    pthread_mutex_lock(&list_mutex);
    for (struct fork_mutex *fork_mutex = oldest; fork_mutex; fork_mutex = fork_mutex->next)
        fork_mutex_lock(fork_mutex);
}

static void unlock_all(void)
{
    for (struct fork_mutex *fork_mutex = oldest; fork_mutex; fork_mutex = fork_mutex->next)
        fork_mutex_unlock(fork_mutex);
    pthread_mutex_unlock(&list_mutex);
}

static void all_after_fork(void)
{
    for (struct fork_mutex *fork_mutex = oldest; fork_mutex; fork_mutex = fork_mutex->next)
        if (fork_mutex->after_fork)
            fork_mutex->after_fork(fork_mutex->owner);
    unlock_all();
}

static void watch_forks(void)
{
    pthread_atfork(lock_all, unlock_all, all_after_fork);
}

/* Puts `replacement` where the list has `fork_mutex`. */
static void relink(const struct fork_mutex *fork_mutex, struct fork_mutex *replacement)
{
    struct fork_mutex **link = &oldest;
    while (*link != fork_mutex)
        link = &(*link)->next;
    *link = replacement;
}

void fork_mutex_init(struct fork_mutex *fork_mutex, void (*after_fork)(void *owner), void *owner)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);
    *fork_mutex = (struct fork_mutex){PTHREAD_MUTEX_INITIALIZER, after_fork, owner};
    pthread_mutex_lock(&list_mutex);
    relink(NULL, fork_mutex);
    pthread_mutex_unlock(&list_mutex);
}

void fork_mutex_finish(struct fork_mutex *fork_mutex)
{
    pthread_mutex_lock(&list_mutex);
    relink(fork_mutex, fork_mutex->next);
    pthread_mutex_unlock(&list_mutex);
    pthread_mutex_destroy(&fork_mutex->mutex);
}
