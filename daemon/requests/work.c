/* The long commands, which other parts of the daemon carry out. */
#include "daemon/server/call.h"
#include "daemon/sync/sync.h"

enum vkw_code handle_prime(struct call *call, struct vkw_error *err)
{
    struct app *app;
    struct probed_device device;
    struct totals totals = {0};
    VKW_TRY(call_known_app(call, &app, err));
    VKW_TRY(call_check_enabled(app, err));
    VKW_TRY(call_device(call, &device, err));
    app_touch(app);
    call->task.background = call->request->prime->background;
    VKW_TRY(prime_app(call->daemon->pool, app, &device, &call->task, &totals, err));
    store_save_app(call->daemon->store, app, VKW_SURVIVE_KILL, NULL);
    return call_reply_totals(call, &totals, err);
}

enum vkw_code handle_verify(struct call *call, struct vkw_error *err)
{
    struct app *app;
    struct probed_device device;
    struct totals totals = {0};
    VKW_TRY(call_known_app(call, &app, err));
    VKW_TRY(call_device(call, &device, err));
    VKW_TRY(verify_app(call->daemon->pool, app, &device, &call->task, &totals, err));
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
    struct probed_device device;
    struct totals totals = {0};
    VKW_TRY(call_any_app(call, &app, err));
    VKW_TRY(call_check_enabled(app, err));
    VKW_TRY(call_device(call, &device, err));
    app_touch(app);
    VKW_TRY(sync_prefetch(call->daemon->sync, app, &device, &call->task, &totals, err));
    return call_reply_totals(call, &totals, err);
}
