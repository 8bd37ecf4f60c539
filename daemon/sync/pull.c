#include "daemon/jobs/released_packs.h"
#include "daemon/store/first_use.h"
#include "daemon/store/retired.h"
#include "daemon/store/transaction.h"
#include "daemon/sync/sharing.h"
#include "daemon/sync/state.h"

struct recipe_pull {
    struct remote_app *remote;
    struct app *app;
    struct transaction transaction;
    struct vkw_buffer first_uses; /* of the bundle at hand */
    bool origin_noted;
};

/* An app that only comes back as this machine sent it did not come from the fleet. */
static enum vkw_code note_origin(struct recipe_pull *pull, const struct vkw_record *record,
                                 struct vkw_error *err)
{
    const struct fleet_session *session = pull->remote->session;
    struct vkw_pipeline_key use = {record->name, record->profile};
    struct vkw_hash module;
    if (pull->origin_noted)
        return VKW_OK;
    if (record->type == VKW_RECORD_USE)
        pull->origin_noted = !store_has_use(session->store, pull->app, &use);
    else if (record->type == VKW_RECORD_ALIAS)
        pull->origin_noted = store_find_alias((struct store_view){session->store}, pull->app,
                                              record->data, &module, NULL) != VKW_OK;
    return pull->origin_noted ? sharing_note_origin(session, pull->app, err) : VKW_OK;
}

/* One member's bad recipe, or one from a newer version, must not hold up all that follow it. */
static enum vkw_code take_record(void *context, const struct vkw_record *record,
                                 struct vkw_error *err)
{
    struct recipe_pull *pull = context;
    struct vkw_error problem;
    enum transaction_result result;
    enum vkw_code code = VKW_OK;
    VKW_TRY(note_origin(pull, record, err));
    if (record->type == VKW_RECORD_FIRST_USE)
        vkw_buffer_append(&pull->first_uses,
                          &(struct first_use){record->name, (uint32_t)record->number},
                          sizeof(struct first_use));
    else if (record->type == VKW_RECORD_OBJECT)
        code = transaction_object(&pull->transaction, record->data, &problem);
    else if (record->type == VKW_RECORD_ALIAS)
        code = transaction_alias(&pull->transaction, record->data, &record->name, &problem);
    else if (record->type == VKW_RECORD_USE)
        code = transaction_use(&pull->transaction,
                               &(struct vkw_pipeline_key){record->name, record->profile}, &result,
                               &problem);
    if (code == VKW_INVALID || code == VKW_UNSUPPORTED || code == VKW_LIMIT) {
        if (!pull->remote->session->warning.text[0])
            session_warn(pull->remote->session, "passed over a recipe of %s: %s", pull->app->name,
                         problem.message);
        return VKW_OK;
    }
    return code == VKW_OK || code == VKW_DENIED ? VKW_OK
                                                : vkw_fail(err, code, "%s", problem.message);
}

static enum vkw_code take_recipes(void *context, const Vkw__BundleList__Entry *entry,
                                  const struct vkw_bundle *bundle, struct vkw_error *err)
{
    struct recipe_pull *pull = context;
    struct store *store = pull->remote->session->store;
    enum vkw_code code = transaction_begin(&pull->transaction, store, pull->app, TRANSACTION_FLEET,
                                           false, bundle->sections.size, err);
    if (code == VKW_OK)
        code = vkw_bundle_each(bundle, take_record, pull, err);
    if (code == VKW_OK) {
        cursor_put(pull->remote, &pull->transaction.batch,
                   state_key(pull->remote->session->membership, pull->app, STATE_RECIPES, NULL, 0),
                   entry->position);
        code = transaction_commit(&pull->transaction, VKW_SURVIVE_POWER_LOSS, err);
    }
    transaction_finish(&pull->transaction);
    if (code == VKW_OK)
        code = store_note_first_uses(store, pull->app, (const void *)pull->first_uses.data,
                                     VKW_LENGTH(pull->first_uses, struct first_use), err);
    vkw_buffer_finish(&pull->first_uses);
    return code;
}

