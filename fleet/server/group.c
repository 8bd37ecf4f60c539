#include "fleet/server/group.h"

/* Past its first item. What a group adds to an app must fit one bundle. */
#define GROUP_BYTES (8 * VKW_MIB)

struct group_item *group_next_app(struct group_item *item)
{
    struct group_item *next = item->next;
    while (next && vkw_hash_equal(&next->app, &item->app))
        next = next->next;
    return next;
}

void group_fail(struct group_item *first, const struct group_item *end, enum vkw_code code,
                const struct vkw_error *problem)
{
    for (struct group_item *item = first; code && item != end; item = item->next)
        if (!item->error.code)
            vkw_error_set(&item->error, code, "%s", problem->message);
}

static struct group_item *take_group(struct group *group)
{
    struct group_item *items = NULL;
    for (size_t size = 0;
         group->waiting && (!items || size + group->waiting->size <= GROUP_BYTES);) {
        struct group_item *item = group->waiting, **place = &items;
        group->waiting = item->next;
        size += item->size;
        while (*place && !vkw_hash_equal(&(*place)->app, &item->app))
            place = &(*place)->next;
        while (*place && vkw_hash_equal(&(*place)->app, &item->app))
            place = &(*place)->next;
        item->next = *place;
        *place = item;
    }
    return items;
}

/* Called, and returns, with the group's mutex. The group grows while its leader waits for `lock`.
 */
static void lead(struct group *group, pthread_mutex_t *lock, group_run *run, void *context)
{
    group->has_leader = true;
    pthread_mutex_unlock(&group->mutex);
    pthread_mutex_lock(lock);
    pthread_mutex_lock(&group->mutex);
    struct group_item *items = take_group(group);
    pthread_mutex_unlock(&group->mutex);
    run(context, items);
    pthread_mutex_unlock(lock);
    pthread_mutex_lock(&group->mutex);
    for (; items; items = items->next)
        items->done = true;
    group->has_leader = false;
    pthread_cond_broadcast(&group->ended);
}

enum vkw_code group_join(struct group *group, struct group_item *item, pthread_mutex_t *lock,
                         group_run *run, void *context, struct vkw_error *err)
{
    pthread_mutex_lock(&group->mutex);
    struct group_item **end = &group->waiting;
    while (*end)
        end = &(*end)->next;
    *end = item;
    while (!item->done) {
        if (group->has_leader)
            pthread_cond_wait(&group->ended, &group->mutex);
        else
            lead(group, lock, run, context);
    }
    pthread_mutex_unlock(&group->mutex);
    enum vkw_code code = item->error.code;
    return code ? vkw_fail(err, code, "%s", item->error.message) : VKW_OK;
}
