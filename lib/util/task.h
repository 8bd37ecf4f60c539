/* How long work learns that nobody waits for it any more, and tells how far it is. */
#ifndef VKW_UTIL_TASK_H
#define VKW_UTIL_TASK_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "lib/util/error.h"

#define TASK_COMPILE "compile"

struct task {
    atomic_bool cancelled; /* set from any thread */
    bool background;       /* nobody waits: its compiles yield to others and run at idle priority */
    /* May be NULL. Cheap enough to call for every item, from the task's own thread. */
    void (*progress)(struct task *task, const char *stage, uint64_t done, uint64_t total);
    const char *app; /* in hand, where the task covers several; may be NULL */
    /* While there is a total, a batch of compiles is told as its part of the stage "build". */
    uint64_t build_done, build_total;
};

static inline enum vkw_code task_check(struct task *task, struct vkw_error *err)
{
    return task->cancelled ? vkw_fail(err, VKW_CANCELLED, "cancelled") : VKW_OK;
}

static inline enum vkw_code task_progress(struct task *task, const char *stage, uint64_t done,
                                          uint64_t total, struct vkw_error *err)
{
    if (task->progress && task->build_total && strcmp(stage, TASK_COMPILE) == 0)
        task->progress(task, "build", task->build_done + done, task->build_total);
    else if (task->progress)
        task->progress(task, stage, done, total);
    return task_check(task, err);
}

#endif
