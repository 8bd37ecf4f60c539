/* An exchange is one request and its response:
 *
 *     on_request -> on_body... -> dispatch -> (worker) -> on_finished -> on_writable... -> freed
 *
 * Between dispatch and on_finished it belongs to a queue or a worker, and a connection that closes
 * only lets go of it. Otherwise it belongs to its connection. */
#include "lib/http/server_private.h"
#include "lib/util/clock.h"
#include "lib/util/file.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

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

void http_refuse(struct http_response *response, int status, const char *message)
{
    response->status = status;
    response->content_type = "text/plain; charset=utf-8";
    response->cache_control = "no-store";
    vkw_buffer_clear(&response->body);
    vkw_buffer_printf(&response->body, "%s\n", vkw_text_printable(message).text);
}

/* `response` is NULL if none can be sent. */
void server_refuse(struct http_server *server, enum http_refusal why,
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

struct exchange *queue_pop(struct queue *queue, bool wait)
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

void *exchange_work(void *context)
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

void exchange_destroy(struct http_server *server, struct exchange *exchange)
{
    server->body_bytes -= exchange->reserved;
    if (exchange->response.fd >= 0)
        close(exchange->response.fd);
    vkw_buffer_finish(&exchange->request.body);
    vkw_buffer_finish(&exchange->response.body);
    free(exchange);
}

void exchange_let_go(struct http_server *server, struct exchange **slot)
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

void exchange_on_finished(struct http_server *server)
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

int exchange_on_request(struct http_server *server, struct lws *connection, const char *path,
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
        server_refuse(server, HTTP_TOO_MANY_CONNECTIONS, response);
    else if (lws_hdr_total_length(connection, WSI_TOKEN_HTTP_TRANSFER_ENCODING) ||
             (!sized && (length[0] || exchange->request.method == HTTP_POST)))
        server_refuse(server, HTTP_BAD_LENGTH, response);
    if (response->status)
        return answer_and_end(server, exchange);
    size_t limit = server->options.admit(server->options.context, &exchange->request, response);
    if (!response->status && exchange->expected > limit)
        server_refuse(server, HTTP_TOO_LARGE, response);
    if (!response->status && server->body_bytes + exchange->expected > BODIES_MAX)
        server_refuse(server, HTTP_BUSY_WITH_UPLOADS, response);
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

int exchange_on_body(struct exchange *exchange, struct vkw_bytes piece)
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
int exchange_on_body_end(struct http_server *server, struct exchange *exchange)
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

int exchange_on_writable(struct http_server *server, struct lws *connection, struct exchange **slot)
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
    exchange_let_go(server, slot);
    return lws_http_transaction_completed(connection) ? -1 : 0;
}
