/* Answers with the view of the head that the asker may see. */
#include <stdio.h>

#include "fleet/catalog/view.h"
#include "fleet/server/handlers.h"

/* Covers only what a member acts on, so a change to an app that it cannot see is no change. */
static struct vkw_hex tag_of(const Vkw__Head *view, uint64_t period)
{
    const uint64_t numbers[] = {view->epoch, view->n_revoked, view->n_roots, period};
    struct vkw_hasher hasher;
    vkw_hasher_init(&hasher);
    vkw_hasher_add(&hasher, numbers, sizeof numbers);
    for (size_t i = 0; i < view->n_revoked; i++)
        vkw_hasher_add(&hasher, view->revoked[i].data, VKW_HASH_SIZE);
    for (size_t i = 0; i < view->n_apps; i++) {
        const bool flags[] = {view->apps[i]->disabled, view->apps[i]->published};
        vkw_hasher_add(&hasher, view->apps[i]->manifest.data, VKW_HASH_SIZE);
        vkw_hasher_add(&hasher, flags, sizeof flags);
    }
    struct vkw_hash hash = vkw_hasher_end(&hasher);
    return vkw_hex(VKW_BYTES(&hash, 12));
}

static enum vkw_code renew(struct http_call *call, struct view_choice choice, uint64_t period,
                           struct vkw_arena *arena, struct kept_view *kept, struct vkw_error *err)
{
    const struct fleet_server *server = call->server;
    Vkw__Head view;
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(view_make(server->current.head, choice, &call->arena, &view, err));
    struct vkw_hex tag = tag_of(&view, period);
    if (!choice.app_count || !strstr(call->request->if_none_match, tag.text))
        VKW_TRY(view_sign(server->fleet, &server->current.key, &view, &bytes, err));
    ProtobufCBinaryData copy = vkw_binary_copy(arena, bytes.data, bytes.size);
    if (copy.len != bytes.size)
        return vkw_fail_memory(err);
    *kept = (struct kept_view){period, tag, VKW_FIELD(copy)};
    return VKW_OK;
}

static enum vkw_code write_head(struct http_call *call, struct vkw_error *err)
{
    struct fleet_server *server = call->server;
    struct http_response *response = call->response;
    struct view_choice choice = {.published = true};
    if (call->member)
        choice = (struct view_choice){call->member->apps, call->member->n_apps};
    struct kept_view own = {0};
    struct kept_view *kept = choice.app_count ? &own : &server->views[choice.published];
    uint64_t period = view_period(server->fleet, catalog_now_ms());
    if (!kept->bytes.size || kept->period != period)
        VKW_TRY(renew(call, choice, period, kept == &own ? &call->arena : &server->current.arena,
                      kept, err));
    snprintf(response->etag, sizeof response->etag, "\"%s\"", kept->tag.text);
    if (strstr(call->request->if_none_match, kept->tag.text)) {
        response->status = 304;
        return VKW_OK;
    }
    response->content_type = "application/octet-stream";
    vkw_buffer_append(&response->body, kept->bytes.data, kept->bytes.size);
    return VKW_OK;
}

enum vkw_code serve_head(struct http_call *call, struct vkw_error *err)
{
    pthread_mutex_lock(&call->server->read_lock);
    enum vkw_code code = write_head(call, err);
    pthread_mutex_unlock(&call->server->read_lock);
    return code;
}
