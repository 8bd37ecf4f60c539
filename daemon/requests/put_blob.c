/* A blob that a program took from its own compiles. */
#include "daemon/server/private_set.h"
#include "daemon/store/pack_set.h"
#include "daemon/store/private_target.h"

static enum vkw_code parse_identifiers(struct call *call, struct pack_set_item *item,
                                       struct vkw_error *err)
{
    const Vkw__PutBlob *request = call->request->put_blob;
    size_t count = request->n_identifiers;
    struct vkw_hash *modules = VKW_ARENA_NEW(&call->arena, struct vkw_hash, count);
    struct vkw_identifier *names = VKW_ARENA_NEW(&call->arena, struct vkw_identifier, count);
    if (call->arena.failed)
        return vkw_fail_memory(err);
    for (size_t i = 0; i < count; i++) {
        VKW_TRY(call_parse_hash(request->identifiers[i]->module, &modules[i], err));
        if (!vkw_identifier_from(&names[i], VKW_FIELD(request->identifiers[i]->identifier)))
            return vkw_fail(err, VKW_INVALID, "an identifier has 1 to 32 bytes");
    }
    item->module_count = count;
    item->modules = modules;
    item->identifiers = names;
    return VKW_OK;
}

static enum vkw_code parse_items(struct call *call, struct pack_set_item *items,
                                 struct vkw_error *err)
{
    const Vkw__PutBlob *request = call->request->put_blob;
    for (size_t i = 0; i < request->n_recipes; i++) {
        VKW_TRY(call_parse_hash(request->recipes[i], &items[i].use.recipe, err));
        VKW_TRY(call_parse_hash(request->profile, &items[i].use.profile, err));
        items[i].blob = VKW_FIELD(request->data);
        items[i].cost_us = request->costs_us[i];
    }
    return parse_identifiers(call, items, err);
}

enum vkw_code handle_put_blob(struct call *call, struct vkw_error *err)
{
    const Vkw__PutBlob *request = call->request->put_blob;
    const struct client_info *client = call->client;
    VKW_TRY(call_check_batch(VKW_MAX(request->n_recipes, request->n_identifiers), err));
    if (!request->n_recipes || request->n_costs_us != request->n_recipes)
        return vkw_fail(err, VKW_INVALID, "a blob needs recipes, and a cost for each");
    if (request->data.len > VKW_BLOB_MAX)
        return vkw_fail(err, VKW_LIMIT, "a blob is past the limit of %s",
                        vkw_text_size(VKW_BLOB_MAX).text);
    if (!client->has_target || !vkw_target_owns(&client->target, VKW_FIELD(request->data)))
        return vkw_fail(err, VKW_INVALID, "the blob's header is not that of the target in Hello");

    struct app *app;
    struct pack_set *set;
    VKW_TRY(call_known_app(call, &app, err));
    VKW_TRY(call_check_enabled(app, err));
    VKW_TRY(call_pack_set(call, app, &client->target.name, &set, err));
    VKW_TRY(call_private_set(call, set, &set, err));
    struct pack_set_item *items =
        VKW_ARENA_NEW(&call->arena, struct pack_set_item, request->n_recipes);
    if (!items)
        return vkw_fail_memory(err);
    VKW_TRY(parse_items(call, items, err));
    struct vkw_target target = client->target;
    private_target_make(&target, &client->peer.owner, app);
    items->algorithm = target.algorithm;
    VKW_TRY(pack_set_stage_all(set, items, request->n_recipes, err));
    return call_reply_done(call, "", err);
}
