/* The long commands, which other parts of the daemon carry out. */
#include "daemon/jobs/prime_targets.h"
#include "daemon/requests/here.h"
#include "daemon/sync/sync.h"

enum vkw_code handle_prime(struct call *call, struct vkw_error *err)
{
    struct pool *pool = call->daemon->pool;
    struct app *app;
    struct app_targets targets;
    struct totals totals = {0};
    VKW_TRY(call_known_app(call, &app, err));
    VKW_TRY(call_check_enabled(app, err));
    app_touch(app);
    call->task.background = call->request->prime->background;
    if (call->request->here == VKW__HERE__ALWAYS)
        return here_prime(call, app, err);
    if (call->request->here == VKW__HERE__IF_NEEDED)
        return here_prime_if_needed(call, app, err);
    VKW_TRY(call_app_targets(call, app, &targets, err));
    VKW_TRY(prime_targets(pool, &targets, UINT64_MAX, &call->task, &totals, err));
    VKW_TRY(fail_out_of_reach(pool, &targets, &call->task, &totals, err));
    store_save_app(call->daemon->store, app, VKW_SURVIVE_KILL, NULL);
    return call_reply_totals(call, &totals, err);
}

enum vkw_code handle_verify(struct call *call, struct vkw_error *err)
{
    struct app *app;
    struct app_targets targets;
    struct totals totals = {0};
    VKW_TRY(call_known_app(call, &app, err));
    if (call->request->here == VKW__HERE__ALWAYS)
        return here_verify(call, app, NULL, err);
    VKW_TRY(call_app_targets(call, app, &targets, err));
    bool needs_caller = false;
    if (call->request->here == VKW__HERE__IF_NEEDED)
        VKW_TRY(here_is_needed_to_verify(call, &targets, &needs_caller, err));
    if (needs_caller)
        return here_verify(call, app, &targets, err);
    VKW_TRY(verify_targets(call->daemon->pool, targets.items, targets.count, &call->task, &totals,
                           err));
    return call_reply_totals(call, &totals, err);
}

enum vkw_code handle_sync(struct call *call, struct vkw_error *err)
{
    struct totals totals = {0};
    VKW_TRY(sync_now(call->daemon->sync, &call->task, &totals, err));
    return call_reply_totals(call, &totals, err);
}

enum vkw_code handle_prefetch(struct call *call, struct vkw_error *err)
{
    struct app *app;
    struct target_choice choice;
    struct totals totals = {0};
    VKW_TRY(call_any_app(call, &app, err));
    VKW_TRY(call_check_enabled(app, err));
    VKW_TRY(call_target_choice(call, app, &choice, err));
    app_touch(app);
    VKW_TRY(sync_prefetch(call->daemon->sync, app, &choice, &call->task, &totals, err));
    return call_reply_totals(call, &totals, err);
}
