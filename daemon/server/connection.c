/* A connection's bytes. It reads only while it can act on what it reads, so a client that floods
 * fills its own socket, and not the daemon's memory or another client's turn. */
#include "daemon/server/connection.h"

#include <stdlib.h>
#include <unistd.h>

#include "daemon/workers/pool.h"
#include "lib/net/tls.h"
#include "lib/util/log.h"

#define GREETING_MAX (4 * VKW_KIB)
#define SMALL_FRAME (256 * VKW_KIB)

static void on_handle_closed(uv_handle_t *handle)
{
    struct connection *connection = handle->data;
    connection->open_handles--;
    connection_release_if_done(connection);
}

void connection_release_if_done(struct connection *connection)
{
    if (connection->open_handles || !LIST_EMPTY(&connection->calls))
        return;
    struct server *server = connection->server;
    LIST_REMOVE(connection, link);
    server->connection_count--;
    vkw_buffer_finish(&connection->streamed);
    while (connection->streamed_fds.count)
        close(connection->streamed_fds.fds[--connection->streamed_fds.count]);
    free(connection);
    server_close_if_done(server);
}

void connection_close(struct connection *connection)
{
    if (connection->closed)
        return;
    struct server *server = connection->server;
    connection->closed = connection->deaf = true;
    dispatch_cancel_all(connection);
    if (connection->plays && --server->players == 0)
        pool_set_playing(server->daemon->pool, false);
    uv_close((uv_handle_t *)&connection->poll, on_handle_closed);
    uv_close((uv_handle_t *)&connection->timer, on_handle_closed);
    vkw_channel_finish(&connection->channel);
}

void connection_send(struct connection *connection, const Vkw__Reply *reply)
{
    struct vkw_error err;
    if (!connection->deaf && vkw_frame_append(&connection->channel.out, reply, &err))
        connection->deaf = connection->ended = true;
}

void connection_refuse(struct connection *connection, const struct vkw_error *err)
{
    Vkw__Error error = VKW__ERROR__INIT;
    error.code = err->code;
    error.message = (char *)err->message;
    Vkw__Reply reply = VKW__REPLY__INIT;
    reply.body_case = VKW__REPLY__BODY_ERROR;
    reply.error = &error;
    vkw_log(VKW_LOG_DEBUG, "closing a connection: %s", err->message);
    if (!connection->closed &&
        (!connection->channel.transport || vkw_tls_peer(&connection->channel))) {
        connection_send(connection, &reply);
        vkw_channel_write_some(&connection->channel, NULL);
    }
    connection_close(connection);
}

static size_t unread(const struct connection *connection)
{
    return connection->channel.in.size - connection->channel.in_at;
}

/* Descriptors of one reply must have left before those of the next are added. */
static bool can_take_frame(const struct connection *connection)
{
    const struct vkw_channel *channel = &connection->channel;
    return !connection->busy && (connection->deaf || (vkw_channel_unsent(channel) < BACKLOG_MAX &&
                                                      !channel->sending.count));
}

/* Gives whether it stopped for want of input. */
static enum vkw_code take_frames(struct connection *connection, bool *starved,
                                 struct vkw_error *err)
{
    struct vkw_channel *channel = &connection->channel;
    for (*starved = false; can_take_frame(connection);) {
        struct vkw_bytes frame;
        VKW_TRY(vkw_channel_next(channel, connection->greeted ? VKW_FRAME_MAX : GREETING_MAX,
                                 &frame, err));
        if (!frame.data) {
            *starved = true;
            size_t coming =
                unread(connection) >= 4 ? vkw_load32(channel->in.data + channel->in_at) : 0;
            if (coming <= SMALL_FRAME)
                connection->reserved = 0;
            else if (connection->reserved != coming || connection->stepped)
                VKW_TRY(admit_frame(connection, coming, err));
            break;
        }
        connection->stepped = true;
        VKW_TRY(dispatch_frame(connection, frame, err));
    }
    return VKW_OK;
}

