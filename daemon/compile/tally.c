#include "daemon/compile/tally.h"

void tally_reason(struct tally *tally, const char *reason, uint64_t count)
{
    size_t at = 0;
    while (at < tally->reason_count &&
           strncmp(tally->reasons[at].text, reason, sizeof tally->reasons[at].text - 1) != 0)
        at++;
    if (at >= TALLY_REASONS_MAX - 1) {
        at = TALLY_REASONS_MAX - 1;
        reason = "other reasons";
    }
    vkw_text_copy(tally->reasons[at].text, sizeof tally->reasons[at].text, reason);
    tally->reasons[at].count += count;
    tally->reason_count = VKW_MAX(tally->reason_count, at + 1);
}

void tally_verdict(struct tally *tally, const struct verdict *verdict)
{
    if (verdict->outcome == VKW__OUTCOME__FAILED)
        tally->failed++;
    else
        tally->unsupported++;
    tally_reason(tally, verdict->reason, 1);
}

Vkw__Totals *tally_message(const struct tally *tally, struct vkw_arena *arena)
{
    Vkw__Totals *totals = vkw_message_create(&vkw__totals__descriptor, arena);
    Vkw__Count **reasons = vkw_message_list(&vkw__count__descriptor, tally->reason_count, arena);
    if (!totals || !reasons)
        return NULL;
    totals->total = tally->total;
    totals->ready = tally->ready;
    totals->compiled = tally->compiled;
    totals->unsupported = tally->unsupported;
    totals->failed = tally->failed;
    totals->hits = tally->hits;
    totals->misses = tally->misses;
    totals->hits_with_spirv = tally->hits_with_spirv;
    totals->bytes_sent = tally->bytes_sent;
    totals->bytes_received = tally->bytes_received;
    totals->cold_us = tally->cold_us;
    totals->warm_us = tally->warm_us;
    totals->note = vkw_arena_string(arena, vkw_bytes_of(tally->note));
    totals->n_reasons = tally->reason_count;
    totals->reasons = reasons;
    for (size_t i = 0; i < tally->reason_count; i++) {
        reasons[i]->name = vkw_arena_string(arena, vkw_bytes_of(tally->reasons[i].text));
        reasons[i]->value = tally->reasons[i].count;
    }
    return arena->failed ? NULL : totals;
}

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

bool distinct_add(struct distinct *distinct, const struct vkw_hash *recipe)
{
    bool added = true;
    if (distinct->may_repeat) {
        distinct->seen.key_size = sizeof(uint64_t);
        vkw_map_put(&distinct->seen, recipe, &added);
    }
    distinct->count += added;
    return added;
}

void distinct_finish(struct distinct *distinct)
{
    vkw_map_finish(&distinct->seen);
}
