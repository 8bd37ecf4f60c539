/* Reading all the fields of a recipe is dear. So the candidates are those that share a module, they
 * are ranked by their bytes, and only the best are compared field by field. */
#include "daemon/jobs/nearest.h"

#include <stdlib.h>

#include "daemon/store/keys.h"

#define CANDIDATES_PER_MODULE 512
#define CANDIDATES_MAX 2048
#define SAMPLE_MAX 256
#define COMPARED_MAX 12
/* In differing bytes. */
#define OTHER_PART_WEIGHT 4
#define OTHER_MODULE_WEIGHT 64

struct ranked {
    struct vkw_hash recipe;
    size_t distance;
};

struct candidates {
    struct nearest_search *search;
    const struct vkw_pipeline_key *use;
    struct vkw_map recipes;
    size_t limit;
    struct nearest *nearest;
};

void nearest_search_finish(struct nearest_search *search)
{
    vkw_map_finish(&search->missed);
    vkw_buffer_finish(&search->sample);
}

void nearest_finish(struct nearest *nearest)
{
    vkw_field_list_finish(&nearest->own_fields);
    vkw_field_list_finish(&nearest->fields);
}

static void candidates_finish(struct candidates *candidates)
{
    vkw_map_finish(&candidates->recipes);
}

static enum vkw_code load(void *store, const struct vkw_ref *ref, struct vkw_buffer *out,
                          struct vkw_error *err)
{
    return store_load(store, ref, out, err);
}

static enum vkw_code load_candidates_part(void *context, const struct vkw_ref *ref,
                                          struct vkw_buffer *out, struct vkw_error *err)
{
    return store_load(((struct candidates *)context)->search->store, ref, out, err);
}

static bool was_ready(const struct nearest_search *search, const struct vkw_pipeline_key *use)
{
    return !vkw_map_get(&search->missed, &use->recipe) &&
           pack_set_has(search->set, use) != PACK_SET_NONE;
}

static enum vkw_code add_if_ready(void *context, const struct vkw_hash *recipe,
                                  struct vkw_error *err)
{
    struct candidates *candidates = context;
    if (candidates->recipes.count >= candidates->limit)
        return VKW_CANCELLED;
    if (was_ready(candidates->search,
                  &(struct vkw_pipeline_key){*recipe, candidates->use->profile}) &&
        !vkw_map_put(&candidates->recipes, recipe, NULL))
        return vkw_fail_memory(err);
    return VKW_OK;
}

static enum vkw_code add_users_of(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                                  struct vkw_error *err)
{
    (void)bytes;
    struct candidates *candidates = context;
    if (ref->kind != VKW_KIND_MODULE)
        return VKW_OK;
    const struct nearest_search *search = candidates->search;
    candidates->limit = VKW_MIN(candidates->recipes.count + CANDIDATES_PER_MODULE, CANDIDATES_MAX);
    enum vkw_code code = store_each_recipe_of(search->store, pack_set_app(search->set), &ref->name,
                                              add_if_ready, candidates, err);
    return code == VKW_CANCELLED ? VKW_OK : code;
}

/* Uses come in order of their hashes, so the first are as good as any. */
static enum vkw_code add_to_sample(void *context, const struct vkw_pipeline_key *use, bool links,
                                   struct vkw_error *err)
{
    (void)links, (void)err;
    struct nearest_search *search = context;
    if (was_ready(search, use))
        vkw_buffer_append(&search->sample, &use->recipe, sizeof use->recipe);
    return VKW_LENGTH(search->sample, struct vkw_hash) < SAMPLE_MAX ? VKW_OK : VKW_CANCELLED;
}

static enum vkw_code gather(struct candidates *candidates, struct vkw_error *err)
{
    struct nearest_search *search = candidates->search;
    struct vkw_walk walk = {load_candidates_part, add_users_of, .context = candidates};
    VKW_TRY(vkw_object_walk(&walk, &candidates->use->recipe, err));
    candidates->nearest->shares_shader = candidates->recipes.count;
    if (candidates->recipes.count)
        return VKW_OK;
    if (!search->sampled)
        store_each_use(search->store, pack_set_app(search->set), add_to_sample, search, NULL);
    search->sampled = true;
    for (size_t at = 0; at < search->sample.size; at += VKW_HASH_SIZE)
        if (!vkw_map_put(&candidates->recipes, search->sample.data + at, NULL))
            return vkw_fail_memory(err);
    return VKW_OK;
}

