#include "daemon/jobs/count_ready.h"

#include "daemon/jobs/proof.h"
#include "daemon/store/rejections.h"
#include "daemon/store/retired.h"

struct profile_facts {
    bool taken;    /* its uses count on the target */
    bool hopeless; /* its proof has failed */
};

struct target_count {
    const struct app_target *target;
    struct vkw_map profiles; /* to struct profile_facts */
    bool has_rejections;
    /* The recipe in hand. Any of its uses makes it ready on a target. */
    bool wanted;
    bool ready;
    bool rejected;
};

struct ready_count {
    struct store *store;
    struct pool *pool; /* NULL if every profile counts */
    struct task *task;
    store_use_visit *lacking;
    void *context;
    struct totals *totals;
    size_t target_count;
    struct target_count targets[APP_TARGETS_MAX];
    struct vkw_hash recipe;
    bool has_compile_status;
    struct compile_status status;
};

static void end_recipe(struct ready_count *count)
{
    bool wanted = false, ready = true;
    for (struct target_count *on = count->targets; on < count->targets + count->target_count;
         on++) {
        wanted |= on->wanted;
        ready &= !on->wanted || (on->ready && !on->rejected);
        on->wanted = on->ready = on->rejected = false;
    }
    count->totals->ready += wanted && ready;
    if (count->has_compile_status && !ready)
        totals_compile_status(count->totals, &count->status);
    count->has_compile_status = false;
}

static void note_status(struct ready_count *count, const struct compile_status *status)
{
    count->status = count->has_compile_status ? count->status : *status;
    count->has_compile_status = true;
}

static bool is_rejected(struct ready_count *count, struct target_count *on,
                        const struct vkw_pipeline_key *use)
{
    static const struct compile_status reasons[] = {
        [REJECTION_REPORTED] = {VKW__OUTCOME__UNSUPPORTED,
                                "the program's driver rejected the blob, which has yet to be "
                                "compiled again"},
        [REJECTION_REPEATED] = {VKW__OUTCOME__UNSUPPORTED,
                                "the program's driver rejected the blob, also once it was compiled "
                                "again; a layer or a setting that vkwarm does not know may change "
                                "its shaders"},
    };
    enum rejection state =
        on->has_rejections ? rejections_find(on->target->serving, use) : REJECTION_NONE;
    if (state != REJECTION_REPORTED && state != REJECTION_REPEATED)
        return false;
    note_status(count, &reasons[state]);
    return true;
}

static enum vkw_code count_on(struct ready_count *count, struct target_count *on,
                              const struct vkw_pipeline_key *use, bool links, struct vkw_error *err)
{
    struct pack_set *set = on->target->serving;
    const struct vkw_hash *target = pack_set_target(set);
    struct compile_status status;
    bool added;
    struct profile_facts *facts = vkw_map_put(&on->profiles, &use->profile, &added);
    if (!facts)
        return vkw_fail_memory(err);
    if (added)
        facts->taken =
            !count->pool || target_takes_profile(count->pool, on->target->set, &use->profile);
    if (!facts->taken)
        return VKW_OK;
    on->wanted = true;
    if (added || facts->hopeless)
        facts->hopeless = proof_has_failed(count->store, target, &use->profile, &status);
    if (facts->hopeless) {
        note_status(count, &status);
        return VKW_OK;
    }

    enum pack_set_match match = pack_set_has(set, use);
    on->ready |= match != PACK_SET_NONE;
    if (match == PACK_SET_EXACT) {
        on->rejected |= is_rejected(count, on, use);
        return VKW_OK;
    }
    if (!store_find_compile_status(count->store, target, &use->recipe, &count->status) &&
        !store_find_compile_status(count->store, pack_set_target(on->target->set), &use->recipe,
                                   &count->status))
        return count->lacking ? count->lacking(count->context, use, links, err) : VKW_OK;
    count->has_compile_status = true;
    return VKW_OK;
}

static enum vkw_code count_use(void *context, const struct vkw_pipeline_key *use, bool links,
                               struct vkw_error *err)
{
    struct ready_count *count = context;
    VKW_TRY(task_check(count->task, err));
    if (!count->totals->total || !vkw_hash_equal(&count->recipe, &use->recipe)) {
        end_recipe(count);
        count->recipe = use->recipe;
        count->totals->total++;
    }
    for (size_t i = 0; i < count->target_count; i++)
        VKW_TRY(count_on(count, &count->targets[i], use, links, err));
    return VKW_OK;
}

static enum vkw_code count_all(struct ready_count *count, const struct app_target *targets,
                               struct vkw_error *err)
{
    count->totals->total = count->totals->ready = 0;
    for (size_t i = 0; i < count->target_count; i++) {
        pack_set_refresh(targets[i].set);
        count->targets[i] =
            (struct target_count){&targets[i], VKW_MAP(struct vkw_hash, struct profile_facts),
                                  rejections_exist(targets[i].set)};
    }
    enum vkw_code code =
        store_each_current_use(count->store, pack_set_app(targets->set), count_use, count, err);
    end_recipe(count);
    for (size_t i = 0; i < count->target_count; i++)
        vkw_map_finish(&count->targets[i].profiles);
    return code;
}

enum vkw_code count_ready(struct store *store, struct pack_set *set, struct task *task,
                          store_use_visit *lacking, void *context, struct totals *totals,
                          struct vkw_error *err)
{
    return count_all(&(struct ready_count){store, NULL, task, lacking, context, totals, 1},
                     &(struct app_target){.set = set, .serving = set}, err);
}

enum vkw_code count_ready_on(struct pool *pool, const struct app_target *targets, size_t count,
                             struct task *task, store_use_visit *lacking, void *context,
                             struct totals *totals, struct vkw_error *err)
{
    VKW_TRY(count_all(
        &(struct ready_count){pool_store(pool), pool, task, lacking, context, totals, count},
        targets, err));
    /* Staged blobs were counted, and a game sees only packs. Whoever staged them hears of a
     * failure. */
    struct vkw_error ignored;
    for (size_t i = 0; i < count; i++) {
        pack_set_flush(targets[i].set, &ignored);
        pack_set_flush(targets[i].serving, &ignored);
    }
    return VKW_OK;
}
