#include "lib/http/server.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>

#include "lib/http/server_private.h"
#include "lib/util/log.h"

/* libwebsockets tells of overlong headers only through its log, which has no context. */
static _Thread_local struct http_server *running_server;

static void on_listener(struct http_server *server, int listener)
{
    for (int fd, yes = 1;
         (fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK)) >= 0;) {
        if (server->connections >= server->connections_max + SURPLUS_CONNECTIONS) {
            server_refuse(server, HTTP_TOO_MANY_CONNECTIONS, NULL);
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
        return exchange_on_request(server, connection, in, slot);
    case LWS_CALLBACK_HTTP_BODY:
        return exchange_on_body(slot ? *slot : NULL, VKW_BYTES(in, size));
    case LWS_CALLBACK_HTTP_BODY_COMPLETION:
        return exchange_on_body_end(server, slot ? *slot : NULL);
    case LWS_CALLBACK_EVENT_WAIT_CANCELLED:
        server->asked_to_wake = false;
        if (atomic_exchange(&server->asked_to_reload, false))
            reload(server);
        exchange_on_finished(server);
        return 0;
    case LWS_CALLBACK_HTTP_WRITEABLE:
        return exchange_on_writable(server, connection, slot);
    case LWS_CALLBACK_HTTP_DROP_PROTOCOL:
    case LWS_CALLBACK_CLOSED_HTTP:
        exchange_let_go(server, slot);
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
        server_refuse(running_server, HTTP_LONG_HEADERS, NULL);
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
        errno = i ? pthread_create(&made->threads[i], NULL, exchange_work, queue)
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
