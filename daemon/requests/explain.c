/* The misses of an app's last run, and what sets each apart from what was ready. */
#include "daemon/jobs/nearest.h"
#include "daemon/server/call.h"
#include "daemon/store/misses.h"

#define DIFFERENCES_MAX 8
#define PAGE_MAX 256

enum vkw_code handle_run(struct call *call, struct vkw_error *err)
{
    const Vkw__Run *run = call->request->run;
    struct app *app;
    VKW_TRY(call_check_batch(run->n_misses, err));
    VKW_TRY(call_known_app(call, &app, err));
    VKW_TRY(call_check_enabled(app, err));
    VKW_TRY(store_add_misses(call->daemon->store, app, run, &call->client->profile, err));
    return call_reply_done(call, "", err);
}

static void add_differences(struct call *call, const struct nearest *nearest, Vkw__Miss *miss)
{
    struct vkw_difference differences[DIFFERENCES_MAX];
    miss->nearest = vkw_binary_copy(&call->arena, &nearest->name, sizeof nearest->name);
    miss->shares_shader = nearest->shares_shader;
    miss->difference_count = vkw_field_list_compare(&nearest->own_fields, &nearest->fields,
                                                    differences, VKW_COUNT(differences));
    for (size_t i = 0; i < VKW_MIN(miss->difference_count, VKW_COUNT(differences)); i++) {
        Vkw__Difference *item = vkw_message_create(&vkw__difference__descriptor, &call->arena);
        if (!item)
            return;
        item->field = call_text(call, differences[i].path);
        item->value = call_text(call, differences[i].left ? differences[i].left : "");
        item->nearest = call_text(call, differences[i].right ? differences[i].right : "");
        VKW_PUSH(&call->arena, miss, differences, item);
    }
}

static void explain(struct call *call, struct nearest_search *search, Vkw__Miss *miss)
{
    struct vkw_pipeline_key use;
    struct compile_status status;
    struct vkw_error problem;
    if (!vkw_hash_from(&use.recipe, VKW_FIELD(miss->recipe)) ||
        !vkw_hash_from(&use.profile, VKW_FIELD(miss->profile)))
        return;
    const struct pack_set *base = pack_set_base(search->set);
    const struct vkw_hash *target = pack_set_target(base ? base : search->set);
    if (store_find_compile_status(search->store, target, &use.recipe, &status))
        miss->reason = call_text(call, status.reason);
    VKW_AUTO(nearest) nearest = {0};
    enum vkw_code code = VKW_OK;
    if (miss->cause == VKW__COUNTER__NEVER_SEEN)
        code = nearest_recipe(search, &use, &nearest, &problem);
    else if (miss->cause == VKW__COUNTER__OTHER_PROFILE)
        code = nearest_profile(search, &use, &nearest, &problem);
    if (code)
        miss->reason = call_text(call, problem.message);
    else if (nearest.found)
        add_differences(call, &nearest, miss);
}

enum vkw_code handle_explain(struct call *call, struct vkw_error *err)
{
    const Vkw__Explain *request = call->request->explain;
    struct store *store = call->daemon->store;
    struct app *app;
    struct app_targets targets;
    VKW_AUTO(vkw_arena) arena = {0};
    Vkw__Run run;
    VKW_TRY(call_known_app(call, &app, err));
    VKW_TRY(store_last_run(store, app, &arena, &run, err));
    VKW_TRY(call_app_targets(call, app, &targets, err));
    Vkw__Run *reply = call_reply(call, VKW__REPLY__BODY_RUN);
    if (!reply)
        return vkw_fail_memory(err);
    reply->began_us = run.began_us;
    reply->count = reply->left_out = run.left_out;
    reply->distinct = run.n_misses;

    VKW_AUTO(nearest_search) search = {store, targets.items->serving, VKW_SET(struct vkw_hash)};
    for (size_t i = 0; i < run.n_misses; i++) {
        const Vkw__Miss *miss = run.misses[i];
        reply->count += miss->count;
        reply->cost_us += miss->cost_us;
        if (miss->recipe.len == VKW_HASH_SIZE &&
            !vkw_map_put(&search.missed, miss->recipe.data, NULL))
            return vkw_fail_memory(err);
    }
    for (size_t i = request->first;
         i < run.n_misses && reply->n_misses < VKW_MIN(request->count, PAGE_MAX); i++) {
        VKW_TRY(task_check(&call->task, err));
        VKW_AUTO(vkw_buffer) bytes = {0};
        vkw_message_pack(run.misses[i], &bytes);
        Vkw__Miss *miss = vkw_message_unpack(&vkw__miss__descriptor, VKW_VIEW(bytes), &call->arena);
        if (!miss)
            return vkw_fail_memory(err);
        explain(call, &search, miss);
        VKW_PUSH(&call->arena, reply, misses, miss);
    }
    return call->arena.failed ? vkw_fail_memory(err) : VKW_OK;
}
