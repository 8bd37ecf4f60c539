#include "daemon/jobs/prime_targets.h"

#include <stdio.h>

static void add_part(struct totals *totals, const struct totals *part)
{
    totals->compiled += part->compiled;
    totals->cold_us += part->cold_us;
    totals->failed += part->failed;
    totals->unsupported += part->unsupported;
    for (size_t i = 0; i < part->reason_count; i++)
        totals_reason(totals, part->reasons[i].text, part->reasons[i].count);
    if (!totals->note[0])
        vkw_text_copy(totals->note, sizeof totals->note, part->note);
}

enum vkw_code prime_targets(struct pool *pool, const struct app_targets *targets, uint64_t mark,
                            struct task *task, struct totals *totals, struct vkw_error *err)
{
    const struct app_target *first = targets->items;
    struct app *app = pack_set_app(first->set);
    if (targets->count == 1 && first->local && first->serving == first->set)
        return prime_app_since(pool, app, &first->device, mark, task, totals, err);
    for (const struct app_target *item = first; item < first + targets->count; item++) {
        struct totals part = {0};
        VKW_TRY(item->local ? prime_app_since(pool, app, &item->device, mark, task, &part, err)
                            : count_ready_on(pool, item, 1, task, NULL, NULL, &part, err));
        add_part(totals, &part);
    }
    /* A recipe can be in several parts, and counts once. */
    struct totals all = {0};
    VKW_TRY(count_ready_on(pool, first, targets->count, task, NULL, NULL, &all, err));
    totals->total = all.total;
    totals->ready = all.ready;
    totals->compiled = VKW_MIN(totals->compiled, all.total);
    totals->failed = VKW_MIN(totals->failed, all.total - all.ready);
    totals->unsupported = VKW_MIN(totals->unsupported, all.total - all.ready - totals->failed);
    return VKW_OK;
}

struct lacking_count {
    struct pack_set *set;
    struct distinct recipes;
};

static enum vkw_code count_lacking(void *context, const struct vkw_pipeline_key *use, bool links,
                                   struct vkw_error *err)
{
    (void)links, (void)err;
    struct lacking_count *count = context;
    if (pack_set_has(count->set, use) == PACK_SET_NONE)
        distinct_add(&count->recipes, &use->recipe);
    return VKW_OK;
}

enum vkw_code count_out_of_reach(struct pool *pool, const struct app_targets *targets,
                                 struct task *task, uint64_t *lacking, struct vkw_text *why,
                                 struct vkw_error *err)
{
    struct lacking_count count = {.recipes = {true}};
    enum vkw_code code = VKW_OK;
    why->text[0] = '\0';
    for (size_t i = 0; i < targets->count && code == VKW_OK; i++) {
        const struct app_target *item = &targets->items[i];
        const struct vkw_target *target = &item->device.target;
        if (item->local || !item->device.caches)
            continue;
        count.set = item->serving;
        code = count_ready_on(pool, item, 1, task, count_lacking, &count, &(struct totals){0}, err);
        if (count.recipes.count && !why->text[0])
            snprintf(why->text, sizeof why->text,
                     "it runs on a driver that the daemon cannot load (%.80s, %.80s, %.16s); run "
                     "`vkwarm prime --here` in the program's own environment",
                     vkw_text_printable(target->device_name).text,
                     vkw_text_printable(target->driver_info).text,
                     vkw_text_printable(target->architecture).text);
    }
    *lacking = count.recipes.count;
    distinct_finish(&count.recipes);
    return code;
}

enum vkw_code fail_out_of_reach(struct pool *pool, const struct app_targets *targets,
                                struct task *task, struct totals *totals, struct vkw_error *err)
{
    uint64_t lacking;
    struct vkw_text why;
    VKW_TRY(count_out_of_reach(pool, targets, task, &lacking, &why, err));
    lacking =
        VKW_MIN(lacking, totals->total - totals->ready - totals->unsupported - totals->failed);
    totals->failed += lacking;
    if (lacking)
        totals_reason(totals, why.text, lacking);
    return VKW_OK;
}
