/* An HTTP server on libwebsockets. One thread moves the bytes of every connection, and handlers
 * block on other threads: one pool for GET and HEAD and one for POST, so writers never hold up
 * readers. */
#ifndef VKW_HTTP_SERVER_H
#define VKW_HTTP_SERVER_H

#include "lib/util/buffer.h"
#include "lib/util/error.h"

enum http_method {
    HTTP_OTHER,
    HTTP_GET, /* HEAD too: its reply loses the body on the way out */
    HTTP_POST,
};

/* A header that is absent or too long is empty. */
struct http_request {
    enum http_method method;
    bool headers_only; /* HEAD */
    char path[256];    /* decoded, without the query */
    char authorization[512];
    char if_none_match[256];
    char range[64];
    char original_uri[256]; /* X-Original-URI, from a proxy */
    struct vkw_buffer body;
    uint64_t arrived_us; /* by vkw_now_us */
};

/* The body is `body`, or if `fd` is not -1, `size` bytes of that file from `offset`. */
struct http_response {
    int status;
    const char *content_type;  /* may be NULL */
    const char *cache_control; /* may be NULL */
    char user[132];            /* for the access log */
    char etag[72];
    char content_range[80];
    /* Static "name:" and value pairs, ending with NULL. May be NULL. */
    const char *const *headers;
    struct vkw_buffer body;
    int fd; /* closed by the server */
    uint64_t offset;
    uint64_t size;
};

/* What the server refuses by itself, for which no handler is called. */
enum http_refusal {
    HTTP_BAD_LENGTH,
    HTTP_TOO_LARGE,
    HTTP_BUSY_WITH_UPLOADS,
    HTTP_TOO_MANY_CONNECTIONS,
    HTTP_LONG_HEADERS,
    HTTP_REFUSAL_COUNT
};

extern const char *const http_refusal_names[HTTP_REFUSAL_COUNT];

struct http_options {
    const char *host; /* NULL for every address */
    const char *port;
    const char *certificate; /* NULL for plain HTTP */
    const char *key;
    /* These three may be NULL. */
    const char *prefix;         /* "/a/b", to serve under that path too */
    const char *access_log;     /* a file to append to, or "-" for stdout */
    _Atomic uint64_t *refusals; /* counts by enum http_refusal */
    /* For a side job of another program: one thread for handlers, a few connections, and the
     * process's limit on descriptors left as it is. */
    bool small;
    /* How large a body this request may bring. Runs on the server's thread, so it must not block.
     * It may refuse the request by setting the response's status. */
    size_t (*admit)(void *context, const struct http_request *request,
                    struct http_response *response);
    void (*handle)(void *context, const struct http_request *request,
                   struct http_response *response);
    void *context;
};

struct http_server;

enum vkw_code http_start(const struct http_options *options, struct http_server **server,
                         struct vkw_error *err);
/* Lets running handlers end, closes every connection, and frees the server. */
void http_stop(struct http_server *server);

/* Opens the access log again, and reads the certificate again for new connections. */
void http_reload(struct http_server *server);

/* Whether the server's thread has run since the last call, which also wakes it. For a watchdog. */
bool http_is_alive(struct http_server *server);

/* Makes the response one line of plain text. */
void http_refuse(struct http_response *response, int status, const char *message);

#endif
