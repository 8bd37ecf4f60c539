/* A blocking client for a fleet's server or a mirror, on libcurl. It keeps its connection between
 * requests. One thread at a time may use it. */
#ifndef VKW_HTTP_CLIENT_H
#define VKW_HTTP_CLIENT_H

#include <stdatomic.h>

#include "lib/util/buffer.h"
#include "lib/util/error.h"

#define VKW_URL_MAX 2048

struct vkw_url {
    char text[VKW_URL_MAX]; /* without a slash at its end */
    char host[256];         /* without brackets */
    char port[8];
};

/* https://HOST[:PORT], with a path if a proxy mounts the server under one. */
enum vkw_code vkw_url_parse_server(const char *text, struct vkw_url *url, struct vkw_error *err);
/* An https:, http: or file: URL, or an absolute path. Sets only `text`. */
enum vkw_code vkw_url_parse_mirror(const char *text, struct vkw_url *url, struct vkw_error *err);

/* Of a server's URL: "/a/b", or "". */
static inline const char *vkw_url_path(const struct vkw_url *url)
{
    return strchrnul(url->text + strlen("https://"), '/');
}

/* A limit on both directions together, which any number of links may share. */
struct vkw_rate_limit {
    uint64_t bytes_per_second;
    _Atomic uint64_t busy_until;
};

/* What the clients of one job share. Starts as {0}, and outlives them. */
struct vkw_http_transfer {
    _Atomic uint64_t sent; /* HTTP headers and bodies */
    _Atomic uint64_t received;
    struct vkw_rate_limit *rate_limit; /* NULL for no limit */
    /* Polled some 20 times a second during a request, on the request's thread. May be NULL. */
    bool (*cancelled)(void *context);
    void *context;
};

struct vkw_http_options {
    const char *url;
    /* With a token the peer is the server: only `ca` is trusted, if it is given, and no redirect is
     * followed. Without one it is a mirror, and `ca` adds to the system's authorities. */
    const char *token;
    const char *ca;
    struct vkw_http_transfer *transfer;
};

/* A header line that makes a request conditional. Empty for none. */
struct vkw_validator {
    char line[200];
};

struct vkw_request {
    const char *path;
    const struct vkw_bytes *body; /* POST if set, else GET */
    /* Receives the reply. What it already holds is taken as the reply's start, and only the rest is
     * asked for. After a failure it holds all that did arrive. */
    struct vkw_buffer *reply;
    size_t limit;
    /* May be NULL. Sent, and replaced by the reply's. */
    struct vkw_validator *validator;
    /* May be NULL. Called as `reply` grows. */
    void (*grew)(void *context, const struct vkw_buffer *reply);
    void *context;
    bool unchanged; /* set if the validator still holds */
};

struct vkw_http;

enum vkw_code vkw_http_create(const struct vkw_http_options *options, struct vkw_http **http,
                              struct vkw_error *err);
void vkw_http_destroy(struct vkw_http *http);
/* VKW_UNAVAILABLE and VKW_TIMEOUT are worth trying again. VKW_DENIED is a refused credential or
 * certificate. */
enum vkw_code vkw_http_send(struct vkw_http *http, struct vkw_request *request,
                            struct vkw_error *err);

/* The status that a server answers a failure with, and that the client turns back into the code. */
int vkw_http_status(enum vkw_code code);

#endif
