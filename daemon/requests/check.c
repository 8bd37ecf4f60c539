/* Scrubs the store. */
#include "daemon/maintenance/repair.h"
#include "daemon/server/call.h"

static enum vkw_code check_packs(struct app *app, struct scrub *scrub,
                                 struct pack_set_health *health, struct vkw_error *err)
{
    uint64_t before = health->damaged;
    for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set)) {
        VKW_TRY(task_progress(scrub->task, "check", scrub->objects + health->blobs, 0, err));
        VKW_TRY(pack_set_scrub(set, scrub->repair, health, err));
    }
    uint64_t damaged = health->damaged - before;
    if (damaged)
        scrub_note(
            scrub, damaged,
            "%s: damage in %ju places of its packs; those blobs are fetched or compiled again",
            app->name, (uintmax_t)damaged);
    return VKW_OK;
}

enum vkw_code handle_check(struct call *call, struct vkw_error *err)
{
    Vkw__Checked *reply = call_reply(call, VKW__REPLY__BODY_CHECKED);
    struct scrub *scrub = VKW_ARENA_NEW(&call->arena, struct scrub, 1);
    if (!reply || !scrub)
        return vkw_fail_memory(err);
    scrub->repair = call->request->check->repair;
    scrub->task = &call->task;
    VKW_TRY(repair_database(call->daemon->store, call->daemon->sync, scrub, err));
    struct pack_set_health health = {0};
    for (struct app *app = store_apps(call->daemon->store); app; app = app->next)
        VKW_TRY(check_packs(app, scrub, &health, err));
    reply->packs = health.packs;
    reply->blobs = health.blobs;
    reply->objects = scrub->objects;
    reply->damaged = scrub->damaged;
    reply->repaired = scrub->repair ? scrub->damaged : 0;
    for (size_t i = 0; i < scrub->problem_count; i++)
        VKW_PUSH(&call->arena, reply, problems, scrub->problems[i].message);
    return VKW_OK;
}
