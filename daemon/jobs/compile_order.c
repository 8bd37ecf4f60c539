#include "daemon/jobs/compile_order.h"

#include <stdlib.h>

#include "daemon/store/first_use.h"

#define COMPARE(a, b) (((a) > (b)) - ((a) < (b)))
/* Libraries can name one another over and over. */
#define PIPELINES_MAX 64

struct shader_walk {
    struct store *store;
    struct shaders shaders;
    unsigned pipelines;
};

static void add_shaders(struct shader_walk *walk, const struct vkw_hash *recipe)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_object object;
    struct vkw_error err;
    if (++walk->pipelines > PIPELINES_MAX ||
        store_load(walk->store, &(struct vkw_ref){0, *recipe}, &bytes, &err) ||
        vkw_object_parse(VKW_VIEW(bytes), &object, &err))
        return;
    struct shaders *shaders = &walk->shaders;
    for (const struct vkw_ref *ref = object.refs; ref < object.refs + object.ref_count; ref++) {
        if (vkw_kind_is_pipeline(ref->kind))
            add_shaders(walk, &ref->name);
        if (ref->kind != VKW_KIND_MODULE)
            continue;
        shaders->last = vkw_load64(&ref->name);
        shaders->first = shaders->first ? shaders->first : shaders->last;
        shaders->all += shaders->last;
    }
}

struct shaders recipe_shaders(struct store *store, const struct vkw_hash *recipe, bool *links)
{
    struct shader_walk walk = {store};
    add_shaders(&walk, recipe);
    if (links)
        *links = walk.pipelines > 1;
    return walk.shaders;
}

void compile_order_finish(struct compile_order *order)
{
    vkw_buffer_finish(&order->uses);
}

enum vkw_code compile_order_add(struct compile_order *order, const struct vkw_pipeline_key *use,
                                size_t index, struct vkw_error *err)
{
    struct ordered_use added = {*use, .index = index, .position = UINT32_MAX};
    added.shaders = recipe_shaders(order->store, &use->recipe, &added.links);
    struct first_use first;
    if (store_find_first_use(order->store, order->app, &use->recipe, &first))
        added.position = first.position;
    vkw_buffer_append(&order->uses, &added, sizeof added);
    return order->uses.failed ? vkw_fail_memory(err) : VKW_OK;
}

static int compare(const void *left, const void *right)
{
    const struct ordered_use *a = left, *b = right;
    const int orders[] = {
        memcmp(&a->use.profile, &b->use.profile, sizeof a->use.profile),
        COMPARE(a->links, b->links),
        COMPARE(a->position, b->position),
        COMPARE(a->shaders.last, b->shaders.last),
        COMPARE(a->shaders.all, b->shaders.all),
    };
    for (size_t i = 0; i < VKW_COUNT(orders); i++)
        if (orders[i])
            return orders[i];
    return COMPARE(a->index, b->index);
}

enum vkw_code compile_order_sort(struct compile_order *order, struct vkw_error *err)
{
    struct ordered_use *uses = (void *)order->uses.data;
    size_t count = VKW_LENGTH(order->uses, *uses);
    VKW_AUTO(vkw_map) earliest = VKW_MAP(uint64_t, uint32_t);
    for (size_t i = 0; i < count; i++) {
        bool added;
        uint32_t *position = vkw_map_put(&earliest, &uses[i].shaders.last, &added);
        if (!position)
            return vkw_fail_memory(err);
        *position = added ? uses[i].position : VKW_MIN(*position, uses[i].position);
    }
    for (size_t i = 0; i < count; i++)
        uses[i].position = *(uint32_t *)vkw_map_get(&earliest, &uses[i].shaders.last);
    if (count)
        qsort(uses, count, sizeof *uses, compare);
    return VKW_OK;
}
