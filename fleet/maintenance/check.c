#include "fleet/maintenance/check.h"

#include "fleet/catalog/apps.h"
#include "fleet/catalog/prune.h"
#include "fleet/maintenance/trust.h"
#include "fleet/members/revoke.h"

struct check_state {
    const struct fleet *fleet;
    struct check *check;
    struct vkw_map apps;       /* damaged ones: the set of their damaged objects' names */
    struct vkw_buffer records; /* struct vkw_path: keys of members' damaged records */
    struct vkw_buffer bytes;
    bool lost_recipes;
    struct builder_list builders;
    /* Of the app at hand. */
    const struct vkw_hash *app;
    const char *name;
    const char *remedy;
};

static void check_state_finish(struct check_state *pass)
{
    VKW_MAP_EACH (struct vkw_map, names, &pass->apps)
        vkw_map_finish(names);
    vkw_map_finish(&pass->apps);
    vkw_buffer_finish(&pass->records);
    builder_list_finish(&pass->builders);
    vkw_buffer_finish(&pass->bytes);
}

/* Counts damage to an object, and passes any other failure on. */
static enum vkw_code note(struct check_state *pass, ProtobufCBinaryData name, enum vkw_code code,
                          struct vkw_error *err)
{
    struct check *check = pass->check;
    check->objects++;
    if (code != VKW_CORRUPT)
        return code;
    check->damaged++;
    check->problem(check->context,
                   vkw_path("%s: %s; %s", pass->name, err->message, pass->remedy).text);
    bool added;
    struct vkw_map *names = vkw_map_put(&pass->apps, pass->app, &added);
    if (names && added)
        *names = VKW_SET(struct vkw_hash);
    return names && vkw_map_put(names, name.data, NULL) ? VKW_OK : vkw_fail_memory(err);
}

static enum vkw_code check_list(struct check_state *pass, const struct app_snapshot *view,
                                ProtobufCBinaryData name, enum vkw_list_kind kind,
                                struct vkw_error *err)
{
    if (!name.len)
        return VKW_OK;
    Vkw__BundleList *list;
    enum vkw_code code = app_snapshot_list(view, name, kind, &list, err);
    pass->remedy = kind == VKW_LIST_BLOBS
                       ? "a repair drops that target's blobs, and builders publish them again"
                       : "a repair drops what it lists, and members send again what they have";
    VKW_TRY(note(pass, name, code, err));
    pass->remedy =
        kind == VKW_LIST_BLOBS
            ? "a repair drops that bundle of blobs, and builders publish them again"
            : "unless that file comes back from a mirror or a backup, a repair drops that "
              "bundle and what needs it, and members send again what they have";
    for (size_t i = 0; code == VKW_OK && i < list->n_entries; i++) {
        const Vkw__BundleList__Entry *entry = list->entries[i];
        VKW_TRY(
            note(pass, entry->name, app_snapshot_read(view, entry->name, &pass->bytes, err), err));
        if (entry->summary.len)
            VKW_TRY(note(pass, entry->summary,
                         app_snapshot_read(view, entry->summary, &pass->bytes, err), err));
    }
    return VKW_OK;
}

static enum vkw_code check_app(struct check_state *pass, Vkw__Head *head,
                               const struct vkw_hash *app, struct vkw_error *err)
{
    VKW_AUTO(snapshot) own = {.head = head};
    struct app_snapshot view;
    pass->app = app;
    enum vkw_code code = app_snapshot_open(&view, pass->fleet, &own, app, NULL, err);
    pass->name = code ? "an app" : view.manifest->name;
    pass->remedy =
        "unless that file comes back from a mirror or a backup, a repair drops the app, and "
        "members send again the recipes that they have";
    VKW_TRY(note(pass, vkw_head_entry(head, app)->manifest, code, err));
    if (code != VKW_OK)
        return VKW_OK;
    VKW_TRY(check_list(pass, &view, view.manifest->recipes, VKW_LIST_RECIPES, err));
    VKW_TRY(check_list(pass, &view, view.manifest->modules, VKW_LIST_MODULES, err));
    for (size_t i = 0; i < view.manifest->n_targets; i++)
        VKW_TRY(check_list(pass, &view, view.manifest->targets[i]->list, VKW_LIST_BLOBS, err));
    return VKW_OK;
}

static enum vkw_code check_record(void *context, const struct member_record *record,
                                  struct vkw_error *err)
{
    struct check_state *pass = context;
    struct check *check = pass->check;
    if (!record->damaged)
        return VKW_OK;
    check->damaged++;
    check->problem(check->context,
                   vkw_path("%s: the member's record is damaged; unless it comes back from a "
                            "backup, a repair revokes the member, which needs a new invite",
                            record->key.text)
                       .text);
    vkw_buffer_append(&pass->records, &record->key, sizeof record->key);
    return pass->records.failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code drop_damaged(void *context, struct snapshot *snapshot, bool *changed,
                                  struct vkw_error *err)
{
    struct check_state *pass = context;
    VKW_MAP_EACH (struct vkw_map, names, &pass->apps) {
        const struct vkw_hash *app = vkw_map_key(&pass->apps, names);
        const struct vkw_hash *manifest = vkw_head_find(snapshot->head, app);
        if (!manifest)
            continue;
        *changed = true;
        if (vkw_map_get(names, manifest)) {
            apps_remove(snapshot->head, app);
            pass->lost_recipes = true;
            continue;
        }
        struct app_snapshot view;
        struct prune prune = {&view, names};
        VKW_TRY(app_snapshot_open(&view, pass->fleet, snapshot, app, NULL, err));
        VKW_TRY(prune_app(&prune, err));
        VKW_TRY(app_snapshot_save(&view, err));
        pass->lost_recipes |= prune.lost_recipes;
    }
    if (!pass->lost_recipes)
        return VKW_OK;
    return trust_raise_epoch(pass->fleet, snapshot, 0, &pass->builders, err);
}

static enum vkw_code repair(struct check_state *pass, struct vkw_error *err)
{
    const struct fleet *fleet = pass->fleet;
    VKW_TRY(catalog_change(fleet, drop_damaged, pass, err));
    const struct vkw_path *keys = (const void *)pass->records.data;
    for (size_t i = 0; i < VKW_LENGTH(pass->records, *keys); i++) {
        VKW_AUTO(member_record) record = {0};
        VKW_TRY(member_record_load(fleet, keys[i].text, &record, err));
        if (!record.damaged)
            continue;
        VKW_TRY(revoke_member(fleet, &record, err));
        VKW_TRY(fleet->storage->remove(fleet->storage, keys[i].text, err));
    }
    return revoke_clear_up(fleet, err);
}

enum vkw_code check_run(const struct fleet *fleet, struct check *check, struct vkw_error *err)
{
    VKW_AUTO(check_state) pass = {fleet, check, VKW_MAP(struct vkw_hash, struct vkw_map)};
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
    VKW_TRY(members_each(fleet, check_record, &pass, err));
    return check->repair && check->damaged ? repair(&pass, err) : VKW_OK;
}
