/* Checking the database, and mending it after damage. daemon/maintenance/repair.c puts the steps in
 * order.
 */
#ifndef VKW_DAEMON_STORE_SCRUB_H
#define VKW_DAEMON_STORE_SCRUB_H

#include "daemon/store/store.h"
#include "lib/util/task.h"

#define SCRUB_PROBLEMS_MAX 32

/* Starts as {0}, or with `repair` and a task. */
struct scrub {
    bool repair;
    struct task *task;
    bool fleet_has_spirv; /* so a module can be known by name alone */
    uint64_t objects;
    uint64_t damaged;
    size_t problem_count;
    struct vkw_error problems[SCRUB_PROBLEMS_MAX];
};

/* Counts damage, and tells of it. */
void scrub_note(struct scrub *scrub, uint64_t damaged, const char *format, ...) VKW_PRINTF(3, 4);

/* Rebuilds the database from what is whole. What refers to lost entries is still there afterwards,
 * so the store needs mending, even across a restart, until store_mark_repaired. */
enum vkw_code store_rebuild(struct store *store, struct vkw_error *err);
bool store_needs_repair(const struct store *store);
enum vkw_code store_mark_repaired(struct store *store, struct vkw_error *err);

/* Checks every object against its hash, and that every use and alias has all that it needs. To
 * repair is to remove the rest, so that an import or the fleet brings it again. */
enum vkw_code store_scrub(struct store *store, struct scrub *scrub, struct vkw_error *err);

#endif
