#include "daemon/server/private_set.h"

#include "daemon/store/pack_set.h"
#include "daemon/store/private_target.h"

static struct vkw_hash name_over(const struct call *call, const struct pack_set *shared)
{
    return private_target_name(pack_set_target(shared), &call->client->peer.owner,
                               pack_set_app(shared));
}

enum vkw_code call_check_owner(const struct call *call, struct vkw_error *err)
{
    if (!call->client->peer.has_owner)
        return vkw_fail(err, VKW_DENIED,
                        "blobs that are made on a client's side need a local client with a home "
                        "that it can write");
    return VKW_OK;
}

enum vkw_code call_private_set(struct call *call, struct pack_set *shared, struct pack_set **set,
                               struct vkw_error *err)
{
    VKW_TRY(call_check_owner(call, err));
    struct vkw_hash name = name_over(call, shared);
    VKW_TRY(call_pack_set(call, pack_set_app(shared), &name, set, err));
    pack_set_set_base(*set, shared);
    return VKW_OK;
}

struct pack_set *call_serving_set(struct call *call, struct pack_set *shared)
{
    if (!call->client->peer.has_owner)
        return shared;
    struct vkw_hash name = name_over(call, shared);
    for (struct pack_set *set = pack_set_app(shared)->pack_sets; set; set = pack_set_next(set)) {
        if (!vkw_hash_equal(pack_set_target(set), &name))
            continue;
        pack_set_set_base(set, shared);
        if (pack_set_staged(set))
            return set;
        VKW_AUTO(pack_set_view) view = pack_set_view(set);
        return view.count ? set : shared;
    }
    return shared;
}
