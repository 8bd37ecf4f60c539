/* The order in which builders get an app's recipes, and so members their blobs: libraries before
 * what links them, those with one last shader together, and of these the ones that a run needs
 * earliest first. A daemon compiles in the same order (daemon/jobs/compile_order.h). */
#ifndef VKW_FLEET_CATALOG_WORK_ORDER_H
#define VKW_FLEET_CATALOG_WORK_ORDER_H

#include "fleet/catalog/index.h"

/* Adds to the index as it follows an app. Starts as {index, app, batch, WORK_ORDER_UNWRITTEN}. */
struct work_order {
    struct vkw_db *index;
    const struct vkw_hash *app;
    struct vkw_batch *batch;
    struct vkw_map unwritten; /* what the batch holds; finish it once that is written */
};

#define WORK_ORDER_UNWRITTEN VKW_MAP(struct vkw_hash, uint64_t)

enum vkw_code work_order_add_object(struct work_order *order, const struct vkw_hash *name,
                                    const struct vkw_object *object, struct vkw_error *err);
/* The recipe, and all with its last shader, come no later than this. */
enum vkw_code work_order_bring_forward(struct work_order *order, const struct vkw_hash *recipe,
                                       uint64_t rank, struct vkw_error *err);

/* Ranks, which are never 0. What no run is known to have asked for comes last. */
#define RANK_OF_POSITION(position) (1 + (uint64_t)(position))
#define RANK_OF_ARRIVAL(arrival) ((1ULL << 33) + (arrival))

struct work_place {
    uint64_t shaders;
    uint64_t rank;
};

enum vkw_code work_place_find(struct vkw_db *index, const struct vkw_hash *app,
                              const struct vkw_hash *recipe, struct work_place *place,
                              struct vkw_error *err);
int work_place_compare(const struct work_place *a, const struct work_place *b);

#endif
