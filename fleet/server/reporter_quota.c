#include "fleet/server/reporter_quota.h"

#include "lib/util/clock.h"
#include "lib/util/text.h"

#define MINUTE_US 60000000

enum vkw_code reporter_quota_check(const struct http_call *call, const Vkw__Head *head,
                                   uint64_t bytes, struct vkw_error *err)
{
    const struct settings *settings = &call->server->fleet->settings;
    if (call->member->role != VKW_ROLE_REPORTER)
        return VKW_OK;
    uint64_t sender = member_sender(call->member);
    struct sender_usage usage = catalog_usage(head, sender);
    const Vkw__Head__App *app = vkw_head_entry(head, &call->app);
    if (settings->reporter_apps && usage.apps >= settings->reporter_apps &&
        !(app && catalog_share(app, sender)))
        return vkw_fail(err, VKW_NO_SPACE,
                        "\"%s\" has sent recipes for %s, which is the fleet's reporter_apps",
                        call->member->name, vkw_text_count(usage.apps, "app").text);
    if (settings->reporter_bytes && usage.bytes + bytes > settings->reporter_bytes)
        return vkw_fail(err, VKW_NO_SPACE, "\"%s\" would pass the fleet's reporter_bytes of %s",
                        call->member->name, vkw_text_size(settings->reporter_bytes).text);
    return VKW_OK;
}

enum vkw_code reporter_quota_charge(const struct http_call *call, struct snapshot *snapshot,
                                    uint64_t bytes, struct vkw_error *err)
{
    if (call->member->role != VKW_ROLE_REPORTER)
        return VKW_OK;
    VKW_TRY(reporter_quota_check(call, snapshot->head, bytes, err));
    Vkw__Head__App *app = vkw_head_entry(snapshot->head, &call->app);
    Vkw__Head__Share *share = catalog_share(app, member_sender(call->member));
    if (!share) {
        share = vkw_message_create(&vkw__head__share__descriptor, &snapshot->arena);
        if (!share)
            return vkw_fail_memory(err);
        share->sender = member_sender(call->member);
        CATALOG_INSERT(&snapshot->arena, app, shares, app->n_shares, share);
    }
    share->bytes += bytes;
    return VKW_OK;
}

bool reporter_quota_admit(struct http_call *call)
{
    struct fleet_server *server = call->server;
    uint64_t limit = server->fleet->settings.reporter_requests, now = vkw_now_us();
    if (!limit || call->member->role != VKW_ROLE_REPORTER)
        return true;
    uint64_t sender = member_sender(call->member);
    pthread_mutex_lock(&server->read_lock);
    if (now >= server->requests_until) {
        vkw_map_finish(&server->requests);
        server->requests = VKW_MAP(uint64_t, uint64_t);
        server->requests_until = now + MINUTE_US;
    }
    uint64_t *count = vkw_map_put(&server->requests, &sender, NULL);
    bool admitted = !count || ++*count <= limit;
    pthread_mutex_unlock(&server->read_lock);
    static const char *const headers[] = {"retry-after:", "60", NULL};
    if (!admitted) {
        http_refuse(call->response, 429,
                    "this invite has used up the fleet's reporter_requests for this minute");
        call->response->headers = headers;
    }
    return admitted;
}
