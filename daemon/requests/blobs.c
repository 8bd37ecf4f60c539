/* Blobs for local clients, as descriptors of packs, and for any client in replies. */
#include <fcntl.h>

#include "daemon/server/call.h"

#define REPLY_BYTES VKW_MIB

static enum vkw_code find_pack_set(struct call *call, struct pack_set **set, struct vkw_error *err)
{
    struct app *app;
    struct vkw_target target;
    VKW_TRY(call_any_app(call, &app, err));
    VKW_TRY(call_target(call, &target, err));
    app_touch(app);
    call_note_sighting(call, app, NULL);
    return call_pack_set(call, app, &target.name, set, err);
}

enum vkw_code handle_get_blobs(struct call *call, struct vkw_error *err)
{
    const Vkw__GetBlobs *request = call->request->get_blobs;
    struct pack_set *set;
    VKW_TRY(call_check_batch(request->n_uses, err));
    VKW_TRY(find_pack_set(call, &set, err));
    Vkw__Blobs *reply = call_reply(call, VKW__REPLY__BODY_BLOBS);
    Vkw__Blob **blobs = vkw_message_list(&vkw__blob__descriptor, request->n_uses, &call->arena);
    if (!reply || !blobs)
        return vkw_fail_memory(err);
    reply->blobs = blobs;

    VKW_AUTO(vkw_blob_reader) reader = {0};
    for (size_t bytes = 0; reply->n_blobs < request->n_uses && bytes < REPLY_BYTES;
         reply->n_blobs++) {
        struct vkw_pipeline_key use;
        struct vkw_bytes data;
        struct vkw_blob_entry entry;
        VKW_TRY(call_parse_use(request->uses[reply->n_blobs], &use, err));
        enum vkw_code code = pack_set_app(set)->disabled
                                 ? VKW_NOT_FOUND
                                 : pack_set_read(set, &use, &reader, &data, &entry, NULL, err);
        if (code == VKW_NOT_FOUND)
            continue;
        VKW_TRY(code);
        Vkw__Blob *blob = blobs[reply->n_blobs];
        blob->data = vkw_binary_copy(&call->arena, data.data, data.size);
        blob->exact = entry.exact;
        blob->cost_us = entry.cost_us;
        bytes += data.size;
    }
    return VKW_OK;
}

static bool is_held(const Vkw__OpenPacks *request, uint64_t id)
{
    for (size_t i = 0; i < request->n_held; i++)
        if (request->held[i] == id)
            return true;
    return false;
}

enum vkw_code handle_open_packs(struct call *call, struct vkw_error *err)
{
    const Vkw__OpenPacks *request = call->request->open_packs;
    if (call->client->peer.remote)
        return vkw_fail(err, VKW_UNSUPPORTED, "packs cannot be opened over TCP");
    struct pack_set *set;
    VKW_TRY(call_check_batch(request->n_held, err));
    VKW_TRY(find_pack_set(call, &set, err));
    Vkw__Packs *reply = call_reply(call, VKW__REPLY__BODY_PACKS);
    if (!reply)
        return vkw_fail_memory(err);

    /* The generation first: a change after this is told again, never missed. */
    pack_set_refresh(set);
    call->watched = set;
    call->generation = pack_set_generation(set);
    reply->disabled = pack_set_app(set)->disabled;
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    for (size_t i = 0; i < view.count && !reply->disabled; i++) {
        const struct vkw_pack *pack = &view.packs[i];
        VKW_PUSH(&call->arena, reply, current, pack->id);
        if (is_held(request, pack->id) || call->fds.count == VKW_CHANNEL_FDS_MAX)
            continue;
        int fd = fcntl(pack->fd, F_DUPFD_CLOEXEC, 0);
        if (fd < 0)
            return vkw_fail_errno(err, "cannot pass a pack");
        call->fds.fds[call->fds.count++] = fd;
        VKW_PUSH(&call->arena, reply, attached, pack->id);
    }
    return VKW_OK;
}
