/* Which request goes to which handler, and who may make it. */
#include "fleet/server/handlers.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "fleet/server/reporter_quota.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

#define OFFER_SIZE_MAX (8 * VKW_MIB)
#define UPLOAD_SIZE_MAX (VKW_BUNDLE_MAX + 4 * VKW_KIB)

static enum vkw_code serve_object(struct http_call *call, struct vkw_error *err);
static enum vkw_code serve_access(struct http_call *call, struct vkw_error *err);

static const struct http_route {
    enum http_method method;
    enum vkw_role role;  /* the least that will do; 0 needs no credential, and has no member */
    const char *pattern; /* '@' stands for an app's hash, and '#' for an object's */
    size_t body_max;
    const char *action; /* for "a reader may not ..." */
    enum vkw_code (*serve)(struct http_call *call, struct vkw_error *err);
    enum route_id id;
} routes[] = {
    {HTTP_GET, VKW_ROLE_READER, "/" VKW_HEAD_PATH, 0, "read", serve_head, ROUTE_HEAD},
    {HTTP_GET, VKW_ROLE_READER, "/v1/apps/@/#", 0, "read", serve_object, ROUTE_OBJECT},
    {HTTP_GET, VKW_ROLE_READER, "/v1/access", 0, "read", serve_access, ROUTE_ACCESS},
    {HTTP_POST, VKW_ROLE_READER, "/v1/report", VKW_REPORT_MAX, "report", serve_report,
     ROUTE_REPORT},
    {HTTP_POST, VKW_ROLE_REPORTER, "/v1/apps/@/offer", OFFER_SIZE_MAX, "send recipes", serve_offer,
     ROUTE_OFFER},
    {HTTP_POST, VKW_ROLE_REPORTER, "/v1/apps/@/recipes", UPLOAD_SIZE_MAX, "send recipes",
     serve_recipes, ROUTE_RECIPES},
    {HTTP_POST, VKW_ROLE_BUILDER, "/v1/apps/@/lease", VKW_KIB, "take work", serve_lease,
     ROUTE_LEASE},
    {HTTP_POST, VKW_ROLE_BUILDER, "/v1/apps/@/blobs", UPLOAD_SIZE_MAX, "publish blobs", serve_blobs,
     ROUTE_BLOBS},
    {HTTP_GET, 0, "/health", 0, "read", serve_health, ROUTE_HEALTH},
    {HTTP_GET, VKW_ROLE_READER, "/metrics", 0, "read", serve_metrics, ROUTE_METRICS},
    {HTTP_GET, VKW_ROLE_READER, "/v1/status", 0, "read", serve_status, ROUTE_DASHBOARD},
    {HTTP_GET, VKW_ROLE_READER, "/", 0, "read", serve_dashboard, ROUTE_DASHBOARD},
    {HTTP_GET, VKW_ROLE_READER, "/dashboard.css", 0, "read", serve_dashboard, ROUTE_DASHBOARD},
    {HTTP_GET, VKW_ROLE_READER, "/dashboard.js", 0, "read", serve_dashboard, ROUTE_DASHBOARD},
    {HTTP_GET, VKW_ROLE_READER, "/dashboard.svg", 0, "read", serve_dashboard, ROUTE_DASHBOARD},
};

const char *const route_names[ROUTE_COUNT] = {"head",   "object",  "access",    "report",
                                              "offer",  "recipes", "lease",     "blobs",
                                              "health", "metrics", "dashboard", "other"};

/* Hashes have one spelling, so that a cache in front keeps each object once. */
static bool matches(const char *pattern, const char *path, struct http_call *call)
{
    for (; *pattern; pattern++) {
        if (*pattern != '@' && *pattern != '#') {
            if (*path++ != *pattern)
                return false;
            continue;
        }
        struct vkw_hex hex;
        if (strspn(path, "0123456789abcdef") != sizeof hex.text - 1)
            return false;
        vkw_text_copy(hex.text, sizeof hex.text, path);
        vkw_hash_parse(hex.text, *pattern == '@' ? &call->app : &call->name);
        path += sizeof hex.text - 1;
    }
    return !*path;
}

