/* Scrubs the store. */
#include "daemon/server/call.h"

enum vkw_code handle_check(struct call *call, struct vkw_error *err)
{
    Vkw__Checked *reply = call_reply(call, VKW__REPLY__BODY_CHECKED);
    if (!reply)
        return vkw_fail_memory(err);
    bool repair = call->request->check->repair;
    struct shelf_health health = {0};
    for (struct app *app = store_apps(call->daemon->store); app; app = app->next) {
        for (struct shelf *shelf = app->shelves; shelf; shelf = shelf_next(shelf)) {
            VKW_TRY(task_progress(&call->task, "check", health.blobs, 0, err));
            VKW_TRY(shelf_scrub(shelf, repair, &health, err));
        }
    }
    reply->packs = health.packs;
    reply->blobs = health.blobs;
    reply->damaged = health.damaged;
    reply->repaired = repair ? health.damaged : 0;
    return VKW_OK;
}
