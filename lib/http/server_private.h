/* What the files of the HTTP server share. */
#ifndef VKW_HTTP_SERVER_PRIVATE_H
#define VKW_HTTP_SERVER_PRIVATE_H

#include <libwebsockets.h>
#include <pthread.h>
#include <stdatomic.h>

#include "lib/http/server.h"

#define READ_WORKERS 16
#define WRITE_WORKERS 128 /* most of them wait for one another, to be committed as a group */
#define SMALL_CONNECTIONS 32
#define SURPLUS_CONNECTIONS 16 /* past the limit, only to be told so */
#define HEADERS_MAX (32 * VKW_KIB)
#define LOG_GAP_MS 10000
#define BODIES_MAX (512 * VKW_MIB)
#define CHUNK (128 * VKW_KIB)
/* For a handshake and headers, between pieces of a body, and for a handler. */
#define HEADER_SECONDS 10
#define PROGRESS_SECONDS 60
#define HANDLER_SECONDS 600
#define LINGER_SECONDS 4

enum stage {
    RECEIVING,
    REFUSED, /* answered already: the rest of its body is dropped */
    WORKING,
    ANSWERED,
    SENDING,
};

struct exchange {
    struct exchange *next;
    struct lws *connection; /* NULL once it has closed */
    enum stage stage;
    bool body_ended;
    uint64_t expected; /* bytes of the body yet to come */
    size_t reserved;
    struct http_request request;
    struct http_response response;
};

struct queue {
    struct http_server *server;
    pthread_cond_t filled;
    struct exchange *first, *last;
};

struct http_server {
    struct http_options options;
    struct lws_context *context;
    struct lws_vhost *vhost;
    SSL_CTX *tls;
    int access_log;
    uint64_t quiet_until[HTTP_REFUSAL_COUNT];
    size_t connections, connections_max, body_bytes;
    uint8_t chunk[LWS_PRE + CHUNK];
    pthread_t threads[READ_WORKERS + WRITE_WORKERS + 1];
    size_t thread_count;
    atomic_bool stopping, asked_to_wake, asked_to_reload;
    pthread_mutex_t lock; /* guards the queues */
    struct queue reads, writes, finished;
};

/* exchange.c. The on_ functions give -1 to end the connection. */

void server_refuse(struct http_server *server, enum http_refusal why,
                   struct http_response *response);
struct exchange *queue_pop(struct queue *queue, bool wait);
void *exchange_work(void *context);
void exchange_destroy(struct http_server *server, struct exchange *exchange);
void exchange_let_go(struct http_server *server, struct exchange **slot);
void exchange_on_finished(struct http_server *server);
int exchange_on_request(struct http_server *server, struct lws *connection, const char *path,
                        struct exchange **slot);
int exchange_on_body(struct exchange *exchange, struct vkw_bytes piece);
int exchange_on_body_end(struct http_server *server, struct exchange *exchange);
int exchange_on_writable(struct http_server *server, struct lws *connection,
                         struct exchange **slot);

/* listener.c */

/* `host` is NULL for every address. */
enum vkw_code listener_open(const char *host, const char *port, int *listener,
                            struct vkw_error *err);
/* Raises the process's limit on descriptors, and gives how many connections that allows. */
size_t listener_claim_descriptors(void);

/* headers.c */

/* Empty if it is absent or too long. */
void header_copy(struct lws *connection, enum lws_token_indexes token, char *out, size_t capacity);
/* `prefix` is taken off the path if it is there. */
void headers_read(struct lws *connection, const char *path, const char *prefix,
                  struct http_request *request);
/* `room` is for libwebsockets, with LWS_PRE bytes before it. `last` ends the connection. */
bool headers_send(struct lws *connection, const struct http_response *response, bool last,
                  uint8_t *room, size_t size);

/* access_log.c */

void access_log_write(int fd, struct lws *connection, const struct http_request *request,
                      const struct http_response *response);

#endif
