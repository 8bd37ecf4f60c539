#include "fleet/maintenance/check.h"

#include "lib/util/file.h"
#include "lib/util/map.h"

struct app_target {
    struct vkw_hash app;
    struct vkw_hash target;
};

struct check_state {
    const struct fleet *fleet;
    struct check *check;
    struct vkw_map targets; /* places of the damaged ones */
    struct vkw_map apps; /* those with such a blob list, to false; those to be dropped, to true */
    struct vkw_buffer bytes;
    const char *name; /* of the app at hand */
    const char *remedy;
};

static void check_state_finish(struct check_state *pass)
{
    vkw_map_finish(&pass->targets);
    vkw_map_finish(&pass->apps);
    vkw_buffer_finish(&pass->bytes);
}

/* Counts damage, and passes any other failure on. */
static enum vkw_code note(struct check_state *pass, enum vkw_code code, struct vkw_error *err)
{
    struct check *check = pass->check;
    check->objects++;
    if (code != VKW_CORRUPT)
        return code;
    check->damaged++;
    check->problem(check->context,
                   vkw_path("%s: %s; %s", pass->name, err->message, pass->remedy).text);
    return VKW_OK;
}

static enum vkw_code check_list(struct check_state *pass, const struct app_snapshot *view,
                                ProtobufCBinaryData name, enum vkw_list_kind kind,
                                struct vkw_error *err)
{
    if (!name.len)
        return VKW_OK;
    Vkw__BundleList *list;
    enum vkw_code code = app_snapshot_list(view, name, kind, &list, err);
    VKW_TRY(note(pass, code, err));
    for (size_t i = 0; code == VKW_OK && i < list->n_entries; i++) {
        const Vkw__BundleList__Entry *entry = list->entries[i];
        VKW_TRY(note(pass, app_snapshot_read(view, entry->name, &pass->bytes, err), err));
        if (entry->summary.len)
            VKW_TRY(note(pass, app_snapshot_read(view, entry->summary, &pass->bytes, err), err));
    }
    return VKW_OK;
}

static enum vkw_code check_app(struct check_state *pass, Vkw__Head *head,
                               const struct vkw_hash *app, struct vkw_error *err)
{
    VKW_AUTO(snapshot) own = {.head = head};
    struct app_snapshot view;
    uint64_t before = pass->check->damaged;
    enum vkw_code code = app_snapshot_open(&view, pass->fleet, &own, app, NULL, err);
    pass->name = code ? "an app" : view.manifest->name;
    pass->remedy =
        "unless that file comes back from a mirror or a backup, a repair drops the app, and "
        "members send again the recipes that they have";
    VKW_TRY(note(pass, code, err));
    if (code == VKW_OK) {
        VKW_TRY(check_list(pass, &view, view.manifest->recipes, VKW_LIST_RECIPES, err));
        VKW_TRY(check_list(pass, &view, view.manifest->modules, VKW_LIST_MODULES, err));
    }
    bool lost = pass->check->damaged > before;
    pass->remedy = "a repair drops that target's blobs, and builders publish them again";
    for (size_t i = 0; code == VKW_OK && i < view.manifest->n_targets; i++) {
        const Vkw__Manifest__TargetBlobs *blobs = view.manifest->targets[i];
        uint64_t so_far = pass->check->damaged;
        VKW_TRY(check_list(pass, &view, blobs->list, VKW_LIST_BLOBS, err));
        if (pass->check->damaged > so_far &&
            !vkw_map_put(&pass->targets, &(struct app_target){*app, *VKW_HASH_AT(blobs->target)},
                         NULL))
            return vkw_fail_memory(err);
    }
    if (pass->check->damaged == before)
        return VKW_OK;
    bool *drop = vkw_map_put(&pass->apps, app, NULL);
    if (!drop)
        return vkw_fail_memory(err);
    *drop = lost;
    return VKW_OK;
}

static enum vkw_code drop_targets(const struct check_state *pass, struct snapshot *snapshot,
                                  const struct vkw_hash *app, struct vkw_error *err)
{
    struct app_snapshot view;
    VKW_TRY(app_snapshot_open(&view, pass->fleet, snapshot, app, NULL, err));
    Vkw__Manifest *manifest = view.manifest;
    size_t kept = 0;
    for (size_t i = 0; i < manifest->n_targets; i++)
        if (!vkw_map_get(&pass->targets,
                         &(struct app_target){*app, *VKW_HASH_AT(manifest->targets[i]->target)}))
            manifest->targets[kept++] = manifest->targets[i];
    manifest->n_targets = kept;
    return app_snapshot_save(&view, err);
}

static enum vkw_code drop_damaged(void *context, struct snapshot *snapshot, bool *changed,
                                  struct vkw_error *err)
{
    const struct check_state *pass = context;
    Vkw__Head *head = snapshot->head;
    VKW_MAP_EACH (bool, drop, &pass->apps) {
        const struct vkw_hash *app = vkw_map_key(&pass->apps, drop);
        if (!vkw_head_find(head, app))
            continue;
        *changed = true;
        if (!*drop) {
            VKW_TRY(drop_targets(pass, snapshot, app, err));
            continue;
        }
        for (size_t i = vkw_head_search(head, app) + 1; i < head->n_apps; i++)
            head->apps[i - 1] = head->apps[i];
        head->n_apps--;
        head->epoch = VKW_MAX(head->epoch + 1, head->position);
    }
    return VKW_OK;
}

enum vkw_code check_run(const struct fleet *fleet, struct check *check, struct vkw_error *err)
{
    VKW_AUTO(check_state)
    pass = {fleet, check, VKW_SET(struct app_target), VKW_MAP(struct vkw_hash, bool)};
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_TRY(vkw_wrap(err, catalog_load(fleet, &snapshot, err),
                     "copy " VKW_HEAD_PATH
                     " from a backup or a mirror of all apps, then run \"vkwarm-fleet restored\""));
    for (size_t i = 0; i < snapshot.head->n_apps; i++)
        VKW_TRY(check_app(&pass, snapshot.head, VKW_HASH_AT(snapshot.head->apps[i]->app), err));
    /* What only an older head needed may have been collected meanwhile, and is no damage. */
    VKW_AUTO(snapshot) now = {0};
    VKW_TRY(catalog_load(fleet, &now, err));
    if (check->damaged && now.head->gc_generation != snapshot.head->gc_generation)
        return vkw_fail(err, VKW_CONFLICT, "objects were collected during the check; run it again");
    return check->repair && check->damaged ? catalog_change(fleet, drop_damaged, &pass, err)
                                           : VKW_OK;
}
