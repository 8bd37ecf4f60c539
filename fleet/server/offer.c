/* Tells a reporter which of its objects, uses and aliases the fleet lacks. */
#include "fleet/catalog/apps.h"
#include "fleet/server/handlers.h"

static enum vkw_code weigh_use(struct http_call *call, const Vkw__Use *offered,
                               struct vkw_batch *batch, uint64_t *known, struct vkw_error *err)
{
    struct vkw_db *index = call->server->index;
    struct vkw_pipeline_key use;
    if (!vkw_hash_from(&use.recipe, VKW_FIELD(offered->recipe)) ||
        !vkw_hash_from(&use.profile, VKW_FIELD(offered->profile)))
        return vkw_fail(err, VKW_INVALID, "a use in the offer is malformed");
    struct vkw_bytes key = VKW_BYTES(&use, sizeof use);
    VKW_TRY(index_get(index, &call->app, INDEX_USE, key, known, err));
    if (*known) {
        uint64_t weight;
        VKW_TRY(index_get(index, &call->app, INDEX_WEIGHT, key, &weight, err));
        index_put(batch, &call->app, INDEX_WEIGHT, key, weight + 1);
    }
    return VKW_OK;
}

static enum vkw_code answer_offer(struct http_call *call, const Vkw__Offer *offer,
                                  Vkw__Wanted *wanted, struct vkw_error *err)
{
    struct fleet_server *server = call->server;
    VKW_AUTO(vkw_batch) batch = {0};
    uint64_t known;
    for (uint32_t i = 0; i < offer->n_uses; i++) {
        VKW_TRY(weigh_use(call, offer->uses[i], &batch, &known, err));
        if (!known)
            VKW_PUSH(&call->arena, wanted, uses, i);
    }
    for (uint32_t i = 0; i < offer->n_objects; i++) {
        VKW_TRY(index_get(server->index, &call->app, INDEX_OBJECT, VKW_FIELD(offer->objects[i]),
                          &known, err));
        if (!known)
            VKW_PUSH(&call->arena, wanted, objects, i);
    }
    for (uint32_t i = 0; i < offer->n_aliases; i++) {
        VKW_TRY(index_get(server->index, &call->app, INDEX_ALIAS, VKW_FIELD(offer->aliases[i]),
                          &known, err));
        if (!known)
            VKW_PUSH(&call->arena, wanted, aliases, i);
    }
    return vkw_db_write(server->index, &batch, VKW_SURVIVE_KILL, err);
}

struct pending_offer {
    struct group_item item;
    struct http_call *call;
    const Vkw__Offer *offer;
    Vkw__Wanted wanted;
};

static enum vkw_code follow_app(struct fleet_server *server, struct snapshot *snapshot,
                                const struct vkw_hash *app, struct vkw_error *err)
{
    struct app_snapshot view;
    VKW_TRY(apps_check_enabled(snapshot->head, app, err));
    VKW_TRY(app_snapshot_open(&view, server->fleet, snapshot, app, "", err));
    return index_follow(server->index, &view, NULL, err);
}

static void answer_offers(void *context, struct group_item *items)
{
    struct fleet_server *server = context;
    VKW_AUTO(snapshot) snapshot = {0};
    struct vkw_error err;
    enum vkw_code code = catalog_load(server->fleet, &snapshot, &err);
    group_fail(items, NULL, code, &err);
    for (struct group_item *first = items; !code && first; first = group_next_app(first))
        group_fail(first, group_next_app(first), follow_app(server, &snapshot, &first->app, &err),
                   &err);
    for (struct group_item *item = items; item; item = item->next) {
        struct pending_offer *pending = (struct pending_offer *)item;
        if (!item->error.code)
            item->error.code =
                answer_offer(pending->call, pending->offer, &pending->wanted, &item->error);
    }
}

enum vkw_code serve_offer(struct http_call *call, struct vkw_error *err)
{
    void *message;
    VKW_TRY(call_parse(call, &vkw__offer__descriptor, &message, err));
    const Vkw__Offer *offer = message;
    if (VKW_MAX(offer->n_uses, VKW_MAX(offer->n_objects, offer->n_aliases)) > VKW_OFFER_MAX)
        return vkw_fail(err, VKW_LIMIT, "an offer has at most %d of each kind", VKW_OFFER_MAX);
    struct fleet_server *server = call->server;
    struct pending_offer pending = {{call->app}, call, offer, VKW__WANTED__INIT};
    VKW_TRY(group_join(&server->offers, &pending.item, &server->write_lock, answer_offers, server,
                       err));
    return call_reply(call, &pending.wanted, err);
}
