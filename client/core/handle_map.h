/* What one device's handles stand for, and create infos encoded with that knowledge. Thread-safe.
 * Vulkan lets a driver give equal objects one handle, so each add takes one remove. */
#ifndef VKW_CLIENT_CORE_HANDLE_MAP_H
#define VKW_CLIENT_CORE_HANDLE_MAP_H

#include "client/core/encoded_object.h"
#include "client/core/spirv_names.h"
#include "lib/recipe/border.h"

struct handle_map {
    struct fork_mutex mutex;
    struct vkw_map handles[VKW_KIND_END]; /* by family */
    struct vkw_buffer module_names;
    uint32_t vacancy; /* the first free place among those, or 0 */
    struct vkw_border_table borders;
    struct spirv_names inline_names;
};

void handle_map_init(struct handle_map *map);
void handle_map_finish(struct handle_map *map);

void handle_map_add_module(struct handle_map *map, uint64_t handle, const struct vkw_hash *name);
bool handle_map_find_module(struct handle_map *map, uint64_t handle, struct vkw_hash *name);
/* Holds `object`. With NULL, the handle stands for something that cannot be cached. */
void handle_map_add(struct handle_map *map, enum vkw_kind family, uint64_t handle,
                    struct encoded_object *object);
/* Before handle_map_add: the slot that the driver gave a new sampler's border colour, until the
 * sampler is removed. 0 also if that cannot be told. */
uint32_t handle_map_take_border_slot(struct handle_map *map, uint64_t sampler);
void handle_map_remove(struct handle_map *map, enum vkw_kind family, uint64_t handle);

struct inline_module {
    struct vkw_hash name;
    struct vkw_bytes spirv;
};

/* One encoded create info. It borrows from the create info and from the handles in it. Starts as
 * {0}, and is worth reusing. */
struct encoded_info {
    struct vkw_named named;
    bool has_stages;
    struct vkw_buffer encoded;
    struct vkw_buffer children;       /* of struct encoded_object * */
    struct vkw_buffer unresolved_ids; /* of struct vkw_identifier */
    struct vkw_buffer inline_modules; /* of struct inline_module */
};

typedef bool module_finder(void *context, const struct vkw_identifier *identifier,
                           struct vkw_hash *module);

/* VKW_UNSUPPORTED also for an unknown handle, and VKW_NOT_FOUND for a library with unresolved
 * identifiers. */
enum vkw_code encoded_info_write(struct encoded_info *encoding, struct handle_map *map,
                                 enum vkw_kind kind, const void *info, module_finder *find,
                                 void *context, struct vkw_error *err);
/* NULL when out of memory. */
struct encoded_object *encoded_info_keep(const struct encoded_info *encoding);
void encoded_info_finish(struct encoded_info *encoding);

#endif
