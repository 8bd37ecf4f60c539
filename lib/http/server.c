/* An exchange is one request and its response:
 *
 *     on_request -> on_body... -> dispatch -> (worker) -> on_finished -> on_writable... -> freed
 *
 * Between dispatch and on_finished it belongs to a queue or a worker, and a connection that closes
 * only lets go of it. Otherwise it belongs to its connection. */
#include "lib/http/server.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdatomic.h>

#include "lib/http/server_private.h"
#include "lib/util/clock.h"
#include "lib/util/file.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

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

const char *const http_refusal_names[] = {"bad_length", "too_large", "busy_with_uploads",
                                          "too_many_connections", "long_headers"};

static const struct {
    int status;
    const char *message;
} refusals[HTTP_REFUSAL_COUNT] = {
    {411, "a request with a body needs a Content-Length"},
    {413, "the request is larger than this member may send here"},
    {503, "the server is busy with other uploads; try again later"},
    {503, "the server has too many connections; try again later"},
    {431, "a request has more than 32 KiB of headers"},
};

/* libwebsockets tells of overlong headers only through its log, which has no context. */
static _Thread_local struct http_server *running_server;

void http_refuse(struct http_response *response, int status, const char *message)
{
    response->status = status;
    response->content_type = "text/plain; charset=utf-8";
    response->cache_control = "no-store";
    vkw_buffer_clear(&response->body);
    vkw_buffer_printf(&response->body, "%s\n", vkw_text_printable(message).text);
}

/* `response` is NULL if none can be sent. */
static void refuse(struct http_server *server, enum http_refusal why,
                   struct http_response *response)
{
    if (response)
        http_refuse(response, refusals[why].status, refusals[why].message);
    if (server->options.refusals)
        server->options.refusals[why]++;
    if (vkw_now_us() >= server->quiet_until[why]) {
        vkw_log(VKW_LOG_WARNING, "refused: %s", refusals[why].message);
        server->quiet_until[why] = vkw_deadline_in_ms(LOG_GAP_MS);
    }
}

static void queue_push(struct queue *queue, struct exchange *exchange)
{
    pthread_mutex_lock(&queue->server->lock);
    exchange->next = NULL;
    *(queue->first ? &queue->last->next : &queue->first) = exchange;
    queue->last = exchange;
    pthread_cond_signal(&queue->filled);
    pthread_mutex_unlock(&queue->server->lock);
}

static struct exchange *queue_pop(struct queue *queue, bool wait)
{
    struct http_server *server = queue->server;
    pthread_mutex_lock(&server->lock);
    while (wait && !queue->first && !server->stopping)
        pthread_cond_wait(&queue->filled, &server->lock);
    struct exchange *exchange = wait && server->stopping ? NULL : queue->first;
    if (exchange)
        queue->first = exchange->next;
    pthread_mutex_unlock(&server->lock);
    return exchange;
}

static void *work(void *context)
{
    struct queue *queue = context;
    struct http_server *server = queue->server;
    for (struct exchange *exchange; (exchange = queue_pop(queue, true));) {
        server->options.handle(server->options.context, &exchange->request, &exchange->response);
        queue_push(&server->finished, exchange);
        lws_cancel_service(server->context);
    }
    return NULL;
}

static void exchange_destroy(struct http_server *server, struct exchange *exchange)
{
    server->body_bytes -= exchange->reserved;
    if (exchange->response.fd >= 0)
        close(exchange->response.fd);
    vkw_buffer_finish(&exchange->request.body);
    vkw_buffer_finish(&exchange->response.body);
    free(exchange);
}

static void let_go(struct http_server *server, struct exchange **slot)
{
    if (slot && *slot) {
        (*slot)->connection = NULL;
        if ((*slot)->stage != WORKING)
            exchange_destroy(server, *slot);
        *slot = NULL;
    }
}

