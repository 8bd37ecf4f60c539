/* SPIR-V on demand. Summaries say which bundle has a module, and all of that bundle is stored,
 * since what was recorded together tends to be compiled together. */
#include "daemon/store/transaction.h"
#include "daemon/sync/state.h"
#include "lib/util/clock.h"

/* Workers ask once for each pipeline, and must not each wait for a fleet that is away. */
#define FAILURE_KEPT_MS 2000
#define NAME_PREFIX_SIZE 12

struct locating {
    const struct membership *membership;
    struct app *app;
    struct vkw_batch batch;
    uint64_t position;
};

struct storing {
    struct fleet_session *session;
    struct app *app;
    struct transaction transaction;
};

static void locating_finish(struct locating *locating)
{
    vkw_batch_finish(&locating->batch);
}

static struct state_key module_key(const struct membership *membership, const struct app *app,
                                   const struct vkw_hash *module)
{
    return state_key(membership, app, STATE_MODULE, module, NAME_PREFIX_SIZE);
}

static enum vkw_code locate_module(void *context, const struct vkw_record *record,
                                   struct vkw_error *err)
{
    (void)err;
    struct locating *locating = context;
    state_put(&locating->batch, module_key(locating->membership, locating->app, &record->name),
              &locating->position, sizeof locating->position);
    return VKW_OK;
}

static enum vkw_code read_summaries(struct remote_app *remote, const struct vkw_source *source,
                                    struct app *app, const Vkw__BundleList *list,
                                    struct vkw_error *err)
{
    struct state_key cursor = state_key(remote->session->membership, app, STATE_MODULES, NULL, 0);
    VKW_AUTO(locating)
    locating = {remote->session->membership, app, .position = cursor_get(remote, cursor)};
    for (size_t i = 0; i < list->n_entries; i++) {
        const Vkw__BundleList__Entry *entry = list->entries[i];
        if (entry->position <= locating.position)
            continue;
        locating.position = entry->position;
        VKW_TRY(vkw_source_summary(source, entry, locate_module, &locating, err));
        cursor_put(remote, &locating.batch, cursor, entry->position);
        VKW_TRY(
            vkw_db_write(store_db(remote->session->store), &locating.batch, VKW_SURVIVE_KILL, err));
    }
    return VKW_OK;
}

static enum vkw_code store_module(void *context, const struct vkw_record *record,
                                  struct vkw_error *err)
{
    struct transaction *transaction = context;
    if (record->type != VKW_RECORD_OBJECT)
        return VKW_OK;
    struct vkw_hash name = vkw_hash_of(record->data);
    enum vkw_code code = transaction_object(transaction, record->data, err);
    if (code == VKW_INVALID || code == VKW_UNSUPPORTED || code == VKW_LIMIT)
        return VKW_OK;
    return code == VKW_OK ? transaction_module(transaction, &name, err) : code;
}

static enum vkw_code store_modules(void *context, const Vkw__BundleList__Entry *entry,
                                   const struct vkw_bundle *bundle, struct vkw_error *err)
{
    struct storing *storing = context;
    enum vkw_code code =
        transaction_begin(&storing->transaction, storing->session->store, storing->app,
                          TRANSACTION_FLEET, false, entry->raw_size / 3, err);
    if (code == VKW_OK)
        code = vkw_bundle_each(bundle, store_module, &storing->transaction, err);
    if (code == VKW_OK)
        code = transaction_commit(&storing->transaction, VKW_SURVIVE_KILL, err);
    transaction_finish(&storing->transaction);
    return code;
}

