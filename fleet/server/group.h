/* Group commit. Requests that wait for the write lock are served together by the first of them, so
 * that they share its round trips to storage. */
#ifndef VKW_FLEET_SERVER_GROUP_H
#define VKW_FLEET_SERVER_GROUP_H

#include <pthread.h>

#include "lib/util/error.h"
#include "lib/util/hash.h"

/* A handler puts this first in a struct of its own, and sets the first two. */
struct group_item {
    struct vkw_hash app;
    size_t size;
    struct group_item *next; /* an app's items are next to each other, in the order they came */
    struct vkw_error error;  /* its code is the item's result */
    bool done;
};

struct group {
    pthread_mutex_t mutex;
    pthread_cond_t ended;
    struct group_item *waiting;
    bool has_leader;
};

#define GROUP_INIT                                                                                 \
    {                                                                                              \
        PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER                                        \
    }

/* Runs with `lock` held, and sets the errors of the items that fail. */
typedef void group_run(void *context, struct group_item *items);

/* Returns once this thread or another has run a group with `item` in it. */
enum vkw_code group_join(struct group *group, struct group_item *item, pthread_mutex_t *lock,
                         group_run *run, void *context, struct vkw_error *err);
/* The first item after those of the app of `item`, or NULL. */
struct group_item *group_next_app(struct group_item *item);
/* Gives `problem` to those from `first` up to `end` that have no error yet. */
void group_fail(struct group_item *first, const struct group_item *end, enum vkw_code code,
                const struct vkw_error *problem);

#endif
