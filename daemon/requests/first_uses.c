/* The order in which programs ask for pipelines: they report it, and read it to load ahead. */
#include <time.h>

#include "daemon/server/call.h"
#include "daemon/store/first_use.h"
#include "daemon/store/retired.h"

#define ORDER_MAX 16384

enum vkw_code handle_first_uses(struct call *call, struct vkw_error *err)
{
    const Vkw__FirstUses *request = call->request->first_uses;
    size_t count = request->recipes.len / VKW_HASH_SIZE;
    if (request->recipes.len % VKW_HASH_SIZE)
        return vkw_fail(err, VKW_INVALID, "%zu bytes are no list of hashes", request->recipes.len);
    VKW_TRY(call_check_batch(count, err));
    struct app *app;
    VKW_TRY(call_known_app(call, &app, err));
    VKW_TRY(call_check_enabled(app, err));
    struct first_use *uses = VKW_ARENA_NEW(&call->arena, struct first_use, count);
    if (!uses)
        return vkw_fail_memory(err);
    uint64_t now = (uint64_t)time(NULL);
    for (size_t i = 0; i < count; i++)
        uses[i] =
            (struct first_use){((const struct vkw_hash *)request->recipes.data)[i],
                               (uint32_t)VKW_MIN((uint64_t)request->position + i, UINT32_MAX), now};
    app_touch(app);
    VKW_TRY(store_note_play(call->daemon->store, app, now, err));
    VKW_TRY(store_note_first_uses(call->daemon->store, app, uses, count, err));
    return call_reply_done(call, "", err);
}

enum vkw_code handle_get_first_uses(struct call *call, struct vkw_error *err)
{
    struct app *app;
    VKW_TRY(call_known_app(call, &app, err));
    VKW_AUTO(vkw_buffer) uses = {0};
    VKW_TRY(store_list_first_uses(call->daemon->store, app, ORDER_MAX, &uses, err));
    size_t count = VKW_LENGTH(uses, struct first_use);
    struct vkw_hash *recipes = VKW_ARENA_NEW(&call->arena, struct vkw_hash, count);
    Vkw__FirstUses *reply = call_reply(call, VKW__REPLY__BODY_FIRST_USES);
    if (!reply || !recipes)
        return vkw_fail_memory(err);
    for (size_t i = 0; i < count; i++)
        recipes[i] = ((const struct first_use *)uses.data)[i].recipe;
    reply->recipes = vkw_binary(VKW_BYTES(recipes, count * sizeof *recipes));
    return VKW_OK;
}
