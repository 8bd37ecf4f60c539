#include "daemon/jobs/candidates.h"

#include "daemon/jobs/compile_order.h"
#include "lib/util/message.h"

#define CANDIDATES_MAX 6
#define RELATIVES_MAX 128
#define BLOB_BYTES_MAX (8 * VKW_MIB)

struct candidate_search {
    struct supervisor *supervisor;
    const struct job_request *request;
    Vkw__Build *build;
    struct pack_set_view view;
    struct vkw_variant variant;
    unsigned relatives;
    bool done;
};

static void add_id(struct candidate_search *search, uint64_t id)
{
    Vkw__Build *build = search->build;
    for (size_t i = 0; i < build->n_candidates; i++)
        if (build->candidates[i] == id)
            return;
    VKW_PUSH(&search->supervisor->arena, build, candidates, id);
}

/* Only what this daemon compiled: a builder's blob stays where revoking the builder will find it.
 */
static enum vkw_code add_entry(struct candidate_search *search, const struct vkw_blob_entry *entry,
                               struct vkw_error *err)
{
    Vkw__Build *build = search->build;
    struct vkw_arena *arena = &search->supervisor->arena;
    if (build->n_candidates == CANDIDATES_MAX || entry->size > BLOB_BYTES_MAX ||
        !vkw_hash_equal(&entry->pack->signer, &(struct vkw_hash){{0}}))
        return VKW_OK;
    uint64_t id;
    enum vkw_code code = worker_memory_send_stored(pool_worker_memory(search->supervisor), entry,
                                                   build, arena, &id, err);
    if (code)
        return code == VKW_CORRUPT ? VKW_OK : code;
    add_id(search, id);
    return arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code add_relative(void *context, const struct vkw_hash *recipe,
                                  struct vkw_error *err)
{
    struct candidate_search *search = context;
    search->done =
        ++search->relatives > RELATIVES_MAX || search->build->n_candidates == CANDIDATES_MAX;
    if (search->done)
        return VKW_CANCELLED;
    struct vkw_blob_choices choices;
    vkw_packs_find_best_blob(search->view.packs, search->view.count, recipe, search->variant,
                             &choices);
    if (!choices.count ||
        recipe_shaders(pool_store(search->supervisor->context), recipe, NULL).all !=
            search->request->shaders.all)
        return VKW_OK;
    return add_entry(search, &choices.entries[0], err);
}

static enum vkw_code add_relatives(struct candidate_search *search, struct vkw_error *err)
{
    const Vkw__Build *build = search->build;
    for (size_t i = 0; i < build->n_parts; i++) {
        const struct vkw_hash *name = (const void *)build->parts[i]->name.data;
        if (vkw_load64(name) != search->request->shaders.last)
            continue;
        enum vkw_code code = store_each_recipe_of(pool_store(search->supervisor->context),
                                                  pack_set_app(search->request->set), name,
                                                  add_relative, search, err);
        return search->done ? VKW_OK : code;
    }
    return VKW_OK;
}

enum vkw_code candidates_add(struct supervisor *supervisor, const struct job_request *request,
                             Vkw__Build *build, uint32_t *cost_us, struct vkw_error *err)
{
    VKW_AUTO(pack_set_view) view = pack_set_view(request->set);
    struct candidate_search search = {supervisor, request, build, view};
    *cost_us = 0;
    if (!view.count || !request->shaders.all)
        return VKW_OK;
    VKW_TRY(store_variant(pool_store(supervisor->context), &request->use.profile, &search.variant,
                          err));
    struct vkw_blob_choices choices;
    vkw_packs_find_blobs(view.packs, view.count, &request->use.recipe, search.variant, &choices);
    for (size_t i = 0; i < choices.count; i++) {
        *cost_us = VKW_MAX(*cost_us, choices.entries[i].cost_us);
        VKW_TRY(add_entry(&search, &choices.entries[i], err));
    }
    /* The search is made once for those that follow one another, which have the same relatives. */
    struct worker_memory *memory = pool_worker_memory(supervisor);
    const uint64_t searched[] = {request->shaders.all, pack_set_generation(request->set)};
    if (memcmp(memory->searched, searched, sizeof searched) != 0) {
        VKW_TRY(add_relatives(&search, err));
        memcpy(memory->searched, searched, sizeof searched);
        memory->relative_count = VKW_MIN(build->n_candidates, VKW_COUNT(memory->relatives));
        for (size_t i = 0; i < memory->relative_count; i++)
            memory->relatives[i] = build->candidates[i];
        return VKW_OK;
    }
    for (size_t i = 0; i < memory->relative_count; i++)
        add_id(&search, memory->relatives[i]);
    return supervisor->arena.failed ? vkw_fail_memory(err) : VKW_OK;
}
