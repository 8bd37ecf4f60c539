/* tally_census, apart from the rest of tally.h, which needs no store. */
#include "daemon/compile/tally.h"

struct census {
    struct store *store;
    struct shelf *shelf;
    struct task *task;
    store_use_visit *lacking;
    void *context;
    struct tally *tally;
    struct vkw_hash recipe;
};

static enum vkw_code count_use(void *context, const struct use *use, bool links,
                               struct vkw_error *err)
{
    struct census *census = context;
    struct tally *tally = census->tally;
    VKW_TRY(task_check(census->task, err));
    bool first = !tally->total || !vkw_hash_equal(&census->recipe, &use->recipe);
    census->recipe = use->recipe;
    tally->total += first;

    enum shelf_match match = shelf_has(census->shelf, use);
    tally->ready += first && match != SHELF_NONE;
    if (match == SHELF_EXACT)
        return VKW_OK;
    struct verdict verdict;
    if (!store_find_verdict(census->store, shelf_target(census->shelf), &use->recipe, &verdict))
        return census->lacking ? census->lacking(census->context, use, links, err) : VKW_OK;
    if (first && match == SHELF_NONE)
        tally_verdict(tally, &verdict);
    return VKW_OK;
}

enum vkw_code tally_census(struct store *store, struct shelf *shelf, struct task *task,
                           store_use_visit *lacking, void *context, struct tally *tally,
                           struct vkw_error *err)
{
    struct census census = {store, shelf, task, lacking, context, tally};
    tally->total = tally->ready = 0;
    shelf_refresh(shelf);
    return store_each_use(store, shelf_app(shelf), count_use, &census, err);
}