/* A program that exits does not read its last replies, and what it sent must still count. */
static void write_output(struct connection *connection)
{
    struct vkw_channel *channel = &connection->channel;
    size_t before = vkw_channel_unsent(channel);
    if (before && !connection->deaf && vkw_channel_write_some(channel, NULL))
        connection->deaf = true;
    if (connection->deaf) {
        vkw_buffer_clear(&channel->out);
        channel->out_at = 0;
    }
    connection->stepped |= vkw_channel_unsent(channel) < before;
    if (connection->threads) {
        pthread_mutex_lock(&connection->server->mutex);
        connection->backlog = vkw_channel_unsent(channel);
        pthread_cond_broadcast(&connection->server->drained);
        pthread_mutex_unlock(&connection->server->mutex);
    }
}

static void on_timeout(uv_timer_t *timer)
{
    connection_refuse(timer->data,
                      &(struct vkw_error){VKW_LIMIT, "too slow: past the peer-timeout"});
}

static void on_ready(uv_poll_t *poll, int status, int events)
{
    struct connection *connection = poll->data;
    bool progressed = false;
    /* After an error libuv stops the watch, and there may still be input to read. */
    if (status < 0) {
        connection->events = 0;
        connection->deaf = true;
    }
    if ((status < 0 || (events & UV_READABLE)) &&
        vkw_channel_read_some(&connection->channel, &progressed, NULL))
        connection->ended = true;
    if (progressed && connection->channel.accepts_fds)
        admit_owner(connection);
    connection->ended |= status < 0 && !progressed;
    connection_step(connection);
}

static void wait_for_peer(struct connection *connection, bool starved)
{
    size_t unsent = vkw_channel_unsent(&connection->channel);
    int events = (starved && !connection->ended ? UV_READABLE : 0) | (unsent ? UV_WRITABLE : 0);
    if (events != connection->events)
        uv_poll_start(&connection->poll, events, on_ready);
    connection->events = events;

    /* A connection with nothing under way may stay for ever, and costs no timer. */
    bool owed = !connection->greeted || unsent || (starved && unread(connection));
    if (!owed)
        uv_timer_stop(&connection->timer);
    else if (connection->stepped || !uv_is_active((uv_handle_t *)&connection->timer))
        uv_timer_start(&connection->timer, on_timeout,
                       connection->server->daemon->config.peer_timeout, 0);
    connection->stepped = false;
}

void connection_step(struct connection *connection)
{
    bool starved = false;
    while (!connection->closed) {
        struct vkw_error err;
        if (take_frames(connection, &starved, &err)) {
            connection_refuse(connection, &err);
            return;
        }
        write_output(connection);
        if (starved || !can_take_frame(connection))
            break;
    }
    if (connection->closed)
        return;
    if (connection->ended && starved && !vkw_channel_unsent(&connection->channel))
        connection_close(connection);
    else
        wait_for_peer(connection, starved);
}

void connection_open(struct server *server, int fd, bool tcp)
{
    struct connection *connection = calloc(1, sizeof *connection);
    if (!connection || uv_poll_init(server->loop, &connection->poll, fd) != 0) {
        free(connection);
        close(fd);
        return;
    }
    uv_timer_init(server->loop, &connection->timer);
    connection->poll.data = connection->timer.data = connection;
    connection->open_handles = 2;
    connection->server = server;
    connection->channel.fd = fd;
    connection->channel.accepts_fds = !tcp && admit_takes_descriptors();
    connection->client.peer.remote = tcp;
    LIST_INSERT_HEAD(&server->connections, connection, link);
    server->connection_count++;

    struct vkw_error err;
    enum vkw_code code = tcp ? vkw_tls_accept(server->tls, &connection->channel, &err)
                             : admit_identify(server, fd, &connection->client.peer, &err);
    connection->deaf = tcp && code;
    if (code || admit_connection(connection, &err))
        connection_refuse(connection, &err);
    else
        connection_step(connection);
}