static enum vkw_code pull_from(struct remote_app *remote, struct app *app,
                               const Vkw__BundleList *list, uint64_t position,
                               struct vkw_error *err)
{
    struct recipe_pull pull = {remote, app};
    struct bundle_download job = {&remote->source, .stage = "recipes", .visit = take_recipes,
                                  .context = &pull};
    for (size_t i = list->n_entries; i-- > 0 && list->entries[i]->position > position;) {
        job.entries = &list->entries[i];
        job.count++;
        job.total += list->entries[i]->size;
    }
    return bundle_download_run(remote->session, &job, err);
}

static enum vkw_code count_use(void *count, const struct vkw_pipeline_key *use, bool links,
                               struct vkw_error *err)
{
    (void)use;
    (void)links;
    (void)err;
    ++*(uint64_t *)count;
    return VKW_OK;
}

enum vkw_code pull_recipes(struct remote_app *remote, struct app *app, bool check,
                           struct vkw_error *err)
{
    struct store *store = remote->session->store;
    Vkw__BundleList *list;
    VKW_TRY(vkw_source_list(&remote->source, remote->manifest->recipes, VKW_LIST_RECIPES,
                            &remote->arena, &list, err));
    uint64_t position =
        cursor_get(remote, state_key(remote->session->membership, app, STATE_RECIPES, NULL, 0));
    VKW_TRY(pull_from(remote, app, list, position, err));
    if (!check || !position)
        return VKW_OK;

    /* Recipes that were passed over leave a shortfall for good, so only a larger one counts. */
    uint64_t count = store_dropped_uses(store, app), known;
    struct state_key key = state_key(remote->session->membership, app, STATE_SHORTFALL, NULL, 0);
    state_get(store, key, &known, sizeof known);
    VKW_TRY(store_each_use(store, app, count_use, &count, err));
    if (count + known >= remote->manifest->use_count)
        return VKW_OK;
    VKW_TRY(pull_from(remote, app, list, 0, err));
    count = store_dropped_uses(store, app);
    VKW_TRY(store_each_use(store, app, count_use, &count, err));
    known = remote->manifest->use_count - VKW_MIN(count, remote->manifest->use_count);
    return state_set(store, key, &known, sizeof known, VKW_SURVIVE_KILL, err);
}

/* A program that waits for its own target should not wait for a probe too. */
static enum vkw_code find_targets(struct pool *pool, struct app *app,
                                  const struct target_choice *choice, struct app_targets *targets,
                                  struct vkw_error *err)
{
    if (choice->exact && !released_packs_exist(app, choice->exact)) {
        targets->items[targets->count++].device.target = *choice->exact;
        return VKW_OK;
    }
    enum vkw_code code = app_targets_find(pool, app, choice, targets, err);
    return code == VKW_DRIVER ? VKW_OK : code;
}

static enum vkw_code pull_once(struct fleet_session *session, struct app *app,
                               const struct target_choice *choice, bool check,
                               struct vkw_error *err)
{
    VKW_AUTO(remote_app) remote = {0};
    struct app_targets targets = {0};
    VKW_TRY(remote_app_open(&remote, session, &app->id, err));
    VKW_TRY(pull_recipes(&remote, app, check, err));
    /* Only now, as the profiles come with the recipes. */
    if (choice)
        VKW_TRY(find_targets(session->sync->setup.pool, app, choice, &targets, err));
    for (size_t i = 0; i < targets.count; i++)
        VKW_TRY(pull_blobs(&remote, app, &targets.items[i].device.target, check, err));
    /* Without a target, a cut download of blobs is not ours to throw away. */
    if (targets.count || !app_is_followed(app))
        remote_app_tidy(&remote);
    return VKW_OK;
}

enum vkw_code pull_app(struct fleet_session *session, struct app *app,
                       const struct target_choice *choice, bool check, struct vkw_error *err)
{
    session->task->app = app->name;
    VKW_TRY(sync_lock_take(session->sync, &session->membership->transfer, session->task, err));
    enum vkw_code code = pull_once(session, app, choice, check, err);
    /* An object that is gone was probably collected once a newer head no longer needed it. */
    if (code == VKW_NOT_FOUND && (code = head_refresh(session, err)) == VKW_OK)
        code = pull_once(session, app, choice, check, err);
    sync_lock_release(session->sync, &session->membership->transfer);
    return code;
}