static void answer(struct exchange *exchange)
{
    exchange->stage = ANSWERED;
    lws_set_timeout(exchange->connection, PENDING_TIMEOUT_HTTP_CONTENT, PROGRESS_SECONDS);
    lws_callback_on_writable(exchange->connection);
}

static void dispatch(struct http_server *server, struct exchange *exchange)
{
    if (exchange->request.body.failed)
        http_refuse(&exchange->response, 503, "the server is out of memory");
    if (exchange->response.status) {
        answer(exchange);
        return;
    }
    exchange->stage = WORKING;
    lws_set_timeout(exchange->connection, PENDING_TIMEOUT_HTTP_CONTENT, HANDLER_SECONDS);
    bool writes = exchange->request.method == HTTP_POST && !server->options.small;
    queue_push(writes ? &server->writes : &server->reads, exchange);
}

static void on_finished(struct http_server *server)
{
    for (struct exchange *exchange; (exchange = queue_pop(&server->finished, false));) {
        if (exchange->connection)
            answer(exchange);
        else
            exchange_destroy(server, exchange);
    }
}

static bool send_headers(struct http_server *server, struct exchange *exchange)
{
    struct http_response *response = &exchange->response;
    if (response->body.failed)
        *response = (struct http_response){503, .body = response->body, .fd = response->fd};
    if (response->fd < 0)
        response->size = response->body.failed ? 0 : response->body.size;
    if (server->access_log >= 0)
        access_log_write(server->access_log, exchange->connection, &exchange->request, response);
    bool sent = headers_send(exchange->connection, response, exchange->stage == REFUSED,
                             server->chunk + LWS_PRE, CHUNK);
    if (exchange->request.headers_only)
        response->size = 0;
    return sent;
}

static bool send_chunk(struct http_server *server, struct exchange *exchange)
{
    struct http_response *response = &exchange->response;
    uint8_t *chunk = server->chunk + LWS_PRE;
    size_t size = (size_t)VKW_MIN(response->size, CHUNK);
    if (response->fd < 0)
        memcpy(chunk, response->body.data + response->offset, size);
    else if (!vkw_read_at(response->fd, chunk, size, response->offset))
        return false;
    response->offset += size;
    response->size -= size;
    return lws_write(exchange->connection, chunk, size,
                     response->size ? LWS_WRITE_HTTP : LWS_WRITE_HTTP_FINAL) >= 0;
}

/* The reply goes out at once. The body is then read and dropped for a short while, as closing on
 * unread bytes would destroy the reply before a sender that is not listening yet has seen it. */
static int answer_and_end(struct http_server *server, struct exchange *exchange)
{
    exchange->stage = REFUSED;
    lws_set_timeout(exchange->connection, PENDING_TIMEOUT_HTTP_CONTENT, LINGER_SECONDS);
    bool sent = send_headers(server, exchange) &&
                (!exchange->response.size || send_chunk(server, exchange));
    return sent && exchange->expected ? 0 : -1;
}

static bool send_continue(struct http_server *server, struct lws *connection)
{
    static const char line[] = "HTTP/1.1 100 Continue\r\n\r\n";
    char expect[16];
    header_copy(connection, WSI_TOKEN_HTTP_EXPECT, expect, sizeof expect);
    uint8_t *chunk = memcpy(server->chunk + LWS_PRE, line, sizeof line);
    return strcasecmp(expect, "100-continue") != 0 ||
           lws_write(connection, chunk, sizeof line - 1, LWS_WRITE_HTTP_HEADERS) >= 0;
}

static int on_request(struct http_server *server, struct lws *connection, const char *path,
                      struct exchange **slot)
{
    struct exchange *exchange = *slot ? NULL : calloc(1, sizeof *exchange);
    if (!exchange)
        return -1;
    *slot = exchange;
    exchange->connection = connection;
    struct http_response *response = &exchange->response;
    response->fd = -1;
    headers_read(connection, path, server->options.prefix, &exchange->request);

