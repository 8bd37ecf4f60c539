#include <time.h>

#include "daemon/sync/sharing.h"
#include "daemon/sync/state.h"

#define HOUR 3600
#define DAY (24 * HOUR)

/* STATE_REPORT: the last one that the fleet took. */
struct reported {
    uint64_t time;
    uint64_t wishes;   /* a checksum of all but the counters */
    uint64_t counters; /* and of those */
};

static Vkw__Report__App *describe_app(struct app *app, struct vkw_arena *arena)
{
    Vkw__Report__App *item = vkw_message_create(&vkw__report__app__descriptor, arena);
    if (!item)
        return NULL;
    item->name = app->name;
    item->subscribed = app->subscribed;
    item->hits = app->counters[VKW__COUNTER__HITS];
    item->saved_us = app->counters[VKW__COUNTER__SAVED_US];
    for (int cause = VKW__COUNTER__NEVER_SEEN; cause <= VKW__COUNTER__REJECTED; cause++)
        item->misses += app->counters[cause];
    return item;
}

/* Names only apps that the fleet has, so that it learns nothing of the others. The checksums are
 * sums because the list of apps has another order after a restart. */
static void describe(struct fleet_session *session, const struct device_list *devices,
                     struct vkw_arena *arena, Vkw__Report *report, struct reported *digest)
{
    const struct vkw_invite *invite = &session->invite;
    report->builder = invite->role == VKW_ROLE_BUILDER && session->sync->setup.config->compile;
    digest->wishes = vkw_checksum(invite->token, strlen(invite->token),
                                  2 * session->head->epoch + report->builder);
    digest->counters = 0;
    for (size_t i = 0; i < devices->count; i++) {
        const struct vkw_target *target = &devices->devices[i].target;
        Vkw__Target message = vkw_target_message(target);
        VKW_PUSH(arena, report, targets, vkw_arena_copy(arena, &message, sizeof message));
        digest->wishes += vkw_load64(&target->name);
    }
    for (struct app *app = store_apps(session->store); app; app = app->next) {
        if (!app_is_followed(app) || !vkw_head_find(session->head, &app->id) ||
            !sharing_is_chosen(session, app) || report->n_apps == VKW_REPORT_APPS_MAX)
            continue;
        Vkw__Report__App *item = describe_app(app, arena);
        if (!item)
            return;
        VKW_PUSH(arena, report, apps, item);
        const uint64_t counts[] = {item->hits, item->misses, item->saved_us};
        digest->wishes += vkw_checksum(&app->id, sizeof app->id, item->subscribed);
        digest->counters += vkw_checksum(counts, sizeof counts, vkw_load64(&app->id));
    }
}

/* A reader of a mirror has no dealings with the server. */
bool report_is_sent(const struct fleet_session *session)
{
    return !session->invite.is_public &&
           !(session->mirror.text[0] && session->invite.role == VKW_ROLE_READER);
}

enum vkw_code report_send(struct fleet_session *session, const struct device_list *devices,
                          struct vkw_error *err)
{
    if (!report_is_sent(session))
        return VKW_OK;
    struct state_key key = state_key(session->membership, NULL, STATE_REPORT, NULL, 0);
    struct reported last;
    state_get(session->store, key, &last, sizeof last);
    struct reported next = {(uint64_t)time(NULL)};
    uint8_t machine[VKW_HOLDER_SIZE];
    VKW_TRY(state_machine(session->store, machine, err));
    VKW_AUTO(vkw_arena) arena = {0};
    Vkw__Report report = VKW__REPORT__INIT;
    report.machine = vkw_binary(VKW_BYTES(machine, sizeof machine));
    describe(session, devices, &arena, &report, &next);
    if (arena.failed)
        return vkw_fail_memory(err);

    uint64_t age = next.time - last.time;
    bool counted = next.counters != last.counters && (!session->task->background || age >= HOUR);
    if (next.wishes == last.wishes && !counted && age < DAY)
        return VKW_OK;
    VKW_TRY(session_post(session, NULL, "report", &report, NULL, NULL, NULL, err));
    return state_set(session->store, key, &next, sizeof next, VKW_SURVIVE_KILL, err);
}