static size_t rough_distance(const struct vkw_object *a, const struct vkw_object *b)
{
    size_t distance = 0;
    for (size_t i = 0; i < a->ref_count; i++)
        if (i >= b->ref_count || memcmp(&a->refs[i], &b->refs[i], sizeof a->refs[i]) != 0)
            distance +=
                a->refs[i].kind == VKW_KIND_MODULE ? OTHER_MODULE_WEIGHT : OTHER_PART_WEIGHT;
    /* From both ends, as a field of another length moves all that follows it. */
    size_t shorter = VKW_MIN(a->body.size, b->body.size), forwards = 0, backwards = 0;
    size_t best = SIZE_MAX;
    const uint8_t *a_tail = a->body.data + a->body.size - shorter;
    const uint8_t *b_tail = b->body.data + b->body.size - shorter;
    for (size_t i = 0; i < shorter; i++)
        backwards += a_tail[i] != b_tail[i];
    for (size_t i = 0; i < shorter; i++) {
        best = VKW_MIN(best, forwards + backwards);
        forwards += a->body.data[i] != b->body.data[i];
        backwards -= a_tail[i] != b_tail[i];
    }
    return distance + VKW_MIN(best, forwards) + VKW_MAX(a->body.size, b->body.size) - shorter;
}

static int nearest_first(const void *left, const void *right)
{
    const struct ranked *a = left, *b = right;
    if (a->distance != b->distance)
        return a->distance < b->distance ? -1 : 1;
    return memcmp(&a->recipe, &b->recipe, sizeof a->recipe);
}

static enum vkw_code rank(const struct candidates *candidates, struct vkw_buffer *ranking,
                          struct vkw_error *err)
{
    struct store *store = candidates->search->store;
    VKW_AUTO(vkw_buffer) own_bytes = {0};
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_object own, other;
    VKW_TRY(store_load(store, &(struct vkw_ref){0, candidates->use->recipe}, &own_bytes, err));
    VKW_TRY(vkw_object_parse(VKW_VIEW(own_bytes), &own, err));
    VKW_MAP_EACH (void, slot, &candidates->recipes) {
        struct ranked ranked = {*(const struct vkw_hash *)vkw_map_key(&candidates->recipes, slot)};
        vkw_buffer_clear(&bytes);
        if (store_load(store, &(struct vkw_ref){0, ranked.recipe}, &bytes, NULL) ||
            vkw_object_parse(VKW_VIEW(bytes), &other, NULL) || other.kind != own.kind)
            continue;
        ranked.distance = rough_distance(&own, &other);
        vkw_buffer_append(ranking, &ranked, sizeof ranked);
    }
    if (ranking->size)
        qsort(ranking->data, VKW_LENGTH(*ranking, struct ranked), sizeof(struct ranked),
              nearest_first);
    return VKW_OK;
}

static void keep_if_nearer(struct store *store, const struct vkw_ref *ref, struct nearest *nearest)
{
    VKW_AUTO(vkw_field_list) fields = {0};
    if (vkw_field_list_read(&fields, ref, load, store, NULL))
        return;
    size_t distance = vkw_field_list_compare(&nearest->own_fields, &fields, NULL, 0);
    if (nearest->found && distance >= nearest->distance)
        return;
    struct vkw_field_list further = nearest->fields;
    nearest->fields = fields;
    fields = further;
    nearest->found = true;
    nearest->name = ref->name;
    nearest->distance = distance;
}

enum vkw_code nearest_recipe(struct nearest_search *search, const struct vkw_pipeline_key *use,
                             struct nearest *nearest, struct vkw_error *err)
{
    VKW_AUTO(candidates) candidates = {search, use, VKW_SET(struct vkw_hash), 0, nearest};
    VKW_AUTO(vkw_buffer) ranking = {0};
    VKW_TRY(gather(&candidates, err));
    VKW_TRY(rank(&candidates, &ranking, err));
    VKW_TRY(vkw_field_list_read(&nearest->own_fields, &(struct vkw_ref){0, use->recipe}, load,
                                search->store, err));
    const struct ranked *ranked = (const void *)ranking.data;
    for (size_t i = 0; i < VKW_MIN(VKW_LENGTH(ranking, *ranked), COMPARED_MAX); i++)
        keep_if_nearer(search->store, &(struct vkw_ref){0, ranked[i].recipe}, nearest);
    return VKW_OK;
}

static enum vkw_code try_profile(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                 struct vkw_error *err)
{
    (void)value, (void)err;
    const struct candidates *candidates = context;
    struct vkw_pipeline_key other = *candidates->use;
    if (vkw_hash_from(&other.profile, key) &&
        !vkw_hash_equal(&other.profile, &candidates->use->profile) &&
        pack_set_has(candidates->search->set, &other) == PACK_SET_EXACT)
        keep_if_nearer(candidates->search->store,
                       &(struct vkw_ref){VKW_KIND_PROFILE, other.profile}, candidates->nearest);
    return VKW_OK;
}

enum vkw_code nearest_profile(struct nearest_search *search, const struct vkw_pipeline_key *use,
                              struct nearest *nearest, struct vkw_error *err)
{
    VKW_TRY(vkw_field_list_read(&nearest->own_fields,
                                &(struct vkw_ref){VKW_KIND_PROFILE, use->profile}, load,
                                search->store, err));
    return vkw_db_scan(store_db(search->store),
                       KEY_OF(KEY_USE, pack_set_app(search->set), &use->recipe), try_profile,
                       &(struct candidates){search, use, .nearest = nearest}, err);
}
