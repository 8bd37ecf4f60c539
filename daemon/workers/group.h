/* A group is the related uses that one worker compiles into one cache, so that they share their
 * shaders and one blob. The worker sends the cache's data whenever it has grown, so the group
 * outlives a worker that crashes or is interrupted. For one thread. */
#ifndef VKW_DAEMON_WORKERS_GROUP_H
#define VKW_DAEMON_WORKERS_GROUP_H

#include "daemon/store/pack_set.h"

/* What a recipe's modules are, those of its libraries included. All 0 if it has none. */
struct shaders {
    uint64_t all;
    uint64_t first;
    uint64_t last; /* of a whole pipeline, the fragment shader */
};

/* In rising order. */
enum relation {
    RELATION_NONE,
    RELATION_SOME_SHADER, /* with any of the group */
    RELATION_LAST_SHADER, /* with its newest member */
    RELATION_ALL_SHADERS, /* the same; the driver may well call them one pipeline */
};

struct compile_group {
    uint64_t cache;          /* the id of the worker's cache */
    struct vkw_buffer blob;  /* its data */
    struct vkw_buffer items; /* of struct pack_set_item */
    struct vkw_arena arena;  /* what they point to */
    struct vkw_map others;   /* blobs but that of the cache, by checksum */
    struct vkw_map modules;
    struct shaders newest;
    uint64_t began_at;
};

void group_init(struct compile_group *group);
/* Empties it, for another cache. */
void group_clear(struct compile_group *group);

enum relation group_relation(const struct compile_group *group, const struct shaders *shaders);
/* The least that a further member must have. The fuller the group, the more that is. Past
 * RELATION_ALL_SHADERS if it takes none. */
enum relation group_demand(const struct compile_group *group);

/* Copies the item. One with no `blob.data` is in the group's cache. */
enum vkw_code group_add(struct compile_group *group, const struct pack_set_item *item,
                        const struct shaders *shaders, struct vkw_error *err);
/* Gives the items their blobs, and stages them. They stay in the order that they were added. */
enum vkw_code group_stage(struct compile_group *group, struct pack_set *set, struct vkw_error *err);

#endif
