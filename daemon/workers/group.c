#include "daemon/workers/group.h"

#include <stdlib.h>

#include "lib/util/clock.h"

/* A game loads a whole blob for the first pipeline that it needs of it. */
#define SOME_SHADER_BYTES (128 * VKW_KIB)
#define LAST_SHADER_BYTES (256 * VKW_KIB)
#define ALL_SHADERS_BYTES (512 * VKW_KIB)
#define MEMBERS_USUAL 192
#define MEMBERS_MAX 1024
#define HELD_MAX (8 * VKW_MIB)
/* Nobody has the blobs, and a kill loses them, until the group is staged. */
#define AGE_USUAL_US 10000000
#define AGE_MAX_US 30000000

void group_init(struct compile_group *group)
{
    *group = (struct compile_group){1, .others = VKW_MAP(uint64_t, struct vkw_bytes),
                                    .modules = VKW_SET(uint64_t)};
}

void group_clear(struct compile_group *group)
{
    uint64_t cache = group->cache + (group->blob.size != 0);
    vkw_buffer_finish(&group->blob);
    vkw_buffer_finish(&group->items);
    vkw_arena_finish(&group->arena);
    vkw_map_finish(&group->others);
    vkw_map_finish(&group->modules);
    group_init(group);
    group->cache = cache;
}

enum relation group_relation(const struct compile_group *group, const struct shaders *shaders)
{
    if (shaders->all == group->newest.all)
        return RELATION_ALL_SHADERS;
    if (shaders->last == group->newest.last)
        return RELATION_LAST_SHADER;
    bool shares = vkw_map_get(&group->modules, &shaders->first) ||
                  vkw_map_get(&group->modules, &shaders->last);
    return shares ? RELATION_SOME_SHADER : RELATION_NONE;
}

enum relation group_demand(const struct compile_group *group)
{
    size_t bytes = group->blob.size, members = VKW_LENGTH(group->items, struct pack_set_item);
    uint64_t age = vkw_now_us() - group->began_at;
    if (bytes >= ALL_SHADERS_BYTES || members >= MEMBERS_MAX || group->arena.used >= HELD_MAX ||
        age >= AGE_MAX_US)
        return RELATION_ALL_SHADERS + 1;
    if (bytes >= LAST_SHADER_BYTES || age >= AGE_USUAL_US)
        return RELATION_ALL_SHADERS;
    return bytes >= SOME_SHADER_BYTES || members >= MEMBERS_USUAL ? RELATION_LAST_SHADER
                                                                  : RELATION_SOME_SHADER;
}

static bool hold_blob(struct compile_group *group, struct vkw_bytes *blob)
{
    uint64_t checksum = vkw_checksum(blob->data, blob->size, 0);
    struct vkw_bytes *held = vkw_map_put(&group->others, &checksum, NULL);
    if (!held)
        return false;
    if (!held->data || !vkw_bytes_equal(*held, *blob))
        *held = VKW_BYTES(vkw_arena_copy(&group->arena, blob->data, blob->size), blob->size);
    *blob = *held;
    return true;
}

enum vkw_code group_add(struct compile_group *group, const struct pack_set_item *item,
                        const struct shaders *shaders, struct vkw_error *err)
{
    struct vkw_arena *arena = &group->arena;
    struct pack_set_item copy = *item;
    copy.modules = vkw_arena_copy(arena, item->modules, item->module_count * sizeof *item->modules);
    copy.identifiers =
        vkw_arena_copy(arena, item->identifiers, item->module_count * sizeof *item->identifiers);
    if (item->algorithm)
        copy.algorithm = vkw_arena_copy(arena, item->algorithm, VKW_UUID_SIZE);
    if ((copy.blob.data && !hold_blob(group, &copy.blob)) || arena->failed ||
        !vkw_map_put(&group->modules, &shaders->first, NULL) ||
        !vkw_map_put(&group->modules, &shaders->last, NULL))
        return vkw_fail_memory(err);
    if (!group->items.size)
        group->began_at = vkw_now_us();
    group->newest = *shaders;
    vkw_buffer_append(&group->items, &copy, sizeof copy);
    return group->items.failed ? vkw_fail_memory(err) : VKW_OK;
}

static int by_blob(const void *left, const void *right)
{
    uintptr_t a = (uintptr_t)((const struct pack_set_item *)left)->blob.data;
    uintptr_t b = (uintptr_t)((const struct pack_set_item *)right)->blob.data;
    return (a > b) - (a < b);
}

enum vkw_code group_stage(struct compile_group *group, struct pack_set *set, struct vkw_error *err)
{
    struct pack_set_item *items = (void *)group->items.data;
    VKW_AUTO(vkw_buffer) lacking = {0};
    for (size_t i = 0; i < VKW_LENGTH(group->items, *items); i++) {
        if (!items[i].blob.data)
            items[i].blob = VKW_VIEW(group->blob);
        if (pack_set_has(set, &items[i].use) != PACK_SET_EXACT)
            vkw_buffer_append(&lacking, &items[i], sizeof *items);
    }
    if (lacking.failed || group->blob.failed)
        return vkw_fail_memory(err);
    size_t count = VKW_LENGTH(lacking, *items);
    if (!count)
        return VKW_OK;
    qsort(lacking.data, count, sizeof *items, by_blob);
    return pack_set_stage_all(set, (const void *)lacking.data, count, err);
}
