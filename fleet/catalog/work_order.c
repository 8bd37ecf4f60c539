#include "fleet/catalog/work_order.h"

/* A value of INDEX_SHADERS: the start of the last module's name, a sum of all the modules' names,
 * and whether the recipe links libraries. */
#define LAST_MASK 0xffffffff00000000ULL
#define SUM_MASK 0x00000000fffffffeULL
#define LINKS 1ULL

/* Gives the value in `slot`, which lasts until the next call. */
static enum vkw_code load(struct work_order *order, enum index_table table, struct vkw_bytes key,
                          uint64_t **slot, struct vkw_error *err)
{
    struct vkw_hash name = {{0}};
    memcpy(&name, key.data, key.size);
    name.bytes[VKW_HASH_SIZE - 1] = (uint8_t)table;
    bool added;
    *slot = vkw_map_put(&order->unwritten, &name, &added);
    if (!*slot)
        return vkw_fail_memory(err);
    return added ? index_get(order->index, order->app, table, key, *slot, err) : VKW_OK;
}

enum vkw_code work_order_add_object(struct work_order *order, const struct vkw_hash *name,
                                    const struct vkw_object *object, struct vkw_error *err)
{
    if (!vkw_kind_is_pipeline(object->kind))
        return VKW_OK;
    uint64_t last = 0, sum = 0, links = 0, *slot;
    for (const struct vkw_ref *ref = object->refs; ref < object->refs + object->ref_count; ref++) {
        uint64_t shaders = ref->kind == VKW_KIND_MODULE ? vkw_load64(&ref->name) : 0;
        if (vkw_kind_is_pipeline(ref->kind)) {
            VKW_TRY(load(order, INDEX_SHADERS, VKW_BYTES(&ref->name, VKW_HASH_SIZE), &slot, err));
            shaders = *slot;
            links = LINKS;
        }
        last = shaders & LAST_MASK ? shaders & LAST_MASK : last;
        sum += shaders & SUM_MASK;
    }
    VKW_TRY(load(order, INDEX_SHADERS, VKW_BYTES(name, VKW_HASH_SIZE), &slot, err));
    *slot = last | (sum & SUM_MASK) | links;
    index_put(order->batch, order->app, INDEX_SHADERS, VKW_BYTES(name, VKW_HASH_SIZE), *slot);
    return VKW_OK;
}

enum vkw_code work_order_bring_forward(struct work_order *order, const struct vkw_hash *recipe,
                                       uint64_t rank, struct vkw_error *err)
{
    uint64_t *slot;
    VKW_TRY(load(order, INDEX_SHADERS, VKW_BYTES(recipe, VKW_HASH_SIZE), &slot, err));
    uint64_t last = *slot & LAST_MASK;
    VKW_TRY(load(order, INDEX_RANK, VKW_BYTES(&last, sizeof last), &slot, err));
    if (!*slot || rank < *slot) {
        *slot = rank;
        index_put(order->batch, order->app, INDEX_RANK, VKW_BYTES(&last, sizeof last), rank);
    }
    return VKW_OK;
}

enum vkw_code work_place_find(struct vkw_db *index, const struct vkw_hash *app,
                              const struct vkw_hash *recipe, struct work_place *place,
                              struct vkw_error *err)
{
    VKW_TRY(index_get(index, app, INDEX_SHADERS, VKW_BYTES(recipe, VKW_HASH_SIZE), &place->shaders,
                      err));
    uint64_t last = place->shaders & LAST_MASK;
    return index_get(index, app, INDEX_RANK, VKW_BYTES(&last, sizeof last), &place->rank, err);
}

int work_place_compare(const struct work_place *a, const struct work_place *b)
{
    if ((a->shaders ^ b->shaders) & LINKS)
        return a->shaders & LINKS ? 1 : -1;
    if (a->rank != b->rank)
        return a->rank < b->rank ? -1 : 1;
    return (a->shaders > b->shaders) - (a->shaders < b->shaders);
}