static void challenge(struct http_call *call, const char *reason)
{
    static const char *const headers[] = {"www-authenticate:", "Basic realm=\"vkwarm\"", NULL};
    http_refuse(call->response, 401, reason);
    call->response->headers = headers;
}

/* A request for the tree that has no credential may still get what is published. */
static bool is_public_read(const struct http_call *call)
{
    const char *authorization = call->request->authorization;
    return (!authorization || !authorization[0]) &&
           (call->route == ROUTE_HEAD || call->route == ROUTE_OBJECT ||
            call->route == ROUTE_ACCESS);
}

/* All that can be decided without storage. NULL once the response holds a refusal. */
static const struct http_route *screen(struct http_call *call, struct token *token)
{
    const struct http_route *route = NULL;
    bool other_method = false;
    for (size_t i = 0; !route && i < VKW_COUNT(routes); i++) {
        if (!matches(routes[i].pattern, call->request->path, call))
            continue;
        other_method = routes[i].method != call->request->method;
        route = other_method ? NULL : &routes[i];
    }
    call->route = route ? route->id : ROUTE_OTHER;
    if (route && (!route->role || is_public_read(call)))
        return route;

    struct vkw_error err;
    if (members_check_token(call->server->fleet, call->request->authorization, token, &err)) {
        challenge(call, err.message);
    } else if (!route) {
        http_refuse(call->response, other_method ? 405 : 404,
                    other_method ? "this path takes another method" : "there is no such path");
    } else if (token->role < route->role) {
        vkw_error_set(&err, VKW_DENIED, "a %s may not %s; that takes a %s's invite",
                      vkw_role_name(token->role), route->action, vkw_role_name(route->role));
        http_refuse(call->response, 403, err.message);
    }
    return call->response->status ? NULL : route;
}

static void count(const struct http_call *call)
{
    struct counts *counts = &call->server->counts;
    const struct http_response *response = call->response;
    counts->requests[call->route][VKW_MIN(response->status / 100, STATUS_CLASSES - 1)]++;
    counts->received_bytes += call->request->body.size;
    counts->sent_bytes += response->fd < 0 ? response->body.size : response->size;
    counts->no_room += response->status == 507;
}

size_t routes_admit(void *context, const struct http_request *request,
                    struct http_response *response)
{
    struct http_call call = {context, request, response};
    struct token token;
    const struct http_route *route = screen(&call, &token);
    if (!route)
        count(&call);
    return route ? route->body_max : 0;
}

/* The answer is the same whether or not the app exists. */
static enum vkw_code check_app(const struct http_call *call, struct vkw_error *err)
{
    if (call->member ? member_covers(call->member, &call->app, NULL)
                     : server_app(call->server, &call->app).published)
        return VKW_OK;
    if (!call->member)
        return vkw_fail(err, VKW_DENIED, "this app is not published");
    return vkw_fail(err, VKW_DENIED, "the invite of \"%s\" does not cover this app",
                    call->member->name);
}

static enum vkw_code serve(struct http_call *call, const struct http_route *route,
                           const struct token *token, struct vkw_error *err)
{
    /* A member takes a head that is older than its last, from another replica, for an attack. */
    bool exact = route->id == ROUTE_HEAD || route->method == HTTP_POST;
    uint64_t since = exact ? call->request->arrived_us : 0;
    if (is_public_read(call)) {
        bool is_public;
        VKW_TRY(server_is_public(call->server, since, &is_public, err));
        if (!is_public) {
            challenge(call, "no credential was sent, and this fleet publishes nothing");
            return VKW_OK;
        }
    } else if (route->role) {
        Vkw__Member *member;
        VKW_TRY(server_admit(call->server, token, since, &call->arena, &member, err));
        call->member = member;
        vkw_text_copy(call->response->user, sizeof call->response->user, member->name);
    }
    if (route->method == HTTP_POST && call->member && !reporter_quota_admit(call))
        return VKW_OK;
    if (strchr(route->pattern, '@'))
        VKW_TRY(check_app(call, err));
    call->response->status = 200;
    call->response->cache_control = "private, no-cache";
    return route->serve(call, err);
}