static enum vkw_code fetch_once(struct fleet_session *session, struct app *app,
                                const struct vkw_hash *module, struct vkw_error *err)
{
    VKW_AUTO(remote_app) remote = {0};
    VKW_TRY(remote_app_open(&remote, session, &app->id, err));
    /* A folder apart, because a pull prunes the app's own while this runs. */
    struct vkw_path folder = vkw_path("%s/spirv", remote.folder.text);
    struct vkw_source source = {session->reads, folder.text, app->id};
    vkw_folder_make(folder.text, 0700, NULL);
    Vkw__BundleList *list;
    VKW_TRY(vkw_source_list(&source, remote.manifest->modules, VKW_LIST_MODULES, &remote.arena,
                            &list, err));
    VKW_TRY(read_summaries(&remote, &source, app, list, err));

    /* Merging joins neighbours, so the module is in the first bundle at or after its position. */
    uint64_t position;
    size_t at = state_get(session->store, module_key(session->membership, app, module), &position,
                          sizeof position)
                    ? 0
                    : list->n_entries;
    while (at < list->n_entries && list->entries[at]->position < position)
        at++;
    if (at < list->n_entries) {
        struct storing storing = {session, app};
        struct bundle_download job = {&source,
                                      &list->entries[at],
                                      1,
                                      .stage = "modules",
                                      .visit = store_modules,
                                      .context = &storing};
        VKW_TRY(bundle_download_run(session, &job, err));
        VKW_AUTO(vkw_map) keep = VKW_SET(struct vkw_hash);
        vkw_map_put(&keep, remote.manifest->modules.data, NULL);
        remote_app_prune(&source, &keep);
    }
    if (!store_has_spirv(session->store, module))
        return vkw_fail(err, VKW_NOT_FOUND, "the fleet has no SPIR-V for module %.16s",
                        vkw_hash_hex(module).text);
    return VKW_OK;
}

static enum vkw_code fetch(struct membership *membership, struct task *task, struct app *app,
                           const struct vkw_hash *module, struct vkw_error *err)
{
    VKW_AUTO(fleet_session) session = {0};
    VKW_TRY(session_resume(&session, membership, task, err));
    if (!vkw_invite_covers(&session.invite, app->name))
        return vkw_fail(err, VKW_NOT_FOUND, "the invite does not cover %s", app->name);
    enum vkw_code code = head_recall(&session, err);
    if (code == VKW_OK)
        code = fetch_once(&session, app, module, err);
    if (code == VKW_NOT_FOUND && (code = head_refresh(&session, err)) == VKW_OK)
        code = fetch_once(&session, app, module, err);
    membership->module_bytes += session.transfer.received;
    return code;
}

static enum vkw_code fetch_in_turn(struct membership *membership, struct app *app,
                                   const struct vkw_hash *module, struct vkw_error *err)
{
    struct sync *sync = membership->sync;
    struct task task = {.background = true};
    struct vkw_error *failure = &membership->module_failure;
    VKW_TRY(sync_lock_take(sync, &membership->modules, &task, err));
    enum vkw_code code = VKW_OK;
    if (!store_has_spirv(sync->setup.store, module)) {
        code = failure->code;
        if (vkw_now_us() >= membership->module_failure_until) {
            code = failure->code = fetch(membership, &task, app, module, failure);
            if (code != VKW_OK && code != VKW_NOT_FOUND)
                membership->module_failure_until = vkw_deadline_in_ms(FAILURE_KEPT_MS);
        }
    }
    if (code != VKW_OK)
        vkw_error_set(err, code, "%s", failure->message);
    sync_lock_release(sync, &membership->modules);
    return code;
}

static bool gave_recipes(const struct membership *membership, const struct app *app)
{
    struct state_key cursor = state_key(membership, app, STATE_RECIPES, NULL, 0);
    return vkw_db_get(store_db(membership->sync->setup.store), VKW_VIEW(cursor), NULL, NULL) ==
           VKW_OK;
}

/* The fleets that gave the app recipes are asked first. One that is away may have the module, so
 * its failure counts for more than another's not having it. */
enum vkw_code sync_fetch_module(struct sync *sync, struct app *app, const struct vkw_hash *module,
                                struct vkw_error *err)
{
    struct vkw_error failure = {VKW_NOT_FOUND, NO_FLEET}, problem;
    for (int likely = 1; likely >= 0; likely--) {
        EACH_SLOT (membership, sync) {
            if (!membership->role || gave_recipes(membership, app) != likely)
                continue;
            if (fetch_in_turn(membership, app, module, &problem) == VKW_OK)
                return VKW_OK;
            if (failure.code == VKW_NOT_FOUND)
                failure = problem;
        }
    }
    return vkw_fail(err, failure.code, "cannot fetch SPIR-V: %s", failure.message);
}
