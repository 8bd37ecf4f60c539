/* The operator's switches. */
#include <signal.h>
#include <unistd.h>

#include "daemon/jobs/proof.h"
#include "daemon/maintenance/budget.h"
#include "daemon/maintenance/maintenance.h"
#include "daemon/server/call.h"
#include "daemon/store/private_target.h"
#include "daemon/store/rejections.h"

#define CRASHERS_MAX 4096

static enum vkw_code purge(struct call *call, struct app *app, struct vkw_error *err)
{
    struct store *store = call->daemon->store;
    if (!call->request->manage->force && app->pinned)
        return vkw_fail(err, VKW_CONFLICT, "\"%s\" is pinned; unpin it, or use --force", app->name);
    if (call->request->manage->force || !store_has_unshared(store, app)) {
        VKW_TRY(store_purge_app(store, app, err));
        return call_reply_done(call, "", err);
    }
    for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set))
        VKW_TRY(pack_set_drop(set, NULL, err));
    app->subscribed = false;
    VKW_TRY(store_save_app(store, app, VKW_SURVIVE_POWER_LOSS, err));
    return call_reply_done(
        call,
        "its blobs are gone, and its recipes are kept as they exist only on this "
        "machine; --force removes them too",
        err);
}

static enum vkw_code zero_stats(struct call *call, struct vkw_error *err)
{
    struct app *only = NULL;
    if (*call_app_name(call))
        VKW_TRY(call_known_app(call, &only, err));
    for (struct app *app = store_apps(call->daemon->store); app; app = app->next) {
        if (!app->listed || (only && app != only))
            continue;
        for (size_t i = 0; i < VKW_COUNTER_COUNT; i++)
            app->zeroed[i] = app->counters[i];
        VKW_TRY(store_save_app(call->daemon->store, app, VKW_SURVIVE_KILL, err));
    }
    return call_reply_done(call, "", err);
}

enum vkw_code handle_manage(struct call *call, struct vkw_error *err)
{
    Vkw__Manage__Action action = call->request->manage->action;
    struct app *app;
    switch (action) {
    case VKW__MANAGE__ACTION__PAUSE:
    case VKW__MANAGE__ACTION__RESUME:
        pool_set_paused(call->daemon->pool, action == VKW__MANAGE__ACTION__PAUSE);
        maintenance_notice_store(call->daemon->maintenance); /* for the service's status line */
        if (store_set_paused(call->daemon->store, action == VKW__MANAGE__ACTION__PAUSE, err))
            return call_reply_done(
                call, "this lasts only until the daemon restarts, as it cannot be saved", err);
        return call_reply_done(call, "", err);
    case VKW__MANAGE__ACTION__ZERO_STATS:
        return zero_stats(call, err);
    case VKW__MANAGE__ACTION__RELOAD:
        kill(getpid(), SIGHUP);
        return call_reply_done(call, "", err);
    case VKW__MANAGE__ACTION__PURGE:
        VKW_TRY(call_known_app(call, &app, err));
        return purge(call, app, err);
    case VKW__MANAGE__ACTION__PIN:
    case VKW__MANAGE__ACTION__UNPIN:
        VKW_TRY(call_known_app(call, &app, err));
        app->pinned = action == VKW__MANAGE__ACTION__PIN;
        break;
    case VKW__MANAGE__ACTION__DISABLE:
        /* Also before its first run. */
        VKW_TRY(call_any_app(call, &app, err));
        app->disabled = true;
        break;
    case VKW__MANAGE__ACTION__ENABLE:
        VKW_TRY(call_known_app(call, &app, err));
        app->disabled = false;
        break;
    default:
        return vkw_fail(err, VKW_UNSUPPORTED, "this daemon does not know action %d", action);
    }
    VKW_TRY(store_save_app(call->daemon->store, app, VKW_SURVIVE_POWER_LOSS, err));
    return call_reply_done(call, "", err);
}

struct quarantine_listing {
    struct call *call;
    struct app *app;
    const struct vkw_hash *target;
    struct vkw_hash last_recipe;
    Vkw__Quarantined *reply;
};

static enum vkw_code list_if_failed(void *context, const struct vkw_pipeline_key *use, bool links,
                                    struct vkw_error *err)
{
    (void)links;
    struct quarantine_listing *listing = context;
    struct call *call = listing->call;
    struct compile_status compile_status;
    if (vkw_hash_equal(&listing->last_recipe, &use->recipe) ||
        !store_find_compile_status(call->daemon->store, listing->target, &use->recipe,
                                   &compile_status) ||
        compile_status.outcome != VKW__OUTCOME__FAILED)
        return task_check(&call->task, err);
    listing->last_recipe = use->recipe;
    if (call->request->quarantine->clear)
        VKW_TRY(store_set_compile_status(call->daemon->store, listing->target, &use->recipe, NULL,
                                         err));
    if (listing->reply->n_crashers == CRASHERS_MAX)
        return VKW_OK;
    Vkw__Crasher *crasher = vkw_message_create(&vkw__crasher__descriptor, &call->arena);
    if (!crasher)
        return vkw_fail_memory(err);
    crasher->app = listing->app->name;
    crasher->recipe = vkw_binary_copy(&call->arena, &use->recipe, VKW_HASH_SIZE);
    crasher->reason = call_text(call, compile_status.reason);
    VKW_PUSH(&call->arena, listing->reply, crashers, crasher);
    return VKW_OK;
}

static enum vkw_code list_quarantine(struct call *call, struct app *app,
                                     const struct vkw_hash *target, Vkw__Quarantined *reply,
                                     struct vkw_error *err)
{
    struct store *store = call->daemon->store;
    struct quarantine_listing listing = {call, app, target, .reply = reply};
    VKW_TRY(store_each_use(store, listing.app, list_if_failed, &listing, err));
    if (!call->request->quarantine->clear)
        return VKW_OK;
    return proof_forget_app(store, app, target, err);
}

/* That of the caller's own workers, also on a target that the app has yet to run on. */
static enum vkw_code list_private_quarantine(struct call *call, struct app *app,
                                             Vkw__Quarantined *reply, struct vkw_error *err)
{
    const struct peer *peer = &call->client->peer;
    for (struct pack_set *set = app->pack_sets; set && peer->has_owner; set = pack_set_next(set)) {
        if (private_target_is(pack_set_target(set)))
            continue;
        struct vkw_hash name = private_target_name(pack_set_target(set), &peer->owner, app);
        VKW_TRY(list_quarantine(call, app, &name, reply, err));
    }
    return VKW_OK;
}

enum vkw_code handle_quarantine(struct call *call, struct vkw_error *err)
{
    if (call->request->quarantine->clear)
        VKW_TRY(call_check_admin(call, "clear the quarantine", err));
    struct app *only = NULL;
    if (*call_app_name(call))
        VKW_TRY(call_known_app(call, &only, err));
    Vkw__Quarantined *reply = call_reply(call, VKW__REPLY__BODY_QUARANTINED);
    if (!reply)
        return vkw_fail_memory(err);
    for (struct app *app = store_apps(call->daemon->store); app; app = app->next) {
        struct app_targets targets;
        if (!app->listed || (only && app != only))
            continue;
        VKW_TRY(call_app_targets(call, app, &targets, err));
        for (size_t i = 0; i < targets.count; i++) {
            struct pack_set *set = targets.items[i].set;
            VKW_TRY(list_quarantine(call, app, pack_set_target(set), reply, err));
            if (call->request->quarantine->clear)
                VKW_TRY(rejections_forget(set, err));
        }
        VKW_TRY(list_private_quarantine(call, app, reply, err));
    }
    return VKW_OK;
}
