#include "daemon/jobs/count_ready.h"

#include "daemon/jobs/proof.h"

struct census {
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

static void end_recipe(struct census *census)
{
    census->totals->ready += census->ready;
    if (census->has_compile_status && !census->ready)
        totals_compile_status(census->totals, &census->compile_status);
    census->ready = census->has_compile_status = false;
}

static enum vkw_code count_use(void *context, const struct use *use, bool links,
                               struct vkw_error *err)
{
    struct census *census = context;
    const struct vkw_hash *target = pack_set_target(census->pack_set);
    VKW_TRY(task_check(census->task, err));
    if (!census->totals->total || !vkw_hash_equal(&census->recipe, &use->recipe)) {
        end_recipe(census);
        census->recipe = use->recipe;
        census->totals->total++;
    }

    bool added;
    bool *hopeless = vkw_map_put(&census->hopeless, &use->profile, &added);
    if (!hopeless)
        return vkw_fail_memory(err);
    if (added || *hopeless) {
        struct compile_status compile_status;
        *hopeless = proof_has_failed(census->store, target, &use->profile, &compile_status);
        if (*hopeless) {
            census->compile_status =
                census->has_compile_status ? census->compile_status : compile_status;
            census->has_compile_status = true;
            return VKW_OK;
        }
    }

    enum pack_set_match match = pack_set_has(census->pack_set, use);
    census->ready |= match != PACK_SET_NONE;
    if (match == PACK_SET_EXACT)
        return VKW_OK;
    if (!store_find_compile_status(census->store, target, &use->recipe, &census->compile_status))
        return census->lacking ? census->lacking(census->context, use, links, err) : VKW_OK;
    census->has_compile_status = true;
    return VKW_OK;
}

enum vkw_code count_ready(struct store *store, struct pack_set *pack_set, struct task *task,
                          store_use_visit *lacking, void *context, struct totals *totals,
                          struct vkw_error *err)
{
    struct census census = {
        store, pack_set, task, lacking, context, totals, VKW_MAP(struct vkw_hash, bool)};
    totals->total = totals->ready = 0;
    pack_set_refresh(pack_set);
    enum vkw_code code = store_each_use(store, pack_set_app(pack_set), count_use, &census, err);
    end_recipe(&census);
    vkw_map_finish(&census.hopeless);
    return code;
}
