#include "client/core/fork_mutex.h"

#include <stddef.h>

static pthread_mutex_t list_mutex = PTHREAD_MUTEX_INITIALIZER;
static struct guard *oldest;

static void lock_all(void)
{
    pthread_mutex_lock(&list_mutex);
    for (struct guard *guard = oldest; guard; guard = guard->next)
        guard_lock(guard);
}

static void unlock_all(void)
{
    for (struct guard *guard = oldest; guard; guard = guard->next)
        guard_unlock(guard);
    pthread_mutex_unlock(&list_mutex);
}

static void mend_all(void)
{
    for (struct guard *guard = oldest; guard; guard = guard->next)
        if (guard->mend)
            guard->mend(guard->owner);
    unlock_all();
}

static void watch_forks(void)
{
    pthread_atfork(lock_all, unlock_all, mend_all);
}

/* Puts `replacement` where the list has `guard`. */
static void relink(const struct guard *guard, struct guard *replacement)
{
    struct guard **link = &oldest;
    while (*link != guard)
        link = &(*link)->next;
    *link = replacement;
}

void guard_init(struct guard *guard, void (*mend)(void *owner), void *owner)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);
    *guard = (struct guard){PTHREAD_MUTEX_INITIALIZER, mend, owner};
    pthread_mutex_lock(&list_mutex);
    relink(NULL, guard);
    pthread_mutex_unlock(&list_mutex);
}

void guard_finish(struct guard *guard)
{
    pthread_mutex_lock(&list_mutex);
    relink(guard, guard->next);
    pthread_mutex_unlock(&list_mutex);
    pthread_mutex_destroy(&guard->mutex);
}
