#include "lib/http/server_private.h"
#include "lib/util/clock.h"
#include "lib/util/text.h"

void header_copy(struct lws *connection, enum lws_token_indexes token, char *out, size_t capacity)
{
    if (lws_hdr_copy(connection, out, (int)capacity, token) <= 0)
        out[0] = '\0';
}

void headers_read(struct lws *connection, const char *path, const char *prefix,
                  struct http_request *request)
{
    request->arrived_us = vkw_now_us();
    request->headers_only = lws_hdr_total_length(connection, WSI_TOKEN_HEAD_URI);
    if (request->headers_only || lws_hdr_total_length(connection, WSI_TOKEN_GET_URI))
        request->method = HTTP_GET;
    else if (lws_hdr_total_length(connection, WSI_TOKEN_POST_URI))
        request->method = HTTP_POST;
    size_t length = prefix ? strlen(prefix) : 0;
    if (path && length && strncmp(path, prefix, length) == 0 && path[length] == '/')
        path += length;
    if (path && strlen(path) < sizeof request->path)
        vkw_text_copy(request->path, sizeof request->path, path);
    header_copy(connection, WSI_TOKEN_HTTP_AUTHORIZATION, request->authorization,
                sizeof request->authorization);
    header_copy(connection, WSI_TOKEN_HTTP_IF_NONE_MATCH, request->if_none_match,
                sizeof request->if_none_match);
    header_copy(connection, WSI_TOKEN_HTTP_RANGE, request->range, sizeof request->range);
    static const char original[] = "x-original-uri:";
    if (lws_hdr_custom_copy(connection, request->original_uri, sizeof request->original_uri,
                            original, sizeof original - 1) <= 0)
        request->original_uri[0] = '\0';
}

static bool add_header(struct lws *connection, const char *name, const char *value, uint8_t **at,
                       uint8_t *end)
{
    return !value || !value[0] ||
           !lws_add_http_header_by_name(connection, (const uint8_t *)name, (const uint8_t *)value,
                                        (int)strlen(value), at, end);
}

bool headers_send(struct lws *connection, const struct http_response *response, bool last,
                  uint8_t *room, size_t size)
{
    uint8_t *at = room, *end = room + size;
    bool good = !lws_add_http_header_status(connection, response->status, &at, end) &&
                add_header(connection, "content-type:", response->content_type, &at, end) &&
                add_header(connection, "cache-control:", response->cache_control, &at, end) &&
                add_header(connection, "etag:", response->etag, &at, end) &&
                add_header(connection, "content-range:", response->content_range, &at, end) &&
                add_header(connection, "connection:", last ? "close" : NULL, &at, end);
    for (const char *const *pair = response->headers; good && pair && pair[0]; pair += 2)
        good = add_header(connection, pair[0], pair[1], &at, end);
    if (good && response->status != 304 && response->status != 204)
        good = !lws_add_http_header_content_length(connection, response->size, &at, end);
    return good && !lws_finalize_write_http_header(connection, room, &at, end);
}