void routes_handle(void *context, const struct http_request *request,
                   struct http_response *response)
{
    struct http_call call = {context, request, response};
    struct token token;
    const struct http_route *route = screen(&call, &token);
    struct vkw_error err = {0};
    call.server->counts.running++;
    enum vkw_code code = route ? serve(&call, route, &token, &err) : VKW_OK;
    call.server->counts.running--;
    if (code != VKW_OK) {
        int status = vkw_http_status(code);
        vkw_log(status >= 500 ? VKW_LOG_ERROR : VKW_LOG_DEBUG, "%s from %s: %s", request->path,
                call.member ? call.member->name : "a stranger", err.message);
        response->etag[0] = '\0';
        http_refuse(response, status, err.message);
    }
    count(&call);
    vkw_arena_finish(&call.arena);
}

enum vkw_code call_parse(struct http_call *call, const ProtobufCMessageDescriptor *type,
                         void **message, struct vkw_error *err)
{
    *message = vkw_fleet_unpack(type, VKW_VIEW(call->request->body), &call->arena);
    return *message ? VKW_OK : vkw_fail(err, VKW_INVALID, "the body is not a %s", type->name);
}

enum vkw_code call_reply(struct http_call *call, const void *message, struct vkw_error *err)
{
    if (call->arena.failed)
        return vkw_fail_memory(err);
    call->response->content_type = "application/x-protobuf";
    vkw_message_pack(message, &call->response->body);
    return VKW_OK;
}

/* "bytes=FIRST-" or "bytes=FIRST-LAST". Any other range is answered in full, as HTTP allows. */
static bool parse_range(const char *header, uint64_t *first, uint64_t *last)
{
    char text[64];
    if (strncmp(header, "bytes=", 6) != 0)
        return false;
    vkw_text_copy(text, sizeof text, header + 6);
    char *dash = strchr(text, '-');
    if (!dash)
        return false;
    *dash = '\0';
    *last = UINT64_MAX;
    return vkw_parse_number(text, first) && (!dash[1] || vkw_parse_number(dash + 1, last)) &&
           *first <= *last;
}

static enum vkw_code serve_object(struct http_call *call, struct vkw_error *err)
{
    struct storage *storage = call->server->fleet->storage;
    struct http_response *response = call->response;
    int fd;
    uint64_t size, first, last;
    enum vkw_code code =
        storage->open(storage, vkw_object_path(&call->app, &call->name).text, &fd, &size, err);
    if (code == VKW_NOT_FOUND)
        return vkw_fail(err, code, "it has no object %.16s", vkw_hash_hex(&call->name).text);
    VKW_TRY(code);
    response->size = size;
    if (parse_range(call->request->range, &first, &last)) {
        if (first >= size) {
            close(fd);
            http_refuse(response, 416, "the range starts past the object's end");
            return VKW_OK;
        }
        last = VKW_MIN(last, size - 1);
        response->status = 206;
        response->offset = first;
        response->size = last - first + 1;
        snprintf(response->content_range, sizeof response->content_range,
                 "bytes %" PRIu64 "-%" PRIu64 "/%" PRIu64, first, last, size);
    }
    static const char *const ranges[] = {"accept-ranges:", "bytes", NULL};
    response->fd = fd;
    response->headers = ranges;
    response->content_type = "application/octet-stream";
    /* "private" keeps out a shared cache that does not ask /v1/access about each request. */
    response->cache_control = call->member ? "private, max-age=31536000, immutable"
                                           : "public, max-age=31536000, immutable";
    return VKW_OK;
}

/* Tells a caching proxy whether this member may have the object that X-Original-URI names. */
static enum vkw_code serve_access(struct http_call *call, struct vkw_error *err)
{
    if (!matches("/v1/apps/@/#", call->request->original_uri, call))
        return vkw_fail(err, VKW_DENIED, "X-Original-URI does not name an object");
    call->response->status = 204;
    return check_app(call, err);
}
