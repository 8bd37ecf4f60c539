/* `vkwarm sync`, `prefetch` and `apps --fleet`, over every fleet in turn. One that fails keeps no
 * other from its turn. */
#include <time.h>

#include "daemon/jobs/prime_targets.h"
#include "daemon/sync/state.h"

/* A command's part in one fleet. */
struct fleet_turn {
    struct membership *membership;
    uint64_t module_bytes; /* at its start */
    struct fleet_session session;
    struct vkw_error error;
    bool offered; /* the fleet has the app */
};

struct sync_command {
    struct vkw_arena arena;
    struct fleet_turn *turns;
    size_t count;
};

static enum vkw_code command_begin(struct sync_command *command, struct sync *sync,
                                   struct vkw_error *err)
{
    command->turns = VKW_ARENA_NEW(&command->arena, struct fleet_turn, SYNC_FLEETS_MAX);
    if (!command->turns)
        return vkw_fail_memory(err);
    EACH_SLOT (membership, sync) {
        if (!membership->role)
            continue;
        command->turns[command->count++] =
            (struct fleet_turn){membership, membership->module_bytes};
        membership_hold(membership);
    }
    return command->count ? VKW_OK : vkw_fail(err, VKW_NOT_FOUND, NO_FLEET);
}

#define EACH_TURN(name, command)                                                                   \
    for (struct fleet_turn * (name) = (command)->turns;                                            \
         (name) < (command)->turns + (command)->count; (name)++)

static void sync_command_finish(struct sync_command *command)
{
    for (size_t i = 0; i < command->count; i++) {
        fleet_session_finish(&command->turns[i].session);
        membership_release(command->turns[i].membership);
    }
    vkw_arena_finish(&command->arena);
}

static void end_turn(const struct sync_command *command, struct fleet_turn *turn,
                     enum vkw_code code)
{
    turn->error.code = code;
    if (command->count > 1 && turn->session.invite.url)
        vkw_wrap(&turn->error, code, "%s", turn->session.invite.url);
}

static void add_note(struct totals *totals, const char *text)
{
    if (text[0])
        vkw_text_copy(totals->note, sizeof totals->note,
                      vkw_path("%s%s%s", text, totals->note[0] ? "; " : "", totals->note).text);
}

static void count_up(const struct sync_command *command, struct totals *totals)
{
    EACH_TURN (turn, command) {
        totals->bytes_sent += turn->session.transfer.sent;
        totals->bytes_received +=
            turn->session.transfer.received + turn->membership->module_bytes - turn->module_bytes;
        add_note(totals, turn->session.warning.text);
    }
}

enum vkw_code sync_now(struct sync *sync, struct task *task, struct totals *totals,
                       struct vkw_error *err)
{
    VKW_AUTO(sync_command) command = {0};
    VKW_TRY(command_begin(&command, sync, err));
    EACH_TURN (turn, &command)
        end_turn(&command, turn,
                 session_sync(&turn->session, turn->membership, task, totals, &turn->error));
    count_up(&command, totals);
    EACH_TURN (turn, &command)
        if (turn->error.code)
            return vkw_fail(err, turn->error.code, "%s", turn->error.message);
    return VKW_OK;
}

static bool has_builders_blobs(struct pack_set *set)
{
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    for (size_t i = 0; i < view.count; i++)
        if (!vkw_hash_equal(&view.packs[i].signer, &(struct vkw_hash){{0}}))
            return true;
    return false;
}

static void explain_shortfall(const struct fleet_session *session,
                              const struct app_targets *targets, struct totals *totals)
{
    if (totals->ready + totals->unsupported + totals->failed >= totals->total)
        return;
    for (const struct app_target *item = targets->items; item < targets->items + targets->count;
         item++) {
        const struct vkw_target *target = &item->device.target;
        if (has_builders_blobs(item->set))
            continue;
        add_note(totals,
                 vkw_path("no blobs came: no builder serves target %.12s (%.80s, %.80s, %.16s)",
                          vkw_hash_hex(&target->name).text,
                          vkw_text_printable(target->device_name).text,
                          vkw_text_printable(target->driver_info).text,
                          vkw_text_printable(target->architecture).text)
                     .text);
        return;
    }
    char date[32] = "";
    struct tm parts;
    time_t changed = (time_t)(session->head->position / 1000);
    if (gmtime_r(&changed, &parts))
        strftime(date, sizeof date, "%Y-%m-%d %H:%M UTC", &parts);
    add_note(
        totals,
        vkw_path("no builder had published the rest for this target when the %s last changed (%s)",
                 session->mirror.text[0] ? "mirror" : "fleet", date)
            .text);
}

