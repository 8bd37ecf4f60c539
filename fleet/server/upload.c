#include "fleet/server/upload.h"

#include "fleet/catalog/apps.h"
#include "lib/util/text.h"

#define SMALL_UPLOAD VKW_MIB

static void give_room(struct upload *upload)
{
    if (upload->has_room)
        sem_post(&upload->call->server->large_uploads);
    upload->has_room = false;
}

void upload_finish(struct upload *upload)
{
    give_room(upload);
    vkw_bundle_finish(&upload->bundle);
    vkw_buffer_finish(&upload->statuses);
    vkw_bundle_finish(&upload->summary);
    vkw_map_finish(&upload->uses);
}

/* Checked early too, so that nothing is evicted for an upload that will be refused. */
static enum vkw_code check_enabled(const struct http_call *call, struct vkw_error *err)
{
    if (!server_app(call->server, &call->app).disabled)
        return VKW_OK;
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_TRY(catalog_load(call->server->fleet, &snapshot, err));
    return apps_check_enabled(snapshot.head, &call->app, err);
}

/* Sets the target's name to the one that the blobs are listed under (vkw_manifest_list_name). */
static enum vkw_code open_blobs(struct upload *upload, struct vkw_error *err)
{
    const struct http_call *call = upload->call;
    struct vkw_target *target = &upload->target;
    struct vkw_bytes file = VKW_FIELD(upload->message->bundle);
    VKW_TRY(vkw_target_parse(upload->message->target, target, err));
    struct vkw_signing_context signing = {call->server->fleet->authority, call->app, target->base,
                                          *VKW_HASH_AT(call->member->signer)};
    if (*target->layout && !vkw_target_is_null(target) &&
        vkw_bundle_open(&upload->bundle, file, &signing, NULL) == VKW_OK) {
        target->name = target->base;
        return VKW_OK;
    }
    signing.target = target->name;
    target->name = vkw_target_fleet_name(target);
    return vkw_bundle_open(&upload->bundle, file, &signing, err);
}

enum vkw_code upload_open(struct upload *upload, bool blobs, struct vkw_error *err)
{
    struct http_call *call = upload->call;
    void *message;
    VKW_TRY(call_parse(call, &vkw__upload__descriptor, &message, err));
    upload->message = message;
    VKW_TRY(vkw_app_check(upload->message->app_name, err));
    struct vkw_hash app = vkw_app_hash(upload->message->app_name);
    if (!vkw_hash_equal(&app, &call->app))
        return vkw_fail(err, VKW_INVALID, "the upload names another app than its path does");
    while (sem_wait(&call->server->large_uploads) != 0)
        continue;
    upload->has_room = true;
    enum vkw_code code =
        blobs ? open_blobs(upload, err)
              : vkw_bundle_open(&upload->bundle, VKW_FIELD(upload->message->bundle), NULL, err);
    /* The fault is the sender's, whereas VKW_CORRUPT would blame the storage. */
    VKW_TRY(code == VKW_CORRUPT ? VKW_INVALID : code);
    upload->item = (struct group_item){app, upload->bundle.sections.size};
    if (upload->item.size <= SMALL_UPLOAD)
        give_room(upload);
    return check_enabled(call, err);
}
