/* Joining and leaving fleets, and asking what they have. */
#include <stdlib.h>

#include "daemon/server/call.h"
#include "daemon/sync/sync.h"

static struct join_request join_request_of(const Vkw__Join *join)
{
    return (struct join_request){VKW_FIELD(join->invite), join->mirror, join->add, join->apps,
                                 join->n_apps};
}

enum vkw_code handle_join(struct call *call, struct vkw_error *err)
{
    struct join_request request = join_request_of(call->request->join);
    struct vkw_text report = {{0}};
    VKW_TRY(sync_join(call->daemon->sync, &request, &call->task, &report, err));
    return call_reply_done(call, report.text, err);
}

struct recipe_count {
    struct vkw_hash last;
    uint64_t count;
};

static enum vkw_code count_recipe(void *context, const struct vkw_pipeline_key *use, bool links,
                                  struct vkw_error *err)
{
    (void)links, (void)err;
    struct recipe_count *recipes = context;
    recipes->count += !vkw_hash_equal(&recipes->last, &use->recipe);
    recipes->last = use->recipe;
    return VKW_OK;
}

static enum vkw_code plan_app(void *context, struct app *app, enum sharing_decision decision,
                              struct vkw_error *err)
{
    static const char *const reasons[] = {
        [SHARING_SENT] = "",
        [SHARING_NOT_INVITED] = "the invite does not cover it",
        [SHARING_NOT_CHOSEN] = "it is not named with --app",
        [SHARING_DISABLED] = "it is disabled",
        [SHARING_OTHER_FLEET] = "it came from another fleet; --app would send it",
    };
    struct call *call = context;
    struct recipe_count recipes = {0};
    VKW_TRY(store_each_use(call->daemon->store, app, count_recipe, &recipes, err));
    Vkw__JoinPlan__App *item = vkw_message_create(&vkw__join_plan__app__descriptor, &call->arena);
    if (!item)
        return vkw_fail_memory(err);
    item->name = app->name;
    item->pipelines = recipes.count;
    item->kept = (char *)reasons[decision];
    VKW_PUSH(&call->arena, call->reply.join_plan, apps, item);
    return task_check(&call->task, err);
}

static int planned_by_name(const void *a, const void *b)
{
    return strcmp((*(Vkw__JoinPlan__App *const *)a)->name, (*(Vkw__JoinPlan__App *const *)b)->name);
}

enum vkw_code handle_plan_join(struct call *call, struct vkw_error *err)
{
    struct join_request request = join_request_of(call->request->plan_join);
    struct join_plan plan = {.visit = plan_app, .context = call};
    Vkw__JoinPlan *reply = call_reply(call, VKW__REPLY__BODY_JOIN_PLAN);
    if (!reply)
        return vkw_fail_memory(err);
    VKW_TRY(sync_plan_join(call->daemon->sync, &request, &call->task, &plan, err));
    reply->url = call_text(call, plan.url.text);
    reply->reports = plan.reports;
    reply->sends = plan.sends;
    if (reply->n_apps)
        qsort(reply->apps, reply->n_apps, sizeof(Vkw__JoinPlan__App *), planned_by_name);
    return VKW_OK;
}

enum vkw_code handle_leave(struct call *call, struct vkw_error *err)
{
    struct vkw_text report = {{0}};
    VKW_TRY(sync_leave(call->daemon->sync, call->request->leave->fleet, &call->task, &report, err));
    return call_reply_done(call, report.text, err);
}

enum vkw_code handle_fetch(struct call *call, struct vkw_error *err)
{
    struct sync *sync = call->daemon->sync;
    struct sync_status status;
    struct app *app;
    struct vkw_target target;
    struct pack_set *set;
    /* Finding the default target may start a worker, for which only a member should wait. */
    sync_status(sync, &status);
    if (!status.fleet.text[0])
        return call_reply_done(call, "", err);
    VKW_TRY(call_any_app(call, &app, err));
    VKW_TRY(call_target(call, &target, err));
    VKW_TRY(call_pack_set(call, app, &target.name, &set, err));
    app_touch(app);
    uint64_t wait_ms = VKW_MIN(call->request->fetch->wait_ms, UINT32_MAX);
    bool whole = sync_fetch_app(sync, app, &target, wait_ms, &call->task);
    return call_reply_done(call, whole ? "" : "the rest arrives while the program runs", err);
}

static enum vkw_code add_offer(void *context, const struct fleet_offer *offer,
                               struct vkw_error *err)
{
    struct call *call = context;
    Vkw__FleetApps *reply = call->reply.fleet_apps;
    if (offer->problem) {
        VKW_PUSH(&call->arena, reply, problems,
                 call_text(call, vkw_path("%s: %s", offer->url, offer->problem).text));
        return VKW_OK;
    }
    Vkw__FleetApps__App *item = vkw_message_create(&vkw__fleet_apps__app__descriptor, &call->arena);
    if (!item)
        return vkw_fail_memory(err);
    item->name = call_text(call, offer->name);
    item->title = call_text(call, offer->title);
    item->fleet = call_text(call, offer->url);
    item->total = offer->total;
    item->ready = offer->ready;
    VKW_PUSH(&call->arena, reply, apps, item);
    return call->arena.failed ? vkw_fail_memory(err) : VKW_OK;
}

static int offered_by_name(const void *a, const void *b)
{
    const Vkw__FleetApps__App *left = *(Vkw__FleetApps__App *const *)a;
    const Vkw__FleetApps__App *right = *(Vkw__FleetApps__App *const *)b;
    int order = strcmp(left->name, right->name);
    return order ? order : strcmp(left->fleet, right->fleet);
}

enum vkw_code handle_fleet_apps(struct call *call, struct vkw_error *err)
{
    /* Without a device the apps are still listed, with nothing ready. */
    struct vkw_target target = {0};
    struct app *only = NULL;
    struct app_targets targets;
    if (*call->request->app)
        VKW_TRY(call_known_app(call, &only, err));
    enum vkw_code code =
        only ? call_app_targets(call, only, &targets, err) : call_target(call, &target, err);
    VKW_TRY(code == VKW_DRIVER ? VKW_OK : code);
    if (only && code == VKW_OK)
        target = targets.items->device.target;
    Vkw__FleetApps *reply = call_reply(call, VKW__REPLY__BODY_FLEET_APPS);
    if (!reply)
        return vkw_fail_memory(err);
    VKW_TRY(sync_each_offer(call->daemon->sync, only, &target, &call->task, add_offer, call, err));
    if (reply->n_apps && !call->arena.failed)
        qsort(reply->apps, reply->n_apps, sizeof(Vkw__FleetApps__App *), offered_by_name);
    return VKW_OK;
}
