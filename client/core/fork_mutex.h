/* Mutexes that survive fork(): none is held in the child, and each owner can mend its state there.
 * A thread that holds one may take only a younger one, and may not make or finish any. */
#ifndef VKW_CLIENT_CORE_FORK_MUTEX_H
#define VKW_CLIENT_CORE_FORK_MUTEX_H

#include <pthread.h>

struct guard {
    pthread_mutex_t mutex;
    void (*mend)(void *owner);
    void *owner;
    struct guard *next;
};

/* `mend` may be NULL. It runs in the child, where only the forking thread is left. */
void guard_init(struct guard *guard, void (*mend)(void *owner), void *owner);
void guard_finish(struct guard *guard);

static inline void guard_lock(struct guard *guard)
{
    pthread_mutex_lock(&guard->mutex);
}

static inline void guard_unlock(struct guard *guard)
{
    pthread_mutex_unlock(&guard->mutex);
}

#endif
