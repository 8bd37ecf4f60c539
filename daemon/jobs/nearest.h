/* The ready recipe that is most like one that missed. Blocks. */
#ifndef VKW_DAEMON_JOBS_NEAREST_H
#define VKW_DAEMON_JOBS_NEAREST_H

#include "daemon/store/pack_set.h"
#include "lib/recipe/difference.h"

/* Set the first three, and zero the rest. */
struct nearest_search {
    struct store *store;
    struct pack_set *set;
    struct vkw_map missed; /* a set of recipes that were not ready, whatever they are now */
    bool sampled;
    struct vkw_buffer sample; /* ready recipes, for a miss that shares no shader with any */
};

void nearest_search_finish(struct nearest_search *search);

/* Starts as {0}. */
struct nearest {
    bool found;
    bool shares_shader;
    struct vkw_hash name;
    struct vkw_field_list own_fields; /* of what missed */
    struct vkw_field_list fields;
    size_t distance;
};

void nearest_finish(struct nearest *nearest);

enum vkw_code nearest_recipe(struct nearest_search *search, const struct vkw_pipeline_key *use,
                             struct nearest *nearest, struct vkw_error *err);
/* Among the other profiles that the same recipe has a blob for. */
enum vkw_code nearest_profile(struct nearest_search *search, const struct vkw_pipeline_key *use,
                              struct nearest *nearest, struct vkw_error *err);

#endif
