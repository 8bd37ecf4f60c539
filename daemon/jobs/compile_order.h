/* The order in which uses are compiled: a profile at a time, so that workers are not started again
 * and again; libraries before what links them; then those with one last shader together, so that
 * they can share a blob, and of these the ones that a run needs earliest first. */
#ifndef VKW_DAEMON_JOBS_COMPILE_ORDER_H
#define VKW_DAEMON_JOBS_COMPILE_ORDER_H

#include "daemon/workers/group.h"

struct ordered_use {
    struct vkw_pipeline_key use;
    struct shaders shaders;
    size_t index;      /* in order of adding */
    uint32_t position; /* of first use */
    bool links;
};

/* Starts as {store, app}. */
struct compile_order {
    struct store *store;
    struct app *app;
    struct vkw_buffer uses; /* of struct ordered_use */
};

void compile_order_finish(struct compile_order *order);
enum vkw_code compile_order_add(struct compile_order *order, const struct vkw_pipeline_key *use,
                                size_t index, struct vkw_error *err);
enum vkw_code compile_order_sort(struct compile_order *order, struct vkw_error *err);

/* Of a recipe that cannot be read, it gives what it has found so far. `links` may be NULL. */
struct shaders recipe_shaders(struct store *store, const struct vkw_hash *recipe, bool *links);

#endif