/* Fails unless a fleet gave the app, or all that could have it say that they have not. */
static enum vkw_code download_from_all(struct sync_command *command, struct app *app,
                                       const struct target_choice *choice, struct task *task,
                                       struct vkw_error *err)
{
    const struct vkw_error *failure = NULL, *refusal = NULL;
    bool given = false, answered = false;
    EACH_TURN (turn, command) {
        struct fleet_session *session = &turn->session;
        enum vkw_code code = session_resume(session, turn->membership, task, &turn->error);
        bool covered = code != VKW_OK || vkw_invite_covers(&session->invite, app->name);
        if (code == VKW_OK)
            code = run_prefetch(session, app, choice, &turn->error);
        if (code == VKW_OK || is_about_fleet(code))
            session_conclude(session, code, &turn->error);
        turn->offered = session->head && vkw_head_find(session->head, &app->id);
        end_turn(command, turn, code);
        given |= code == VKW_OK && turn->offered;
        answered |= code == VKW_OK;
        if (!covered || (code == VKW_NOT_FOUND && !turn->offered))
            refusal = &turn->error;
        else if (code != VKW_OK && !failure)
            failure = &turn->error;
        VKW_TRY(task_check(task, err));
    }
    if (failure && given)
        session_warn(&command->turns->session, "%s", failure->message);
    if (!failure && !answered)
        failure = refusal;
    return failure && !given ? vkw_fail(err, failure->code, "%s", failure->message) : VKW_OK;
}

static void explain(const struct sync_command *command, const struct app_targets *targets,
                    struct totals *totals)
{
    const struct app *app = pack_set_app(targets->items->set);
    EACH_TURN (turn, command) {
        if (turn->offered) {
            explain_shortfall(&turn->session, targets, totals);
            return;
        }
    }
    const char *source = command->turns->session.mirror.text[0] ? "the mirror" : "the fleet";
    add_note(totals, vkw_path("%s has nothing for %s yet",
                              command->count > 1 ? "each fleet" : source, app->name)
                         .text);
}

enum vkw_code sync_prefetch(struct sync *sync, struct app *app, const struct target_choice *choice,
                            struct task *task, struct totals *totals, struct vkw_error *err)
{
    struct store *store = sync->setup.store;
    VKW_AUTO(sync_command) command = {0};
    VKW_TRY(command_begin(&command, sync, err));
    bool subscribed = app->subscribed;
    uint64_t mark = pack_set_mark();
    enum vkw_code code = download_from_all(&command, app, choice, task, err);
    struct app_targets targets;
    if (code == VKW_OK)
        code = app_targets_find(sync->setup.pool, app, choice, &targets, err);
    if (code == VKW_OK)
        code = prime_targets(sync->setup.pool, &targets, mark, task, totals, err);
    if (code == VKW_OK)
        explain(&command, &targets, totals);
    if (code == VKW_OK)
        code = fail_out_of_reach(sync->setup.pool, &targets, task, totals, err);
    for (size_t i = 0; code == VKW_OK && i < targets.count; i++)
        code = sync_set_primed(store, app, &targets.items[i].device.target.name, PRIMED_FULLY, err);
    /* Whoever cancels does not want the background to carry on in their place. */
    if (code == VKW_CANCELLED && !subscribed && app->listed && !sync->stopping) {
        app->subscribed = false;
        store_save_app(store, app, VKW_SURVIVE_POWER_LOSS, NULL);
    }
    count_up(&command, totals);
    store_ask_to_settle(store);
    return code;
}

static enum vkw_code list_offers(struct fleet_session *session, const struct app *only,
                                 const struct vkw_target *target, fleet_offer_visit *visit,
                                 void *context, struct vkw_error *err)
{
    VKW_TRY(head_refresh(session, err));
    VKW_AUTO(remote_app) remote = {0};
    struct vkw_error first = {VKW_OK};
    for (size_t i = 0; i < session->head->n_apps; i++) {
        if (only && !vkw_field_is(session->head->apps[i]->app, &only->id))
            continue;
        enum vkw_code code =
            remote_app_open(&remote, session, VKW_HASH_AT(session->head->apps[i]->app), err);
        if (code == VKW_UNAVAILABLE || code == VKW_TIMEOUT || code == VKW_CANCELLED)
            return code;
        /* An invite may not cover it, and a mirror may hold only some. */
        if (code != VKW_OK && code != VKW_DENIED && code != VKW_NOT_FOUND && !first.code)
            first = *err;
        if (code != VKW_OK || !vkw_invite_covers(&session->invite, remote.manifest->name))
            continue;
        const Vkw__Manifest__TargetBlobs *blobs = vkw_manifest_target_blobs(
            remote.manifest, vkw_manifest_list_name(remote.manifest, target));
        struct fleet_offer offer = {
            .url = session->invite.url,
            .name = remote.manifest->name,
            .total = remote.manifest->use_count,
            .ready = blobs && blobs->coverage ? blobs->coverage->ready : 0,
            .title = remote.manifest->title,
        };
        VKW_TRY(visit(context, &offer, err));
    }
    return first.code ? vkw_fail(err, first.code, "%s", first.message) : VKW_OK;
}

enum vkw_code sync_each_offer(struct sync *sync, const struct app *only,
                              const struct vkw_target *target, struct task *task,
                              fleet_offer_visit *visit, void *context, struct vkw_error *err)
{
    bool joined = false;
    EACH_SLOT (membership, sync) {
        if (!membership->role)
            continue;
        joined = true;
        VKW_AUTO(fleet_session) session = {0};
        struct vkw_error problem;
        VKW_TRY(session_resume(&session, membership, task, err));
        if (list_offers(&session, only, target, visit, context, &problem) != VKW_OK)
            VKW_TRY(
                visit(context, &(struct fleet_offer){session.invite.url, problem.message}, err));
        VKW_TRY(task_check(task, err));
    }
    return joined ? VKW_OK : vkw_fail(err, VKW_NOT_FOUND, NO_FLEET);
}
