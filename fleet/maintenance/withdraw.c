#include "fleet/maintenance/withdraw.h"

#include <strings.h>

#include "fleet/catalog/prune.h"
#include "fleet/members/co_reports.h"
#include "fleet/members/record.h"

struct found_use {
    struct vkw_pipeline_key use;
    uint64_t sender;
};

struct use_search {
    const struct pipeline_choice *choice;
    struct app_snapshot view;
    struct found_use at;
    struct vkw_buffer found; /* struct found_use, all of one recipe */
};

static void use_search_finish(struct use_search *search)
{
    vkw_buffer_finish(&search->found);
}

static bool starts_with(const void *name, const char *hex)
{
    return strncasecmp(vkw_hash_hex(name).text, hex, strlen(hex)) == 0;
}

static enum vkw_code match_use(void *context, const struct vkw_record *record,
                               struct vkw_error *err)
{
    struct use_search *search = context;
    if (record->type == VKW_RECORD_SENDER)
        search->at.sender = prune_sender(record);
    if (record->type != VKW_RECORD_USE || !starts_with(&record->name, search->choice->recipe))
        return VKW_OK;
    if (search->found.size && !vkw_hash_equal(&search->at.use.recipe, &record->name))
        return vkw_fail(err, VKW_INVALID, "several recipes start with %s", search->choice->recipe);
    search->at.use = (struct vkw_pipeline_key){record->name, record->profile};
    vkw_buffer_append(&search->found, &search->at, sizeof search->at);
    return search->found.failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code open_app(struct use_search *search, const struct fleet *fleet,
                              struct snapshot *snapshot, struct vkw_error *err)
{
    struct vkw_hash app = vkw_app_hash(search->choice->app);
    if (!vkw_head_find(snapshot->head, &app))
        return vkw_fail(err, VKW_NOT_FOUND, "the fleet has no app \"%s\"", search->choice->app);
    return app_snapshot_open(&search->view, fleet, snapshot, &app, NULL, err);
}

static enum vkw_code find_uses(struct use_search *search, struct vkw_error *err)
{
    const struct app_snapshot *view = &search->view;
    Vkw__BundleList *list;
    VKW_TRY(app_snapshot_list(view, view->manifest->recipes, VKW_LIST_RECIPES, &list, err));
    for (size_t i = 0; i < list->n_entries; i++) {
        VKW_TRY(app_snapshot_each_record(view, list->entries[i]->name, match_use, search, err));
    }
    if (!search->found.size)
        return vkw_fail(err, VKW_NOT_FOUND, "%s has no recipe %s", search->choice->app,
                        search->choice->recipe);
    return VKW_OK;
}

struct blob_search {
    const struct vkw_hash *recipe;
    bool found;
};

static enum vkw_code match_blob(void *context, const struct vkw_record *record,
                                struct vkw_error *err)
{
    (void)err;
    struct blob_search *search = context;
    search->found |= vkw_hash_equal(&record->name, search->recipe);
    return VKW_OK;
}

/* As `status` and the daemons show it. */
static struct vkw_hash name_with_layout(const Vkw__Manifest__TargetBlobs *blobs)
{
    return vkw_target_with_layout(*VKW_HASH_AT(blobs->target), blobs->layout);
}

/* Whether `prefix` starts either name of the blobs that are listed under `listed`. */
static bool is_named(const Vkw__Manifest *manifest, ProtobufCBinaryData listed, const char *prefix)
{
    const Vkw__Manifest__TargetBlobs *blobs =
        vkw_manifest_target_blobs(manifest, VKW_HASH_AT(listed));
    return starts_with(listed.data, prefix) ||
           (blobs && starts_with(name_with_layout(blobs).bytes, prefix));
}

static enum vkw_code trace_target(const struct use_search *search,
                                  const Vkw__Manifest__TargetBlobs *blobs, json_object *array,
                                  struct vkw_error *err)
{
    Vkw__BundleList *list;
    VKW_TRY(app_snapshot_list(&search->view, blobs->list, VKW_LIST_BLOBS, &list, err));
    for (size_t i = 0; i < list->n_entries; i++) {
        struct blob_search blob = {&search->at.use.recipe};
        VKW_TRY(app_snapshot_each_record(&search->view, list->entries[i]->summary, match_blob,
                                         &blob, err));
        if (!blob.found)
            continue;
        json_object *item = vkw_json_item(array);
        struct vkw_hash name = name_with_layout(blobs);
        vkw_json_hex(item, "target", VKW_BYTES(&name, sizeof name));
        vkw_json_text(item, "device", list->target->device_name);
        vkw_json_hex(item, "key", VKW_FIELD(list->entries[i]->signer));
    }
    return VKW_OK;
}

static void name_items(json_object *result, const char *array, const char *field,
                       struct vkw_bytes value, const char *name)
{
    VKW_JSON_EACH (item, result, array)
        if (strcmp(vkw_json_get_text(item, field), vkw_hex(value).text) == 0)
            vkw_json_text(item, "member", name);
}

static enum vkw_code name_member(void *result, const struct member_record *record,
                                 struct vkw_error *err)
{
    (void)err;
    for (size_t i = 0; record->member && i <= record->member->n_earlier; i++) {
        const Vkw__Member *issue = member_issue(record->member, i);
        uint64_t sender = member_sender(issue);
        name_items(result, "senders", "sender", VKW_BYTES(&sender, sizeof sender), issue->name);
        name_items(result, "blobs", "key", VKW_FIELD(issue->signer), issue->name);
    }
    return VKW_OK;
}

enum vkw_code withdraw_trace(const struct fleet *fleet, const struct pipeline_choice *choice,
                             json_object *result, struct vkw_error *err)
{
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_AUTO(use_search) search = {choice};
    VKW_TRY(catalog_load(fleet, &snapshot, err));
    VKW_TRY(open_app(&search, fleet, &snapshot, err));
    VKW_TRY(find_uses(&search, err));
    vkw_json_text(result, "recipe", vkw_hash_hex(&search.at.use.recipe).text);
    json_object *senders = vkw_json_array(result, "senders");
    json_object *blobs = vkw_json_array(result, "blobs");
    const struct found_use *found = (const void *)search.found.data;
    for (size_t i = 0; i < VKW_LENGTH(search.found, *found); i++) {
        json_object *item = vkw_json_item(senders);
        vkw_json_text(item, "profile", vkw_hash_hex(&found[i].use.profile).text);
        vkw_json_hex(item, "sender", VKW_BYTES(&found[i].sender, sizeof found[i].sender));
    }
    for (size_t i = 0; i < search.view.manifest->n_targets; i++)
        VKW_TRY(trace_target(&search, search.view.manifest->targets[i], blobs, err));
    return members_each(fleet, name_member, result, err);
}

static enum vkw_code find_target(const struct use_search *search, ProtobufCBinaryData *target,
                                 struct vkw_error *err)
{
    const Vkw__Manifest *manifest = search->view.manifest;
    size_t count = 0;
    for (size_t i = 0; i < manifest->n_targets; i++) {
        if (is_named(manifest, manifest->targets[i]->target, search->choice->target)) {
            *target = manifest->targets[i]->target;
            count++;
        }
    }
    if (count == 1)
        return VKW_OK;
    return vkw_fail(err, VKW_NOT_FOUND, "%s has blobs for %zu targets that start with %s",
                    search->choice->app, count, search->choice->target);
}

static enum vkw_code add_withdrawals(struct use_search *search, struct vkw_error *err)
{
    Vkw__Manifest *manifest = search->view.manifest;
    struct vkw_arena *arena = &search->view.snapshot->arena;
    ProtobufCBinaryData target = {0};
    VKW_TRY(find_uses(search, err));
    if (search->choice->target)
        VKW_TRY(find_target(search, &target, err));
    const struct found_use *found = (const void *)search->found.data;
    for (size_t i = 0; i < VKW_LENGTH(search->found, *found); i++) {
        if (vkw_manifest_withdraws(manifest, &found[i].use, VKW_HASH_AT(target)))
            continue;
        if (manifest->n_withdrawn == VKW_WITHDRAWN_MAX)
            return vkw_fail(err, VKW_LIMIT, "an app has at most %d withdrawals", VKW_WITHDRAWN_MAX);
        Vkw__Manifest__Withdrawal *item =
            vkw_message_create(&vkw__manifest__withdrawal__descriptor, arena);
        if (!item)
            return vkw_fail_memory(err);
        item->recipe = vkw_binary_copy(arena, &found[i].use.recipe, VKW_HASH_SIZE);
        if (target.len)
            item->profile = vkw_binary_copy(arena, &found[i].use.profile, VKW_HASH_SIZE);
        item->target = target;
        CATALOG_INSERT(arena, manifest, withdrawn, manifest->n_withdrawn, item);
        if (arena->failed)
            return vkw_fail_memory(err);
    }
    return VKW_OK;
}

static enum vkw_code drop_withdrawals(const struct use_search *search, struct vkw_error *err)
{
    Vkw__Manifest *manifest = search->view.manifest;
    const struct pipeline_choice *choice = search->choice;
    size_t kept = 0;
    for (size_t i = 0; i < manifest->n_withdrawn; i++) {
        Vkw__Manifest__Withdrawal *item = manifest->withdrawn[i];
        if (!starts_with(item->recipe.data, choice->recipe) ||
            !item->target.len != !choice->target ||
            (choice->target && !is_named(manifest, item->target, choice->target)))
            manifest->withdrawn[kept++] = item;
    }
    if (kept == manifest->n_withdrawn)
        return vkw_fail(err, VKW_NOT_FOUND, "%s has no such withdrawal", choice->app);
    manifest->n_withdrawn = kept;
    return VKW_OK;
}

struct withdraw_edit {
    const struct fleet *fleet;
    const struct pipeline_choice *choice;
    bool undo;
    struct removal *removal;
};

static enum vkw_code withdraw(void *context, struct snapshot *snapshot, bool *changed,
                              struct vkw_error *err)
{
    const struct withdraw_edit *withdrawal = context;
    VKW_AUTO(use_search) search = {withdrawal->choice};
    struct prune prune = {&search.view};
    VKW_TRY(open_app(&search, withdrawal->fleet, snapshot, err));
    VKW_TRY(withdrawal->undo ? drop_withdrawals(&search, err) : add_withdrawals(&search, err));
    if (!withdrawal->undo)
        VKW_TRY(prune_app(&prune, err));
    /* The servers' queues of work start again with a target's generation. */
    Vkw__Manifest *manifest = search.view.manifest;
    for (size_t i = 0; withdrawal->undo && i < manifest->n_targets; i++)
        manifest->targets[i]->generation = snapshot->head->position;
    *withdrawal->removal = (struct removal){prune.uses_removed, prune.bundles_removed};
    *changed = true;
    return app_snapshot_save(&search.view, err);
}

enum vkw_code withdraw_pipeline(const struct fleet *fleet, const struct pipeline_choice *choice,
                                bool undo, struct removal *removal, struct vkw_error *err)
{
    return catalog_change(fleet, withdraw, &(struct withdraw_edit){fleet, choice, undo, removal},
                          err);
}

struct sender_purge {
    const struct fleet *fleet;
    struct snapshot start;
    struct vkw_map standing; /* senders that are not revoked */
    struct vkw_map senders;  /* those to purge */
    /* At hand. */
    uint64_t sender;
    const struct vkw_hash *app;
    struct removal removal;
};

static void sender_purge_finish(struct sender_purge *purge)
{
    snapshot_finish(&purge->start);
    vkw_map_finish(&purge->standing);
    vkw_map_finish(&purge->senders);
}

static enum vkw_code note_standing(void *context, const struct member_record *record,
                                   struct vkw_error *err)
{
    struct sender_purge *purge = context;
    if (!record->member || member_is_revoked(purge->start.head, record->member))
        return VKW_OK;
    uint64_t sender = member_sender(record->member);
    return vkw_map_put(&purge->standing, &sender, NULL) ? VKW_OK : vkw_fail_memory(err);
}

static enum vkw_code purge_in_app(void *context, struct snapshot *snapshot, bool *changed,
                                  struct vkw_error *err)
{
    struct sender_purge *purge = context;
    purge->removal = (struct removal){0};
    if (!vkw_head_find(snapshot->head, purge->app))
        return VKW_OK;
    struct app_snapshot view;
    VKW_AUTO(vkw_map) co_reported = VKW_SET(uint64_t);
    struct prune prune = {&view, NULL, purge->sender, &co_reported};
    VKW_TRY(app_snapshot_open(&view, purge->fleet, snapshot, purge->app, NULL, err));
    VKW_TRY(co_reports_load(purge->fleet, purge->app, &purge->standing, &co_reported, err));
    VKW_TRY(prune_app(&prune, err));
    purge->removal = (struct removal){prune.uses_removed, prune.bundles_removed};
    *changed = prune.changed;
    return *changed ? app_snapshot_save(&view, err) : VKW_OK;
}

static enum vkw_code choose_senders(struct sender_purge *purge, const char *name,
                                    struct vkw_error *err)
{
    VKW_AUTO(member_record) record = {0};
    VKW_TRY(
        member_record_load(purge->fleet, member_record_key(member_id_of(name)).text, &record, err));
    if (!record.member)
        return vkw_fail(err, VKW_NOT_FOUND, "there is no member \"%s\"", name);
    for (size_t i = 0; i <= record.member->n_earlier; i++) {
        uint64_t sender = member_sender(member_issue(record.member, i));
        if (!vkw_map_get(&purge->standing, &sender) && !vkw_map_put(&purge->senders, &sender, NULL))
            return vkw_fail_memory(err);
    }
    return purge->senders.count ? VKW_OK : vkw_fail(err, VKW_CONFLICT, "revoke \"%s\" first", name);
}

enum vkw_code withdraw_sender(const struct fleet *fleet, const char *name, struct removal *removal,
                              struct vkw_error *err)
{
    VKW_AUTO(sender_purge)
    purge = {fleet, .standing = VKW_SET(uint64_t), .senders = VKW_SET(uint64_t)};
    *removal = (struct removal){0};
    VKW_TRY(catalog_load(fleet, &purge.start, err));
    VKW_TRY(members_each(fleet, note_standing, &purge, err));
    VKW_TRY(choose_senders(&purge, name, err));
    size_t damaged = 0;
    VKW_MAP_EACH (void, slot, &purge.senders) {
        purge.sender = vkw_load64(vkw_map_key(&purge.senders, slot));
        for (size_t i = 0; i < purge.start.head->n_apps; i++) {
            purge.app = VKW_HASH_AT(purge.start.head->apps[i]->app);
            enum vkw_code code = catalog_change(fleet, purge_in_app, &purge, err);
            damaged += code == VKW_CORRUPT;
            VKW_TRY(code == VKW_CORRUPT ? VKW_OK : code);
            removal->pipelines += purge.removal.pipelines;
            removal->bundles += purge.removal.bundles;
        }
    }
    return damaged ? vkw_fail(err, VKW_CORRUPT,
                              "purged all but the damaged apps; run \"vkwarm-fleet check "
                              "--repair\", and then this again")
                   : VKW_OK;
}
