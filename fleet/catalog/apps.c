#include "fleet/catalog/apps.h"

struct change {
    const struct fleet *fleet;
    struct vkw_hash app;
    const char *name;
    enum app_action action;
    /* To evict. */
    const struct vkw_hash *target;
    bool unused;
};

void apps_remove(Vkw__Head *head, const struct vkw_hash *app)
{
    size_t at = vkw_head_search(head, app);
    head->n_apps--;
    memmove(head->apps + at, head->apps + at + 1, (head->n_apps - at) * sizeof(Vkw__Head__App *));
}

static enum vkw_code change_app(void *context, struct snapshot *snapshot, bool *changed,
                                struct vkw_error *err)
{
    const struct change *change = context;
    Vkw__Head__App *entry = vkw_head_entry(snapshot->head, &change->app);
    if (!entry && change->action != APP_DISABLE)
        return vkw_fail(err, VKW_NOT_FOUND, "the fleet has no app \"%s\"", change->name);
    *changed = change->action != APP_REVIVE || entry->evicted;
    bool disable =
        change->action == APP_DISABLE || (change->action == APP_PURGE && entry->disabled);
    if (change->action == APP_PURGE) {
        apps_remove(snapshot->head, &change->app);
        entry = NULL;
    }
    if (disable && !entry) {
        struct app_snapshot view;
        VKW_TRY(app_snapshot_open(&view, change->fleet, snapshot, &change->app, change->name, err));
        VKW_TRY(app_snapshot_save(&view, err));
        entry = vkw_head_entry(snapshot->head, &change->app);
    }
    if (!entry)
        return VKW_OK;
    if (change->action == APP_PIN || change->action == APP_UNPIN)
        entry->pinned = change->action == APP_PIN;
    if (change->action == APP_PUBLISH || change->action == APP_UNPUBLISH)
        entry->published = change->action == APP_PUBLISH;
    snapshot->head->is_public |= entry->published;
    if (disable || change->action == APP_ENABLE)
        entry->disabled = disable;
    if (change->action == APP_PIN || change->action == APP_ENABLE || change->action == APP_REVIVE)
        entry->evicted = false;
    return VKW_OK;
}

enum vkw_code apps_change(const struct fleet *fleet, const char *name, enum app_action action,
                          struct vkw_error *err)
{
    return catalog_change(fleet, change_app,
                          &(struct change){fleet, vkw_app_hash(name), name, action}, err);
}

static enum vkw_code go_public(void *context, struct snapshot *snapshot, bool *changed,
                               struct vkw_error *err)
{
    (void)context;
    (void)err;
    *changed = !snapshot->head->is_public;
    snapshot->head->is_public = true;
    return VKW_OK;
}

enum vkw_code apps_go_public(const struct fleet *fleet, struct vkw_error *err)
{
    return catalog_change(fleet, go_public, NULL, err);
}

static enum vkw_code drop_target_blobs(void *context, struct snapshot *snapshot, bool *changed,
                                       struct vkw_error *err)
{
    const struct change *change = context;
    Vkw__Head__App *entry = vkw_head_entry(snapshot->head, &change->app);
    if (!entry || entry->pinned)
        return VKW_OK;
    struct app_snapshot view;
    VKW_TRY(app_snapshot_open(&view, change->fleet, snapshot, &change->app, NULL, err));
    Vkw__Manifest *manifest = view.manifest;
    size_t kept = 0;
    for (size_t i = 0; i < manifest->n_targets; i++)
        if (!vkw_field_is(manifest->targets[i]->target, change->target))
            manifest->targets[kept++] = manifest->targets[i];
    *changed = kept < manifest->n_targets;
    manifest->n_targets = kept;
    entry->evicted |= change->unused;
    return *changed ? app_snapshot_save(&view, err) : VKW_OK;
}

enum vkw_code apps_evict(const struct fleet *fleet, const struct vkw_hash *app,
                         const struct vkw_hash *target, bool unused, struct vkw_error *err)
{
    return catalog_change(fleet, drop_target_blobs,
                          &(struct change){fleet, *app, .target = target, .unused = unused}, err);
}

enum vkw_code apps_check_enabled(const Vkw__Head *head, const struct vkw_hash *app,
                                 struct vkw_error *err)
{
    const Vkw__Head__App *entry = vkw_head_entry(head, app);
    if (entry && entry->disabled)
        return vkw_fail(err, VKW_DENIED, "the fleet's operator has disabled this app");
    return VKW_OK;
}
