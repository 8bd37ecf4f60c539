/* The order of a whole sync, and of a prefetch. */
#include "daemon/sync/sharing.h"
#include "daemon/sync/state.h"

struct sync_run {
    struct fleet_session *session;
    struct device_list devices;
    struct vkw_error failure; /* the first */
    struct vkw_error error;   /* of the step at hand */
};

bool app_is_followed(const struct app *app)
{
    bool has_run = false;
    for (int i = 0; i < VKW_COUNTER_COUNT; i++)
        has_run |= i != VKW__COUNTER__DAMAGED && app->counters[i];
    return app->listed && !app->disabled && (app->subscribed || app->titled || has_run);
}

static void list_devices(struct sync *sync, struct device_list *list)
{
    device_probe_list(sync->setup.probe, list);
    size_t kept = 0;
    for (size_t i = 0; i < list->count; i++)
        if (list->devices[i].caches)
            list->devices[kept++] = list->devices[i];
    list->count = kept;
}

static void report(struct fleet_session *session, const struct device_list *devices)
{
    struct vkw_error err;
    if (report_send(session, devices, &err) != VKW_OK && !session->task->cancelled)
        session_warn(session, "cannot report to the fleet: %s", err.message);
}

/* Notes a step's failure. False if the next app would fare no better. */
static bool go_on(struct sync_run *run, enum vkw_code code)
{
    if (code != VKW_OK && (run->failure.code == VKW_OK || code == VKW_CANCELLED)) {
        run->failure = run->error;
        run->failure.code = code;
    }
    return code != VKW_CANCELLED && code != VKW_UNAVAILABLE && code != VKW_TIMEOUT &&
           code != VKW_DENIED;
}

static void mention_kept(const struct app *app, struct totals *totals)
{
    if (!totals->note[0])
        vkw_text_copy(
            totals->note, sizeof totals->note,
            vkw_path("%s came from another fleet, so it is not sent; \"vkwarm join --app\" "
                     "would send it",
                     app->name)
                .text);
}

static void push_all(struct sync_run *run, struct totals *totals)
{
    struct fleet_session *session = run->session;
    VKW_AUTO(sharing) sharing = {0};
    enum vkw_code opened = sharing_open(&sharing, session->sync, session->task, &run->error);
    go_on(run, opened);
    if (opened != VKW_OK)
        return;
    if (!go_on(run, sync_lock_take(session->sync, &session->membership->transfer, session->task,
                                   &run->error)))
        return;
    for (struct app *app = store_apps(session->store); app; app = app->next) {
        if (!app->listed)
            continue;
        enum sharing_decision decision = sharing_judge(session, app);
        if (decision == SHARING_OTHER_FLEET && push_is_pending(session->store, app))
            mention_kept(app, totals);
        if (decision != SHARING_SENT)
            continue;
        /* What the fleet has disabled stays in the outbox, for when it is enabled. */
        const Vkw__Head__App *entry =
            session->head ? vkw_head_entry(session->head, &app->id) : NULL;
        if (entry && entry->disabled)
            continue;
        enum vkw_code code = push_app(session, &sharing, app, &run->error);
        if (!go_on(run, vkw_wrap(&run->error, code, "cannot send %s yet", app->name)))
            break;
    }
    sync_lock_release(session->sync, &session->membership->transfer);
}

static void build_all(struct sync_run *run, struct totals *totals)
{
    struct fleet_session *session = run->session;
    session->membership->built = session_head_version(session);
    if (!session->sync->setup.config->compile || !run->devices.count) {
        session_warn(session, "this builder builds nothing: %s",
                     run->devices.count ? "it runs with --no-compile"
                                        : "it has no Vulkan driver that keeps pipeline caches");
        return;
    }
    /* Building replaces the head. */
    VKW_AUTO(vkw_buffer) apps = {0};
    for (size_t i = 0; i < session->head->n_apps; i++)
        vkw_buffer_append(&apps, session->head->apps[i]->app.data, VKW_HASH_SIZE);
    for (size_t at = 0; at < apps.size && !session->task->background; at += VKW_HASH_SIZE)
        session->task->build_total +=
            build_count_missing(session, (const struct vkw_hash *)(apps.data + at), &run->devices);
    for (size_t at = 0; at < apps.size; at += VKW_HASH_SIZE)
        for (size_t i = 0; i < run->devices.count; i++)
            if (!go_on(run, build_app(session, (const struct vkw_hash *)(apps.data + at),
                                      &run->devices.devices[i], totals, &run->error)))
                return;
}

