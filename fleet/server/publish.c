/* Adds a builder's blobs. */
#include "fleet/catalog/apps.h"
#include "fleet/server/evict.h"
#include "fleet/server/upload.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

static enum vkw_code summarise(void *context, const struct vkw_record *record,
                               struct vkw_error *err)
{
    struct upload *upload = context;
    struct vkw_record status = *record;
    if (record->type == VKW_RECORD_IDENTIFIER)
        return VKW_OK;
    if (record->type == VKW_RECORD_BLOB) {
        if (!vkw_target_owns(&upload->target, record->data))
            return vkw_fail(err, VKW_INVALID, "a blob is for another target than the upload's");
        status = (struct vkw_record){VKW_RECORD_COMPILE_STATUS, record->name, record->profile,
                                     VKW_COMPILE_READY};
    } else if (record->type != VKW_RECORD_COMPILE_STATUS || record->number <= VKW_COMPILE_READY ||
               record->number > VKW_COMPILE_OTHER_TARGET) {
        return vkw_fail(err, VKW_INVALID, "only blobs, identifiers and failures go with blobs");
    }
    bool added;
    if (!vkw_map_put(&upload->uses, &(struct vkw_pipeline_key){record->name, record->profile},
                     &added))
        return vkw_fail_memory(err);
    if (!added)
        return vkw_fail(err, VKW_INVALID, "the upload has one pipeline twice");
    vkw_record_write(&upload->statuses, &status);
    return VKW_OK;
}

struct coverage_update {
    const struct upload *upload;
    const Vkw__Manifest *manifest;
    Vkw__Coverage *coverage;
    bool *changed;
};

static enum vkw_code coverage_update_status(void *context, const struct vkw_record *record,
                                            struct vkw_error *err)
{
    const struct coverage_update *update = context;
    const struct http_call *call = update->upload->call;
    struct vkw_pipeline_key use = {record->name, record->profile};
    uint64_t known, before;
    VKW_TRY(index_get(call->server->index, &call->app, INDEX_USE, VKW_BYTES(&use, sizeof use),
                      &known, err));
    if (!known)
        return vkw_fail(err, VKW_CONFLICT, "the fleet has no recipe %.16s under that profile",
                        vkw_hash_hex(&use.recipe).text);
    if (vkw_manifest_withdraws(update->manifest, &use, &update->upload->target.name))
        return vkw_fail(err, VKW_CONFLICT, "the fleet's operator has withdrawn the blob of %.16s",
                        vkw_hash_hex(&use.recipe).text);
    VKW_TRY(index_compile_status(call->server->index, &call->app, &update->upload->target.name,
                                 &use, &before, err));
    *update->changed |= coverage_add(update->coverage, before, record->number);
    return VKW_OK;
}

