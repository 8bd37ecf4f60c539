/* Tells a reporter which of its objects, uses and aliases the fleet lacks. */
#include "fleet/catalog/apps.h"
#include "fleet/members/co_reports.h"
#include "fleet/server/handlers.h"

struct pending_offer {
    struct group_item item;
    struct http_call *call;
    const Vkw__Offer *offer;
    Vkw__Wanted wanted;
    const Vkw__Manifest *manifest;
};

/* A use that is withdrawn counts as known. */
static enum vkw_code weigh_use(const struct pending_offer *pending, const Vkw__Use *offered,
                               struct vkw_batch *batch, struct co_reports *co_reports,
                               uint64_t *known, struct vkw_error *err)
{
    const struct http_call *call = pending->call;
    struct vkw_db *index = call->server->index;
    struct vkw_pipeline_key use;
    if (!vkw_hash_from(&use.recipe, VKW_FIELD(offered->recipe)) ||
        !vkw_hash_from(&use.profile, VKW_FIELD(offered->profile)))
        return vkw_fail(err, VKW_INVALID, "a use in the offer is malformed");
    struct vkw_bytes key = VKW_BYTES(&use, sizeof use);
    VKW_TRY(index_get(index, &call->app, INDEX_USE, key, known, err));
    if (!*known) {
        *known = vkw_manifest_withdraws(pending->manifest, &use, NULL);
        return VKW_OK;
    }
    uint64_t weight;
    VKW_TRY(index_get(index, &call->app, INDEX_WEIGHT, key, &weight, err));
    index_put(batch, &call->app, INDEX_WEIGHT, key, weight + 1);
    return co_reports_add(co_reports, &(struct vkw_record){VKW_RECORD_USE, use.recipe, use.profile},
                          err);
}

static enum vkw_code answer_offer(struct pending_offer *pending, struct vkw_error *err)
{
    struct http_call *call = pending->call;
    struct fleet_server *server = call->server;
    const Vkw__Offer *offer = pending->offer;
    Vkw__Wanted *wanted = &pending->wanted;
    VKW_AUTO(vkw_batch) batch = {0};
    VKW_AUTO(co_reports)
    co_reports = {server->fleet, server->index, &call->app, member_sender(call->member)};
    uint64_t known;
    for (uint32_t i = 0; i < offer->n_uses; i++) {
        VKW_TRY(weigh_use(pending, offer->uses[i], &batch, &co_reports, &known, err));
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
        struct vkw_record alias = {VKW_RECORD_ALIAS, .data = VKW_FIELD(offer->aliases[i])};
        VKW_TRY(index_get(server->index, &call->app, INDEX_ALIAS, alias.data, &known, err));
        if (known)
            VKW_TRY(co_reports_add(&co_reports, &alias, err));
        else
            VKW_PUSH(&call->arena, wanted, aliases, i);
    }
    co_reports_store(&co_reports);
    return vkw_db_write(server->index, &batch, VKW_SURVIVE_KILL, err);
}

static enum vkw_code follow_app(struct fleet_server *server, struct snapshot *snapshot,
                                struct group_item *first, struct vkw_error *err)
{
    struct app_snapshot view;
    VKW_TRY(apps_check_enabled(snapshot->head, &first->app, err));
    VKW_TRY(app_snapshot_open(&view, server->fleet, snapshot, &first->app, "", err));
    for (struct group_item *item = first, *end = group_next_app(first); item != end;
         item = item->next)
        ((struct pending_offer *)item)->manifest = view.manifest;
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
        group_fail(first, group_next_app(first), follow_app(server, &snapshot, first, &err), &err);
    for (struct group_item *item = items; item; item = item->next)
        if (!item->error.code)
            item->error.code = answer_offer((struct pending_offer *)item, &item->error);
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
