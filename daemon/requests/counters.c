/* What programs report of their hits and misses. */
#include "daemon/server/call.h"

enum vkw_code handle_report(struct call *call, struct vkw_error *err)
{
    const Vkw__Counters *report = call->request->report;
    /* Clients ask whether the daemon is alive with an empty one. */
    if (!report->n_values)
        return call_reply_done(call, "", err);
    if (call->runs_on == EXEC_CONTEXT_LOOP)
        return call_escalate(call, EXEC_CONTEXT_POOL);
    struct app *app;
    VKW_TRY(call_any_app(call, &app, err));
    app_touch(app);
    for (size_t i = 0; i < VKW_MIN(report->n_values, VKW_COUNTER_COUNT); i++) {
        /* Damage is counted when the daemon has seen it for itself. */
        if (i != VKW__COUNTER__DAMAGED)
            app->counters[i] += report->values[i];
        else if (report->values[i])
            for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set))
                pack_set_suspect(set);
    }
    /* A program counts such a miss itself only if it could not hand over the recipe. */
    if (report->n_values > VKW__COUNTER__NEVER_SEEN)
        app->counters[VKW__COUNTER__NOT_RECORDED] += report->values[VKW__COUNTER__NEVER_SEEN];
    VKW_TRY(store_save_app(call->daemon->store, app, VKW_SURVIVE_KILL, err));
    return call_reply_done(call, "", err);
}

enum vkw_code handle_stats(struct call *call, struct vkw_error *err)
{
    struct app *only = NULL;
    if (*call_app_name(call))
        VKW_TRY(call_known_app(call, &only, err));
    Vkw__Counters *reply = call_reply(call, VKW__REPLY__BODY_COUNTERS);
    for (size_t i = 0; reply && i < VKW_COUNTER_COUNT; i++) {
        uint64_t sum = 0;
        for (struct app *app = store_apps(call->daemon->store); app; app = app->next) {
            uint64_t zeroed = app->zeroed[i], count = app->counters[i];
            sum += !only || app == only ? count - VKW_MIN(zeroed, count) : 0;
        }
        VKW_PUSH(&call->arena, reply, values, sum);
    }
    return VKW_OK;
}