static enum vkw_code find_target_blobs(struct app_snapshot *view, const struct vkw_hash *target,
                                       Vkw__Manifest__TargetBlobs **found, struct vkw_error *err)
{
    Vkw__Manifest *manifest = view->manifest;
    struct vkw_arena *arena = &view->snapshot->arena;
    *found = vkw_manifest_target_blobs(manifest, target);
    if (*found)
        return VKW_OK;
    if (manifest->n_targets == VKW_TARGETS_MAX)
        return vkw_fail(err, VKW_LIMIT, "an app has at most %d targets", VKW_TARGETS_MAX);
    Vkw__Manifest__TargetBlobs *blobs =
        vkw_message_create(&vkw__manifest__target_blobs__descriptor, arena);
    if (!blobs)
        return vkw_fail_memory(err);
    blobs->target = vkw_binary_hash(target);
    blobs->generation = view->snapshot->head->position;
    blobs->coverage = vkw_message_create(&vkw__coverage__descriptor, arena);
    CATALOG_INSERT(arena, manifest, targets, manifest->n_targets, blobs);
    *found = blobs;
    return arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code store_blobs(struct upload *upload, struct vkw_error *err)
{
    struct http_call *call = upload->call;
    VKW_TRY(catalog_store_bundle(call->server->fleet, &call->app, &upload->bundle,
                                 VKW_FIELD(upload->message->bundle), &upload->summary, &call->arena,
                                 &upload->entry, err));
    upload->entry.signer = call->member->signer;
    return VKW_OK;
}

static enum vkw_code add_blobs(void *context, struct snapshot *snapshot, bool *changed,
                               struct vkw_error *err)
{
    struct upload *upload = context;
    const struct http_call *call = upload->call;
    VKW_TRY(apps_check_enabled(snapshot->head, &call->app, err));
    if (vkw_head_revokes(snapshot->head, VKW_HASH_AT(call->member->signer)))
        return vkw_fail(err, VKW_DENIED, "the member \"%s\" was revoked", call->member->name);
    struct app_snapshot view;
    Vkw__Manifest__TargetBlobs *blobs;
    VKW_TRY(app_snapshot_open(&view, call->server->fleet, snapshot, &call->app, NULL, err));
    VKW_TRY(index_follow(call->server->index, &view, &upload->target.name, err));
    VKW_TRY(find_target_blobs(&view, &upload->target.name, &blobs, err));
    bool sets_layout = vkw_hash_equal(&upload->target.name, &upload->target.base) &&
                       *upload->target.layout && strcmp(blobs->layout, upload->target.layout) != 0;
    if (sets_layout && *blobs->layout)
        return vkw_fail(err, VKW_CONFLICT,
                        "a card with other shader cores has just taken that name");
    VKW_TRY(vkw_bundle_each(
        &upload->summary, coverage_update_status,
        &(struct coverage_update){upload, view.manifest, blobs->coverage, changed}, err));
    if (!*changed)
        return VKW_OK;
    if (upload->gc_generation != snapshot->head->gc_generation) {
        VKW_TRY(store_blobs(upload, err));
        upload->gc_generation = snapshot->head->gc_generation;
    }

    Vkw__BundleList *list;
    VKW_TRY(app_snapshot_list(&view, blobs->list, VKW_LIST_BLOBS, &list, err));
    Vkw__Target target = vkw_target_message(&upload->target);
    if (!list->target || sets_layout)
        list->target = &target;
    if (sets_layout)
        blobs->layout = upload->target.layout;
    ProtobufCBinaryData grant = {0};
    member_covers(call->member, &call->app, &grant);
    size_t at = 0;
    while (at < list->n_grants && !vkw_bytes_equal(VKW_FIELD(list->grants[at]), VKW_FIELD(grant)))
        at++;
    if (at == list->n_grants)
        CATALOG_INSERT(&snapshot->arena, list, grants, at, grant);
    VKW_TRY(app_snapshot_append(&view, list, &upload->entry, &blobs->list, err));
    return app_snapshot_save(&view, err);
}

enum vkw_code serve_blobs(struct http_call *call, struct vkw_error *err)
{
    VKW_AUTO(upload) upload = {.call = call, .uses = VKW_SET(struct vkw_pipeline_key)};
    VKW_TRY(upload_open(&upload, true, err));
    VKW_TRY(vkw_bundle_each(&upload.bundle, summarise, &upload, err));
    VKW_TRY(vkw_bundle_add(&upload.summary, &upload.statuses, NULL, NULL, err));
    VKW_TRY(budget_make_room(call->server, &call->app, &upload.target.name,
                             call->request->body.size + upload.statuses.size, err));
    /* The large write is made outside the write lock. */
    VKW_TRY(catalog_gc_generation(call->server->fleet, &upload.gc_generation, err));
    VKW_TRY(store_blobs(&upload, err));
    VKW_TRY(server_change(call->server, add_blobs, &upload, err));
    vkw_log(VKW_LOG_INFO, "%s published %s of %s for %s, %s", call->member->name,
            vkw_text_count(upload.uses.count, "pipeline").text, upload.message->app_name,
            upload.target.device_name, upload.target.driver_info);
    return VKW_OK;
}
