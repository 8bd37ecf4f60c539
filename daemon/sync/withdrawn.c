#include "daemon/sync/withdrawn.h"

#include "daemon/sync/state.h"

struct withdrawn_search {
    const struct remote_app *remote;
    const struct app *app;
    const struct vkw_hash *target;
    const struct vkw_hash *listed; /* the name that the fleet has the target's blobs under */
    struct vkw_buffer uses;
    struct vkw_batch notes;
};

static void withdrawn_search_finish(struct withdrawn_search *search)
{
    vkw_buffer_finish(&search->uses);
    vkw_batch_finish(&search->notes);
}

/* A fleet can take back only what it gave. */
static enum vkw_code match_use(void *context, const struct vkw_pipeline_key *use, bool links,
                               struct vkw_error *err)
{
    (void)links;
    struct withdrawn_search *search = context;
    const struct fleet_session *session = search->remote->session;
    if (!vkw_manifest_withdraws(search->remote->manifest, use, search->listed))
        return VKW_OK;
    VKW_AUTO(vkw_buffer) origin = {0};
    struct state_key key = state_blob_key(session->membership, search->app, search->target, use);
    enum vkw_code code = vkw_db_get(store_db(session->store), VKW_VIEW(key), &origin, err);
    if (code != VKW_OK)
        return code == VKW_NOT_FOUND ? VKW_OK : code;
    vkw_buffer_append(&search->uses, use, sizeof *use);
    vkw_batch_delete(&search->notes, VKW_VIEW(key));
    return search->uses.failed ? vkw_fail_memory(err) : VKW_OK;
}

static uint64_t checksum_of(const Vkw__Manifest *manifest)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < manifest->n_withdrawn; i++) {
        const Vkw__Manifest__Withdrawal *item = manifest->withdrawn[i];
        const ProtobufCBinaryData parts[] = {item->recipe, item->profile, item->target};
        for (size_t j = 0; j < VKW_COUNT(parts); j++)
            sum = vkw_checksum(parts[j].data, parts[j].len, sum);
    }
    return sum;
}

enum vkw_code withdrawn_remove(const struct remote_app *remote, struct app *app,
                               const struct vkw_target *device, struct vkw_error *err)
{
    const struct vkw_hash *target = &device->name;
    struct store *store = remote->session->store;
    struct state_key key =
        state_key(remote->session->membership, app, STATE_WITHDRAWN, target, sizeof *target);
    uint64_t done, wanted = checksum_of(remote->manifest);
    state_get(store, key, &done, sizeof done);
    if (done == wanted)
        return VKW_OK;
    VKW_AUTO(withdrawn_search)
    search = {remote, app, target, vkw_manifest_list_name(remote->manifest, device)};
    struct pack_set *set;
    VKW_TRY(store_each_use(store, app, match_use, &search, err));
    VKW_TRY(store_pack_set(store, app, target, &set, err));
    if (search.uses.size)
        VKW_TRY(pack_set_remove(
            set,
            &(struct pack_set_removal){(const void *)search.uses.data,
                                       VKW_LENGTH(search.uses, struct vkw_pipeline_key)},
            err));
    state_put(&search.notes, key, &wanted, sizeof wanted);
    return vkw_db_write(store_db(store), &search.notes, VKW_SURVIVE_KILL, err);
}
