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

static void add_target(const struct vkw_target *target, struct vkw_arena *arena,
                       Vkw__Report *report, struct reported *digest)
{
    struct vkw_target known;
    for (size_t i = 0; i < report->n_targets && !arena->failed; i++)
        if (vkw_target_parse(report->targets[i], &known, NULL) == VKW_OK &&
            vkw_hash_equal(&known.name, &target->name))
            return;
    target = vkw_arena_copy(arena, target, sizeof *target);
    if (!target || report->n_targets == VKW_REPORT_TARGETS_MAX)
        return;
    Vkw__Target message = vkw_target_message(target);
    VKW_PUSH(arena, report, targets, vkw_arena_copy(arena, &message, sizeof message));
    digest->wishes += vkw_load64(&target->name);
}

/* So that the fleet keeps their blobs, and its operator sees which have no builder. A builder names
 * only what it can build. */
static void add_app_targets(struct fleet_session *session, struct app *app, struct vkw_arena *arena,
                            Vkw__Report *report, struct reported *digest)
{
    const struct target_choice choice = {.for_builder = report->builder};
    struct app_targets targets;
    if (app_targets_find(session->sync->setup.pool, app, &choice, &targets, NULL))
        return;
    for (size_t i = 0; i < targets.count; i++)
        if (targets.items[i].device.caches)
            add_target(&targets.items[i].device.target, arena, report, digest);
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
    for (size_t i = 0; i < devices->count; i++)
        add_target(&devices->devices[i].target, arena, report, digest);
    for (struct app *app = store_apps(session->store); app; app = app->next) {
        if (!app->listed || !vkw_head_find(session->head, &app->id) ||
            !sharing_is_chosen(session, app))
            continue;
        if (report->builder || app_is_followed(app))
            add_app_targets(session, app, arena, report, digest);
        if (!app_is_followed(app) || report->n_apps == VKW_REPORT_APPS_MAX)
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