    char length[32];
    header_copy(connection, WSI_TOKEN_HTTP_CONTENT_LENGTH, length, sizeof length);
    bool sized = vkw_parse_number(length, &exchange->expected);
    if (lws_get_opaque_user_data(connection) == &server->connections_max)
        refuse(server, HTTP_TOO_MANY_CONNECTIONS, response);
    else if (lws_hdr_total_length(connection, WSI_TOKEN_HTTP_TRANSFER_ENCODING) ||
             (!sized && (length[0] || exchange->request.method == HTTP_POST)))
        refuse(server, HTTP_BAD_LENGTH, response);
    if (response->status)
        return answer_and_end(server, exchange);
    size_t limit = server->options.admit(server->options.context, &exchange->request, response);
    if (!response->status && exchange->expected > limit)
        refuse(server, HTTP_TOO_LARGE, response);
    if (!response->status && server->body_bytes + exchange->expected > BODIES_MAX)
        refuse(server, HTTP_BUSY_WITH_UPLOADS, response);
    if (!exchange->expected) {
        dispatch(server, exchange);
        return 0;
    }
    if (response->status)
        return answer_and_end(server, exchange);
    exchange->reserved = (size_t)exchange->expected;
    server->body_bytes += exchange->reserved;
    lws_set_timeout(connection, PENDING_TIMEOUT_HTTP_CONTENT, PROGRESS_SECONDS);
    return send_continue(server, connection) ? 0 : -1;
}

static int on_body(struct exchange *exchange, struct vkw_bytes piece)
{
    if (!piece.size || (exchange && exchange->stage == REFUSED))
        return 0;
    if (!exchange || exchange->stage != RECEIVING || piece.size > exchange->expected)
        return -1;
    vkw_buffer_append(&exchange->request.body, piece.data, piece.size);
    exchange->expected -= piece.size;
    lws_set_timeout(exchange->connection, PENDING_TIMEOUT_HTTP_CONTENT, PROGRESS_SECONDS);
    return 0;
}

/* libwebsockets calls again for as long as bytes of a further request wait behind a body, and
 * would spin. No client of ours sends ahead like that, so it costs the connection. */
static int on_body_end(struct http_server *server, struct exchange *exchange)
{
    if (!exchange || exchange->expected || exchange->body_ended)
        return -1;
    exchange->body_ended = true;
    if (exchange->stage == RECEIVING)
        dispatch(server, exchange);
    else if (exchange->stage == WORKING)
        lws_set_timeout(exchange->connection, PENDING_TIMEOUT_HTTP_CONTENT, HANDLER_SECONDS);
    return 0;
}

static int on_writable(struct http_server *server, struct lws *connection, struct exchange **slot)
{
    struct exchange *exchange = slot ? *slot : NULL;
    if (!exchange || exchange->stage < ANSWERED)
        return 0;
    if (!(exchange->stage == ANSWERED ? send_headers : send_chunk)(server, exchange))
        return -1;
    exchange->stage = SENDING;
    if (exchange->response.size) {
        lws_set_timeout(connection, PENDING_TIMEOUT_HTTP_CONTENT, PROGRESS_SECONDS);
        lws_callback_on_writable(connection);
        return 0;
    }
    let_go(server, slot);
    return lws_http_transaction_completed(connection) ? -1 : 0;
}

static void on_listener(struct http_server *server, int listener)
{
    for (int fd, yes = 1;
         (fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK)) >= 0;) {
        if (server->connections >= server->connections_max + SURPLUS_CONNECTIONS) {
            refuse(server, HTTP_TOO_MANY_CONNECTIONS, NULL);
            close(fd);
            continue;
        }
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
        struct lws *connection = lws_adopt_socket_vhost(server->vhost, fd);
        if (connection) {
            /* A connection is marked with the count that it is in, or the limit that it is past. */
            bool surplus = server->connections++ >= server->connections_max;
            lws_set_opaque_user_data(connection,
                                     surplus ? &server->connections_max : &server->connections);
        }
    }
}

