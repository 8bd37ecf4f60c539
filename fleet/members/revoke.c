#include "fleet/members/revoke.h"

#include <time.h>

#include "fleet/catalog/prune.h"

static enum vkw_code add_revoked(struct snapshot *snapshot, const struct vkw_hash *signer,
                                 struct vkw_error *err)
{
    Vkw__Head *head = snapshot->head;
    head->clearing = true;
    if (vkw_head_revokes(head, signer))
        return VKW_OK;
    if (head->n_revoked == VKW_REVOKED_MAX)
        return vkw_fail(err, VKW_LIMIT, "a fleet can revoke at most %d builders", VKW_REVOKED_MAX);
    ProtobufCBinaryData key = vkw_binary_copy(&snapshot->arena, signer, sizeof *signer);
    if (key.len)
        CATALOG_INSERT(&snapshot->arena, head, revoked, head->n_revoked, key);
    return VKW_OK;
}

enum vkw_code revoke_unknown_builders(const struct fleet *fleet, struct snapshot *snapshot,
                                      const struct builder_list *builders, struct vkw_error *err)
{
    for (size_t i = 0; i < snapshot->head->n_apps; i++) {
        VKW_AUTO(snapshot) own = {.head = snapshot->head};
        struct app_snapshot view;
        enum vkw_code opened =
            app_snapshot_open(&view, fleet, &own, VKW_HASH_AT(own.head->apps[i]->app), NULL, err);
        VKW_TRY(opened == VKW_CORRUPT ? VKW_OK : opened);
        for (size_t j = 0; opened == VKW_OK && j < view.manifest->n_targets; j++) {
            Vkw__BundleList *list;
            enum vkw_code code = app_snapshot_list(&view, view.manifest->targets[j]->list,
                                                   VKW_LIST_BLOBS, &list, err);
            VKW_TRY(code == VKW_CORRUPT ? VKW_OK : code);
            for (size_t k = 0; code == VKW_OK && k < list->n_entries; k++)
                if (!vkw_map_get(&builders->recorded, list->entries[k]->signer.data))
                    VKW_TRY(add_revoked(snapshot, VKW_HASH_AT(list->entries[k]->signer), err));
        }
    }
    return VKW_OK;
}

struct revocation {
    const struct fleet *fleet;
    const Vkw__Member *member;
    const struct vkw_hash *signer;
};

static enum vkw_code bar(void *context, struct snapshot *snapshot, bool *changed,
                         struct vkw_error *err)
{
    const struct revocation *revocation = context;
    Vkw__Head *head = snapshot->head;
    head->members_version++;
    *changed = true;
    if (revocation->signer)
        return add_revoked(snapshot, revocation->signer, err);
    if (!revocation->member) {
        VKW_AUTO(builder_list) builders = {0};
        VKW_TRY(builder_list_load(&builders, revocation->fleet, head, err));
        return revoke_unknown_builders(revocation->fleet, snapshot, &builders, err);
    }
    for (size_t i = 0; i <= revocation->member->n_earlier; i++) {
        const Vkw__Member *issue = member_issue(revocation->member, i);
        uint64_t serial = vkw_load64(issue->serial.data);
        if (!member_is_revoked(head, issue))
            CATALOG_INSERT(&snapshot->arena, head, barred, head->n_barred, serial);
        if (issue->role == VKW_ROLE_BUILDER)
            VKW_TRY(add_revoked(snapshot, VKW_HASH_AT(issue->signer), err));
    }
    return VKW_OK;
}

enum vkw_code revoke_member(const struct fleet *fleet, const struct member_record *record,
                            struct vkw_error *err)
{
    return catalog_change_as(fleet, CHANGE_PAST_FENCE, bar,
                             &(struct revocation){fleet, record->member}, err);
}

enum vkw_code revoke_key(const struct fleet *fleet, const struct vkw_hash *signer,
                         struct vkw_error *err)
{
    return catalog_change_as(fleet, CHANGE_PAST_FENCE, bar,
                             &(struct revocation){fleet, NULL, signer}, err);
}

struct clearing {
    const struct fleet *fleet;
    const Vkw__Head *head; /* at the start */
    const struct vkw_hash *app;
    struct vkw_error failure; /* of an app */
};

static enum vkw_code mark_record(void *context, const struct member_record *record,
                                 struct vkw_error *err)
{
    const struct clearing *clearing = context;
    bool changed = false;
    for (size_t i = 0; record->member && i <= record->member->n_earlier; i++) {
        Vkw__Member *issue = member_issue(record->member, i);
        if (issue->revoked || !member_is_revoked(clearing->head, issue))
            continue;
        issue->revoked = (uint64_t)time(NULL);
        changed = true;
    }
    return changed ? member_record_store(clearing->fleet, record, err) : VKW_OK;
}

static enum vkw_code clear_app(void *context, struct snapshot *snapshot, bool *changed,
                               struct vkw_error *err)
{
    const struct clearing *clearing = context;
    struct app_snapshot view;
    struct prune prune = {&view};
    if (!vkw_head_find(snapshot->head, clearing->app))
        return VKW_OK;
    VKW_TRY(app_snapshot_open(&view, clearing->fleet, snapshot, clearing->app, NULL, err));
    VKW_TRY(prune_blobs(&prune, NULL, err));
    *changed = prune.changed;
    return *changed ? app_snapshot_save(&view, err) : VKW_OK;
}

/* What was revoked since the start is left for its own clearing. */
static enum vkw_code note_cleared(void *context, struct snapshot *snapshot, bool *changed,
                                  struct vkw_error *err)
{
    (void)err;
    const struct clearing *clearing = context;
    Vkw__Head *head = snapshot->head;
    bool all = head->members_version == clearing->head->members_version;
    *changed = all && (head->n_barred || !clearing->failure.code);
    head->n_barred = 0;
    head->members_version++;
    head->clearing = clearing->failure.code;
    return VKW_OK;
}

enum vkw_code revoke_clear_up(const struct fleet *fleet, struct vkw_error *err)
{
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_TRY(catalog_load(fleet, &snapshot, err));
    const Vkw__Head *head = snapshot.head;
    if (!head->n_barred && !head->clearing)
        return VKW_OK;
    struct clearing clearing = {fleet, head};
    VKW_TRY(members_each(fleet, mark_record, &clearing, err));
    for (size_t i = 0; head->clearing && i < head->n_apps; i++) {
        clearing.app = VKW_HASH_AT(head->apps[i]->app);
        struct vkw_error problem;
        problem.code = catalog_change(fleet, clear_app, &clearing, &problem);
        if (problem.code != VKW_OK)
            clearing.failure = problem;
        if (problem.code != VKW_OK && problem.code != VKW_CORRUPT)
            break;
    }
    VKW_TRY(catalog_change_as(fleet, CHANGE_PAST_FENCE, note_cleared, &clearing, err));
    enum vkw_code code = clearing.failure.code;
    return code ? vkw_fail(err, code, "%s", clearing.failure.message) : VKW_OK;
}
