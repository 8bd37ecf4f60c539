/* Blobs for local clients, as descriptors of packs, and for any client in replies. */
#include <fcntl.h>

#include "daemon/jobs/proof.h"
#include "daemon/jobs/released_packs.h"
#include "daemon/server/private_set.h"
#include "daemon/sync/sync.h"

#define REPLY_BYTES VKW_MIB
#define PRIVATE_PACK (1ULL << 63) /* keeps the ids of two pack sets apart */

static enum vkw_code find_pack_set(struct call *call, struct pack_set **set, struct vkw_error *err)
{
    struct app *app;
    struct vkw_target target;
    VKW_TRY(call_any_app(call, &app, err));
    VKW_TRY(call_target(call, &target, err));
    app_touch(app);
    call_note_sighting(call, app, NULL);
    if (released_packs_exist(app, &target))
        call_app_targets(call, app, &(struct app_targets){0}, NULL);
    VKW_TRY(call_pack_set(call, app, &target.name, set, err));
    /* A program that holds no packs has just made its device. */
    if (call->request->body_case == VKW__REQUEST__BODY_OPEN_PACKS && call->client->has_target &&
        !call->request->open_packs->n_held)
        sync_notice_launch(call->daemon->sync, app, &target);
    return VKW_OK;
}

static enum vkw_code copy_entry(void *copy, const struct vkw_blob_entry *entry,
                                struct vkw_error *err)
{
    (void)err;
    *(struct vkw_blob_entry *)copy = *entry;
    return VKW_OK;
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
        struct vkw_bytes data = {0};
        struct vkw_blob_entry entry;
        VKW_TRY(call_parse_use(request->uses[reply->n_blobs], &use, err));
        if (pack_set_app(set)->disabled)
            continue;
        enum vkw_code code = request->without_data
                                 ? pack_set_take_blob(set, &use, copy_entry, &entry, err)
                                 : pack_set_read(set, &use, &reader, &data, &entry, NULL, err);
        if (code == VKW_NOT_FOUND)
            continue;
        VKW_TRY(code);
        Vkw__Blob *blob = blobs[reply->n_blobs];
        blob->data = vkw_binary_copy(&call->arena, data.data, data.size);
        blob->exact = entry.exact;
        blob->cost_us = entry.cost_us;
        blob->size = entry.size;
        blob->id = entry.checksum;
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

static enum vkw_code attach_packs(struct call *call, struct pack_set *set, uint64_t id_bits,
                                  Vkw__Packs *reply, struct vkw_error *err)
{
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    for (size_t i = 0; i < view.count; i++) {
        uint64_t id = view.packs[i].id | id_bits;
        VKW_PUSH(&call->arena, reply, current, id);
        if (is_held(call->request->open_packs, id) || call->fds.count == VKW_CHANNEL_FDS_MAX)
            continue;
        int fd = fcntl(view.packs[i].fd, F_DUPFD_CLOEXEC, 0);
        if (fd < 0)
            return vkw_fail_errno(err, "cannot pass a pack");
        call->fds.fds[call->fds.count++] = fd;
        VKW_PUSH(&call->arena, reply, attached, id);
    }
    return VKW_OK;
}

/* What the client can do for its own pack set. */
static void describe_private_set(struct call *call, struct pack_set *own, Vkw__Packs *reply)
{
    struct daemon *daemon = call->daemon;
    const struct vkw_hash *real = pack_set_target(pack_set_base(own));
    struct vkw_target probed;
    struct compile_status status;
    reply->private_target = vkw_binary_hash(pack_set_target(own));
    reply->takes_blobs =
        !pool_is_paused(daemon->pool) && !proof_has_failed(daemon->store, real, NULL, &status);
    reply->has_recipes = pack_set_app(own)->listed;
    reply->needs_workers = pool_compiles(daemon->pool) && !pool_is_paused(daemon->pool) &&
                           !device_probe_find_cached(daemon->probe, real, &probed);
}

enum vkw_code handle_open_packs(struct call *call, struct vkw_error *err)
{
    const Vkw__OpenPacks *request = call->request->open_packs;
    if (call->client->peer.remote)
        return vkw_fail(err, VKW_UNSUPPORTED, "packs cannot be opened over TCP");
    struct pack_set *set, *own;
    VKW_TRY(call_check_batch(request->n_held, err));
    VKW_TRY(find_pack_set(call, &set, err));
    Vkw__Packs *reply = call_reply(call, VKW__REPLY__BODY_PACKS);
    if (!reply)
        return vkw_fail_memory(err);
    if (call_private_set(call, set, &own, NULL))
        own = NULL;
    /* A program that starts again at once finds what its last run made. */
    if (own && !request->n_held && pack_set_staged(own))
        pack_set_flush(own, err);

    /* The generation first: a change after this is told again, never missed. */
    pack_set_refresh(set);
    if (own)
        pack_set_refresh(own);
    call->watched = own ? own : set;
    call->generation = pack_set_generation(call->watched);
    reply->disabled = pack_set_app(set)->disabled;
    if (reply->disabled)
        return VKW_OK;
    if (own) {
        describe_private_set(call, own, reply);
        VKW_TRY(attach_packs(call, own, PRIVATE_PACK, reply, err));
    }
    return attach_packs(call, set, 0, reply, err);
}
