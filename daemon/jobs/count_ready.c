#include "daemon/jobs/count_ready.h"

#include "daemon/jobs/proof.h"

struct ready_count {
    struct store *store;
    struct pack_set *set;
    struct task *task;
    store_use_visit *lacking;
    void *context;
    struct totals *totals;
    struct vkw_map hopeless; /* profile to bool: its proof has failed */
    /* The recipe in hand. Any of its uses makes it ready. */
    struct vkw_hash recipe;
    bool ready;
    bool has_compile_status;
    struct compile_status status;
};

static void end_recipe(struct ready_count *count)
{
    count->totals->ready += count->ready;
    if (count->has_compile_status && !count->ready)
        totals_compile_status(count->totals, &count->status);
    count->ready = count->has_compile_status = false;
}

static enum vkw_code count_use(void *context, const struct vkw_pipeline_key *use, bool links,
                               struct vkw_error *err)
{
    struct ready_count *count = context;
    const struct vkw_hash *target = pack_set_target(count->set);
    VKW_TRY(task_check(count->task, err));
    if (!count->totals->total || !vkw_hash_equal(&count->recipe, &use->recipe)) {
        end_recipe(count);
        count->recipe = use->recipe;
        count->totals->total++;
    }

    bool added;
    bool *hopeless = vkw_map_put(&count->hopeless, &use->profile, &added);
    if (!hopeless)
        return vkw_fail_memory(err);
    if (added || *hopeless) {
        struct compile_status status;
        *hopeless = proof_has_failed(count->store, target, &use->profile, &status);
        if (*hopeless) {
            count->status = count->has_compile_status ? count->status : status;
            count->has_compile_status = true;
            return VKW_OK;
        }
    }

    enum pack_set_match match = pack_set_has(count->set, use);
    count->ready |= match != PACK_SET_NONE;
    if (match == PACK_SET_EXACT)
        return VKW_OK;
    if (!store_find_compile_status(count->store, target, &use->recipe, &count->status))
        return count->lacking ? count->lacking(count->context, use, links, err) : VKW_OK;
    count->has_compile_status = true;
    return VKW_OK;
}

enum vkw_code count_ready(struct store *store, struct pack_set *set, struct task *task,
                          store_use_visit *lacking, void *context, struct totals *totals,
                          struct vkw_error *err)
{
    struct ready_count count = {
        store, set, task, lacking, context, totals, VKW_MAP(struct vkw_hash, bool)};
    totals->total = totals->ready = 0;
    pack_set_refresh(set);
    enum vkw_code code = store_each_use(store, pack_set_app(set), count_use, &count, err);
    end_recipe(&count);
    vkw_map_finish(&count.hopeless);
    return code;
}
