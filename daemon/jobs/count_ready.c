#include "daemon/jobs/count_ready.h"

#include "daemon/jobs/proof.h"

struct ready_count {
    struct store *store;
    struct pack_set *pack_set;
    struct task *task;
    store_use_visit *lacking;
    void *context;
    struct totals *totals;
    struct vkw_map hopeless; /* profile to bool: its proof has failed */
    /* The recipe in hand. Any of its uses makes it ready. */
    struct vkw_hash recipe;
    bool ready;
    bool has_compile_status;
    struct compile_status compile_status;
};

static void end_recipe(struct ready_count *ready_count)
{
    ready_count->totals->ready += ready_count->ready;
    if (ready_count->has_compile_status && !ready_count->ready)
        totals_compile_status(ready_count->totals, &ready_count->compile_status);
    ready_count->ready = ready_count->has_compile_status = false;
}

static enum vkw_code count_use(void *context, const struct vkw_pipeline_key *use, bool links,
                               struct vkw_error *err)
{
    struct ready_count *ready_count = context;
    const struct vkw_hash *target = pack_set_target(ready_count->pack_set);
    VKW_TRY(task_check(ready_count->task, err));
    if (!ready_count->totals->total || !vkw_hash_equal(&ready_count->recipe, &use->recipe)) {
        end_recipe(ready_count);
        ready_count->recipe = use->recipe;
        ready_count->totals->total++;
    }

    bool added;
    bool *hopeless = vkw_map_put(&ready_count->hopeless, &use->profile, &added);
    if (!hopeless)
        return vkw_fail_memory(err);
    if (added || *hopeless) {
        struct compile_status compile_status;
        *hopeless = proof_has_failed(ready_count->store, target, &use->profile, &compile_status);
        if (*hopeless) {
            ready_count->compile_status =
                ready_count->has_compile_status ? ready_count->compile_status : compile_status;
            ready_count->has_compile_status = true;
            return VKW_OK;
        }
    }

    enum pack_set_match match = pack_set_has(ready_count->pack_set, use);
    ready_count->ready |= match != PACK_SET_NONE;
    if (match == PACK_SET_EXACT)
        return VKW_OK;
    if (!store_find_compile_status(ready_count->store, target, &use->recipe,
                                   &ready_count->compile_status))
        return ready_count->lacking ? ready_count->lacking(ready_count->context, use, links, err)
                                    : VKW_OK;
    ready_count->has_compile_status = true;
    return VKW_OK;
}

enum vkw_code count_ready(struct store *store, struct pack_set *pack_set, struct task *task,
                          store_use_visit *lacking, void *context, struct totals *totals,
                          struct vkw_error *err)
{
    struct ready_count ready_count = {
        store, pack_set, task, lacking, context, totals, VKW_MAP(struct vkw_hash, bool)};
    totals->total = totals->ready = 0;
    pack_set_refresh(pack_set);
    enum vkw_code code =
        store_each_use(store, pack_set_app(pack_set), count_use, &ready_count, err);
    end_recipe(&ready_count);
    vkw_map_finish(&ready_count.hopeless);
    return code;
}