static void pull_all(struct sync_run *run)
{
    struct fleet_session *session = run->session;
    bool check = atomic_exchange(&session->membership->check_pack_sets, false);
    for (struct app *app = store_apps(session->store); app; app = app->next) {
        if (!app_is_followed(app) || !vkw_head_find(session->head, &app->id))
            continue;
        enum vkw_code code = pull_app(session, app, &(struct target_choice){0},
                                      check || !session->task->background, &run->error);
        if (code != VKW_OK && check)
            session->membership->check_pack_sets = true;
        if (!go_on(run, vkw_wrap(&run->error, code, "cannot fetch %s", app->name)))
            return;
    }
}

/* So that the next sync finds the head unchanged, this machine's own writes and all. */
static bool catch_up(struct sync_run *run)
{
    struct fleet_session *session = run->session;
    if (!session->wrote || session->mirror.text[0])
        return true;
    enum vkw_code code = head_refresh(session, &run->error);
    go_on(run, code);
    return code == VKW_OK;
}

static enum vkw_code forget_app(void *context, const char *folder, const char *name,
                                struct vkw_error *err)
{
    const struct fleet_session *session = context;
    struct vkw_hash id;
    bool wanted = vkw_hash_parse(name, &id) && vkw_head_find(session->head, &id);
    const struct app *app = store_apps(session->store);
    while (wanted && app && !vkw_hash_equal(&app->id, &id))
        app = app->next;
    if (wanted && (session->invite.role == VKW_ROLE_BUILDER || (app && app->listed)))
        return VKW_OK;
    return vkw_folder_remove(vkw_path("%s/%s", folder, name).text, err);
}

enum vkw_code run_sync(struct fleet_session *session, struct totals *totals, struct vkw_error *err)
{
    struct sync_run run = {session};
    enum vkw_role role = session->invite.role;
    VKW_TRY(head_refresh(session, err));
    list_devices(session->sync, &run.devices);
    if (role >= VKW_ROLE_REPORTER)
        push_all(&run, totals);
    if (role == VKW_ROLE_BUILDER && catch_up(&run))
        build_all(&run, totals);
    session->task->build_done = session->task->build_total = 0;
    if (catch_up(&run))
        pull_all(&run);
    if (run.failure.code != VKW_OK)
        return vkw_fail(err, run.failure.code, "%s", run.failure.message);
    vkw_folder_each(membership_path(session->membership, "cache").text, forget_app, session, NULL);
    report(session, &run.devices);
    return VKW_OK;
}

static enum vkw_code subscribe(struct fleet_session *session, struct app *app,
                               struct vkw_error *err)
{
    if (atomic_exchange(&app->subscribed, true) && app->listed)
        return VKW_OK;
    return store_save_app(session->store, app, VKW_SURVIVE_POWER_LOSS, err);
}

static enum vkw_code download(struct fleet_session *session, struct app *app,
                              const struct target_choice *choice, struct vkw_error *err)
{
    enum vkw_code code = head_refresh(session, err);
    if (code == VKW_UNAVAILABLE || code == VKW_TIMEOUT)
        VKW_TRY(subscribe(session, app, err));
    VKW_TRY(code);
    bool offered = vkw_head_find(session->head, &app->id);
    const char *source = session->mirror.text[0] ? "mirror" : "fleet";
    if (!offered && !app->listed)
        return vkw_fail(err, VKW_NOT_FOUND, "the %s has no app \"%s\"%s%s", source, app->name,
                        session->warning.text[0] ? "; " : "", session->warning.text);
    VKW_TRY(subscribe(session, app, err));
    app_touch(app);
    return offered ? pull_app(session, app, choice, true, err) : VKW_OK;
}

enum vkw_code run_prefetch(struct fleet_session *session, struct app *app,
                           const struct target_choice *choice, struct vkw_error *err)
{
    if (!vkw_invite_covers(&session->invite, app->name))
        return vkw_fail(err, VKW_DENIED, "the invite of \"%s\" does not cover the app \"%s\"",
                        session->invite.name, app->name);
    VKW_TRY(download(session, app, choice, err));
    struct device_list devices;
    list_devices(session->sync, &devices);
    report(session, &devices);
    return VKW_OK;
}
