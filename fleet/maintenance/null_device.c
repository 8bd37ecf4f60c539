#include "fleet/maintenance/null_device.h"

#include "fleet/catalog/prune.h"
#include "fleet/members/record.h"
#include "fleet/members/reports.h"
#include "lib/recipe/target.h"

/* A list names only the device of its first builder. Reports tell of the others. */
struct null_builder {
    struct vkw_hash who; /* the hash of a member's name, or a signer */
    struct vkw_hash base;
};

struct null_builders {
    const struct fleet *fleet;
    struct vkw_map members;
    struct vkw_map signers;
};

static void null_builders_finish(struct null_builders *builders)
{
    vkw_map_finish(&builders->members);
    vkw_map_finish(&builders->signers);
}

static bool is_misnamed(const Vkw__Target *message, struct vkw_hash *base)
{
    struct vkw_target target;
    if (vkw_target_parse(message, &target, NULL))
        return false;
    *base = target.base;
    return !*target.layout && vkw_target_is_null(&target);
}

static enum vkw_code note_report(void *context, const Vkw__Report *report, struct vkw_error *err)
{
    struct null_builders *builders = context;
    struct null_builder builder = {vkw_app_hash(report->member)};
    for (size_t i = 0; report->builder && i < report->n_targets; i++)
        if (is_misnamed(report->targets[i], &builder.base) &&
            !vkw_map_put(&builders->members, &builder, NULL))
            return vkw_fail_memory(err);
    return VKW_OK;
}

static enum vkw_code note_signers(void *context, const struct member_record *record,
                                  struct vkw_error *err)
{
    struct null_builders *builders = context;
    if (!record->member)
        return VKW_OK;
    struct vkw_hash name = vkw_app_hash(record->member->name);
    VKW_MAP_EACH (void, slot, &builders->members) {
        struct null_builder builder;
        memcpy(&builder, vkw_map_key(&builders->members, slot), sizeof builder);
        if (!vkw_hash_equal(&builder.who, &name))
            continue;
        for (size_t i = 0; i <= record->member->n_earlier; i++)
            if (vkw_hash_from(&builder.who, VKW_FIELD(member_issue(record->member, i)->signer)) &&
                !vkw_map_put(&builders->signers, &builder, NULL))
                return vkw_fail_memory(err);
    }
    return VKW_OK;
}

/* A null device's list is renamed. From a card's, its bundles are dropped, and built again. */
static enum vkw_code sort_app(const struct null_builders *builders, struct app_snapshot *view,
                              struct vkw_error *err)
{
    VKW_AUTO(vkw_map) doomed = VKW_SET(struct vkw_hash);
    struct prune prune = {view, &doomed};
    for (size_t i = 0; i < view->manifest->n_targets; i++) {
        Vkw__Manifest__TargetBlobs *blobs = view->manifest->targets[i];
        Vkw__BundleList *list;
        struct vkw_hash base;
        enum vkw_code code = app_snapshot_list(view, blobs->list, VKW_LIST_BLOBS, &list, err);
        if (code == VKW_CORRUPT)
            continue;
        VKW_TRY(code);
        if (is_misnamed(list->target, &base) && vkw_field_is(blobs->target, &base)) {
            struct vkw_hash name = vkw_target_null_name(&base);
            if (vkw_manifest_target_blobs(view->manifest, &name)) {
                if (!vkw_map_put(&doomed, blobs->list.data, NULL))
                    return vkw_fail_memory(err);
                continue;
            }
            blobs->target = vkw_binary_copy(&view->snapshot->arena, &name, sizeof name);
            prune.changed = true;
            continue;
        }
        for (size_t j = 0; j < list->n_entries; j++) {
            const struct null_builder builder = {*VKW_HASH_AT(list->entries[j]->signer),
                                                 *VKW_HASH_AT(blobs->target)};
            if (vkw_map_get(&builders->signers, &builder) &&
                !vkw_map_put(&doomed, list->entries[j]->name.data, NULL))
                return vkw_fail_memory(err);
        }
    }
    if (view->snapshot->arena.failed)
        return vkw_fail_memory(err);
    if (doomed.count)
        VKW_TRY(prune_blobs(&prune, NULL, err));
    return prune.changed ? app_snapshot_save(view, err) : VKW_OK;
}

static enum vkw_code sort_apps(void *context, struct snapshot *snapshot, bool *changed,
                               struct vkw_error *err)
{
    const struct null_builders *builders = context;
    *changed = !snapshot->head->null_device_apart;
    snapshot->head->null_device_apart = true;
    for (size_t i = 0; *changed && i < snapshot->head->n_apps; i++) {
        struct app_snapshot view;
        enum vkw_code code = app_snapshot_open(
            &view, builders->fleet, snapshot, VKW_HASH_AT(snapshot->head->apps[i]->app), NULL, err);
        /* Nobody can reach the blobs of an app whose manifest is damaged. */
        if (code != VKW_CORRUPT)
            VKW_TRY(code ? code : sort_app(builders, &view, err));
    }
    return VKW_OK;
}

enum vkw_code null_device_set_apart(const struct fleet *fleet, struct vkw_error *err)
{
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_TRY(catalog_load(fleet, &snapshot, err));
    if (snapshot.head->null_device_apart)
        return VKW_OK;
    VKW_AUTO(null_builders)
    builders = {fleet, VKW_SET(struct null_builder), VKW_SET(struct null_builder)};
    VKW_TRY(reports_each(fleet, note_report, &builders, err));
    VKW_TRY(members_each(fleet, note_signers, &builders, err));
    return catalog_change(fleet, sort_apps, &builders, err);
}

enum vkw_code null_device_redirect(const struct app_snapshot *view, const struct vkw_hash *signer,
                                   struct vkw_hash *target, struct vkw_error *err)
{
    struct vkw_hash name = vkw_target_null_name(target);
    const Vkw__Manifest__TargetBlobs *blobs = vkw_manifest_target_blobs(view->manifest, &name);
    if (!blobs)
        return VKW_OK;
    Vkw__BundleList *list;
    VKW_TRY(app_snapshot_list(view, blobs->list, VKW_LIST_BLOBS, &list, err));
    for (size_t i = 0; i < list->n_entries; i++)
        if (vkw_field_is(list->entries[i]->signer, signer))
            *target = name;
    return VKW_OK;
}