static enum vkw_code open_access_log(struct http_server *server, struct vkw_error *err)
{
    const char *path = server->options.access_log;
    if (!path || !*path)
        return VKW_OK;
    int fd = strcmp(path, "-") == 0 ? fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0)
                                    : open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0640);
    if (fd < 0)
        return vkw_fail_errno(err, "cannot open the access log %s", path);
    if (server->access_log >= 0)
        close(server->access_log);
    server->access_log = fd;
    return VKW_OK;
}

static void reload(struct http_server *server)
{
    const struct http_options *options = &server->options;
    struct vkw_error err;
    if (open_access_log(server, &err))
        vkw_log(VKW_LOG_ERROR, "%s", err.message);
    if (server->tls &&
        (SSL_CTX_use_certificate_chain_file(server->tls, options->certificate) != 1 ||
         SSL_CTX_use_PrivateKey_file(server->tls, options->key, SSL_FILETYPE_PEM) != 1))
        vkw_log(VKW_LOG_ERROR, "cannot load %s and its key", options->certificate);
    else
        vkw_log(VKW_LOG_INFO, "reloaded");
}

static int on_event(struct lws *connection, enum lws_callback_reasons reason, void *user, void *in,
                    size_t size)
{
    struct http_server *server = lws_context_user(lws_get_context(connection));
    struct exchange **slot = user;
    switch (reason) {
    case LWS_CALLBACK_OPENSSL_LOAD_EXTRA_SERVER_VERIFY_CERTS:
        /* Tickets would be a quarter of the bytes of a sync that finds nothing new. */
        server->tls = user;
        SSL_CTX_set_num_tickets(user, 0);
        SSL_CTX_set_options(user, SSL_OP_NO_RENEGOTIATION);
        return !SSL_CTX_set_min_proto_version(user, TLS1_2_VERSION);
    case LWS_CALLBACK_RAW_RX_FILE:
        on_listener(server, lws_get_socket_fd(connection));
        return 0;
    case LWS_CALLBACK_HTTP:
        return on_request(server, connection, in, slot);
    case LWS_CALLBACK_HTTP_BODY:
        return on_body(slot ? *slot : NULL, VKW_BYTES(in, size));
    case LWS_CALLBACK_HTTP_BODY_COMPLETION:
        return on_body_end(server, slot ? *slot : NULL);
    case LWS_CALLBACK_EVENT_WAIT_CANCELLED:
        server->asked_to_wake = false;
        if (atomic_exchange(&server->asked_to_reload, false))
            reload(server);
        on_finished(server);
        return 0;
    case LWS_CALLBACK_HTTP_WRITEABLE:
        return on_writable(server, connection, slot);
    case LWS_CALLBACK_HTTP_DROP_PROTOCOL:
    case LWS_CALLBACK_CLOSED_HTTP:
        let_go(server, slot);
        return 0;
    case LWS_CALLBACK_HTTP_CONFIRM_UPGRADE:
        return -1;
    case LWS_CALLBACK_WSI_DESTROY:
        server->connections -= lws_get_opaque_user_data(connection) != NULL;
        return 0;
    default:
        return 0;
    }
}

static void on_library_log(int level, const char *line)
{
    (void)level;
    if (running_server && strstr(line, "Ran out of header data space"))
        refuse(running_server, HTTP_LONG_HEADERS, NULL);
    vkw_log(VKW_LOG_DEBUG, "libwebsockets: %.*s", (int)strcspn(line, "\n"), line);
}

