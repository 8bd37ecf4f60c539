/* Mutexes that survive fork(): none is held in the child, and each owner can mend its state there.
 * A thread that holds one may take only a younger one, and may not make or finish any. */
#ifndef VKW_CLIENT_CORE_FORK_MUTEX_H
#define VKW_CLIENT_CORE_FORK_MUTEX_H

#include <pthread.h>

struct fork_mutex {
    pthread_mutex_t mutex;
    void (*after_fork)(void *owner);
    void *owner;
    struct fork_mutex *next;
};

/* `after_fork` may be NULL. It runs in the child, where only the forking thread is left. */
void fork_mutex_init(struct fork_mutex *fork_mutex, void (*after_fork)(void *owner), void *owner);
void fork_mutex_finish(struct fork_mutex *fork_mutex);

static inline void fork_mutex_lock(struct fork_mutex *fork_mutex)
{
    pthread_mutex_lock(&fork_mutex->mutex);
}

static inline void fork_mutex_unlock(struct fork_mutex *fork_mutex)
{
    pthread_mutex_unlock(&fork_mutex->mutex);
}

#endif