static enum vkw_code open_library(struct http_server *server, struct vkw_error *err)
{
    static const struct lws_protocols protocols[] = {
        {"http", on_event, sizeof(struct exchange *), .tx_packet_size = CHUNK},
        {0},
    };
    bool small = server->options.small;
    server->connections_max = small ? SMALL_CONNECTIONS : listener_claim_descriptors();
    lws_set_log_level(LLL_ERR | LLL_WARN, on_library_log);
    struct lws_context_creation_info info = {
        .port = CONTEXT_PORT_NO_LISTEN_SERVER,
        .protocols = protocols,
        .options = LWS_SERVER_OPTION_EXPLICIT_VHOSTS |
                   (server->options.certificate ? LWS_SERVER_OPTION_DO_SSL_GLOBAL_INIT : 0),
        .fd_limit_per_thread = small ? 2 * SMALL_CONNECTIONS : 0,
        .ssl_cert_filepath = server->options.certificate,
        .ssl_private_key_filepath = server->options.key,
        .alpn = "http/1.1",
        .timeout_secs = HEADER_SECONDS,
        .keepalive_timeout = PROGRESS_SECONDS,
        .pt_serv_buf_size = 64 * VKW_KIB,
        .max_http_header_data = HEADERS_MAX,
        .gid = -1,
        .uid = -1,
        .user = server,
    };
    server->context = lws_create_context(&info);
    server->vhost = server->context ? lws_create_vhost(server->context, &info) : NULL;
    if (!server->vhost && !server->options.certificate)
        return vkw_fail(err, VKW_IO, "libwebsockets cannot start");
    if (!server->vhost)
        return vkw_fail(err, VKW_IO, "libwebsockets cannot serve with the certificate %s",
                        server->options.certificate);
    lws_sock_file_fd_type listener;
    VKW_TRY(listener_open(server->options.host, server->options.port, &listener.filefd, err));
    if (!lws_adopt_descriptor_vhost(server->vhost, LWS_ADOPT_RAW_FILE_DESC, listener, "http", NULL))
        return vkw_fail_memory(err);
    return open_access_log(server, err);
}

static void *move_bytes(void *context)
{
    struct http_server *server = running_server = context;
    while (!server->stopping)
        lws_service(server->context, 0);
    return NULL;
}

enum vkw_code http_start(const struct http_options *options, struct http_server **server,
                         struct vkw_error *err)
{
    struct http_server *made = calloc(1, sizeof *made);
    if (!made)
        return vkw_fail_memory(err);
    made->options = *options;
    made->access_log = -1;
    made->lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    made->reads = made->writes = made->finished = (struct queue){made, PTHREAD_COND_INITIALIZER};
    enum vkw_code code = open_library(made, err);
    size_t threads = options->small ? 2 : VKW_COUNT(made->threads);
    for (size_t i = 0; code == VKW_OK && i < threads; i++) {
        struct queue *queue = i <= READ_WORKERS ? &made->reads : &made->writes;
        errno = i ? pthread_create(&made->threads[i], NULL, work, queue)
                  : pthread_create(&made->threads[i], NULL, move_bytes, made);
        if (errno)
            code = vkw_fail_errno(err, "cannot start a thread");
        else
            made->thread_count++;
    }
    if (code == VKW_OK)
        *server = made;
    else
        http_stop(made);
    return code;
}

void http_reload(struct http_server *server)
{
    server->asked_to_reload = true;
    lws_cancel_service(server->context);
}

bool http_is_alive(struct http_server *server)
{
    bool stuck = atomic_exchange(&server->asked_to_wake, true);
    lws_cancel_service(server->context);
    return !stuck;
}

void http_stop(struct http_server *server)
{
    pthread_mutex_lock(&server->lock);
    server->stopping = true;
    pthread_cond_broadcast(&server->reads.filled);
    pthread_cond_broadcast(&server->writes.filled);
    pthread_mutex_unlock(&server->lock);
    if (server->context)
        lws_cancel_service(server->context);
    for (size_t i = 0; i < server->thread_count; i++)
        pthread_join(server->threads[i], NULL);
    if (server->context)
        lws_context_destroy(server->context);
    struct queue *queues[] = {&server->reads, &server->writes, &server->finished};
    for (size_t i = 0; i < VKW_COUNT(queues); i++)
        for (struct exchange *exchange; (exchange = queue_pop(queues[i], false));)
            exchange_destroy(server, exchange);
    if (server->access_log >= 0)
        close(server->access_log);
    free(server);
}
