/* Runs calls at their contexts, and brings their replies back to the loop. */
#include <stdlib.h>
#include <unistd.h>

#include "daemon/server/connection.h"
#include "daemon/server/credentials.h"
#include "daemon/workers/pool.h"
#include "lib/net/tls.h"
#include "lib/util/clock.h"

#define PROGRESS_MS 50
/* Beyond a request's own bytes: its structs, and its reply. */
#define CALL_OVERHEAD (8 * VKW_MIB)

static void advance(struct call *call);

static void close_fds(struct call *call)
{
    while (call->fds.count)
        close(call->fds.fds[--call->fds.count]);
}

/* What does not fit stays. */
static void move_fds(struct vkw_fds *from, struct vkw_fds *to)
{
    size_t count = VKW_MIN(from->count, VKW_CHANNEL_FDS_MAX - to->count);
    memcpy(to->fds + to->count, from->fds, count * sizeof(int));
    to->count += count;
    from->count -= count;
    memmove(from->fds, from->fds + count, from->count * sizeof(int));
}

static void retire(struct call *call)
{
    LIST_REMOVE(call, link);
    close_fds(call);
    vkw_arena_finish(&call->arena);
    free(call);
}

static void tell_if_packs_changed(struct connection *connection)
{
    if (!connection->watched || pack_set_generation(connection->watched) == connection->generation)
        return;
    Vkw__Empty empty = VKW__EMPTY__INIT;
    Vkw__Reply notice = VKW__REPLY__INIT;
    notice.body_case = VKW__REPLY__BODY_PACKS_CHANGED;
    notice.packs_changed = &empty;
    connection->watched = NULL;
    connection_send(connection, &notice);
}

static void end_call(struct call *call)
{
    struct connection *connection = call->connection;
    connection_send(connection, &call->reply);
    if (!connection->deaf && call->watched && !call->err.code) {
        move_fds(&call->fds, &connection->channel.sending);
        connection->watched = call->watched;
        connection->generation = call->generation;
        tell_if_packs_changed(connection);
        if (!connection->plays && connection->server->players++ == 0)
            pool_set_playing(call->daemon->pool, true);
        connection->plays = true;
    }
    retire(call);
}

static void run_in_pool(uv_work_t *work)
{
    call_run(work->data);
}

static void after_pool(uv_work_t *work, int status)
{
    (void)status;
    struct call *call = work->data;
    struct connection *connection = call->connection;
    connection->busy = false;
    advance(call);
    connection_step(connection);
    connection_release_if_done(connection);
}

static enum vkw_code stream(struct call *call, Vkw__Reply *reply, bool may_wait,
                            struct vkw_error *err)
{
    struct connection *connection = call->connection;
    struct server *server = connection->server;
    reply->id = call->reply.id;
    pthread_mutex_lock(&server->mutex);
    bool behind;
    while ((behind = connection->streamed.size + connection->backlog >= BACKLOG_MAX) && may_wait &&
           !call->task.cancelled)
        pthread_cond_wait(&server->drained, &server->mutex);
    enum vkw_code code = task_check(&call->task, err);
    if (code == VKW_OK && !behind)
        code = vkw_frame_append(&connection->streamed, reply, err);
    server_wake(server);
    pthread_mutex_unlock(&server->mutex);
    return code;
}

enum vkw_code call_stream(struct call *call, Vkw__Reply *reply, struct vkw_error *err)
{
    return stream(call, reply, true, err);
}

enum vkw_code call_stream_fd(struct call *call, Vkw__Reply *reply, int fd, struct vkw_error *err)
{
    struct connection *connection = call->connection;
    struct vkw_fds *fds = &connection->streamed_fds;
    reply->id = call->reply.id;
    pthread_mutex_lock(&connection->server->mutex);
    enum vkw_code code = fds->count < VKW_CHANNEL_FDS_MAX
                             ? vkw_frame_append(&connection->streamed, reply, err)
                             : vkw_fail(err, VKW_LIMIT, "the client takes no descriptors");
    if (code)
        close(fd);
    else
        fds->fds[fds->count++] = fd;
    server_wake(connection->server);
    pthread_mutex_unlock(&connection->server->mutex);
    return code;
}

static void send_progress(struct task *task, const char *stage, uint64_t done, uint64_t total)
{
    struct call *call = (struct call *)task;
    if (vkw_now_us() < call->progress_at)
        return;
    call->progress_at = vkw_deadline_in_ms(PROGRESS_MS);
    Vkw__Progress progress = VKW__PROGRESS__INIT;
    progress.stage = (char *)stage;
    progress.app = (char *)(task->app ? task->app : "");
    progress.done = done;
    progress.total = total ? VKW_MAX(total, done) : 0;
    Vkw__Reply reply = VKW__REPLY__INIT;
    reply.body_case = VKW__REPLY__BODY_PROGRESS;
    reply.progress = &progress;
    stream(call, &reply, false, NULL);
}

static void *run_in_thread(void *context)
{
    struct call *call = context;
    struct server *server = call->connection->server;
    call_run(call);
    pthread_mutex_lock(&server->mutex);
    call->next_ended = server->ended_calls;
    server->ended_calls = call;
    server_wake(server);
    pthread_mutex_unlock(&server->mutex);
    return NULL;
}

static enum vkw_code start_thread(struct call *call, struct vkw_error *err)
{
    VKW_TRY(admit_thread(call->connection, err));
    call->task.progress = send_progress;
    if (pthread_create(&call->thread, NULL, run_in_thread, call) != 0)
        return vkw_fail(err, VKW_LIMIT, "the daemon cannot start another thread; try again later");
    call->connection->threads++;
    call->connection->held += call->size;
    return VKW_OK;
}

/* After its handler has run once. */
static void advance(struct call *call)
{
    if (call->moves_to == call->runs_on) {
        end_call(call);
        return;
    }
    call->runs_on = call->moves_to;
    if (call->runs_on == EXEC_CONTEXT_POOL) {
        call->connection->busy = true;
        call->work.data = call;
        uv_queue_work(call->connection->server->loop, &call->work, run_in_pool, after_pool);
    } else if (start_thread(call, &call->err)) {
        call_fail(call);
        end_call(call);
    }
}

static bool take_streamed(struct connection *connection)
{
    struct server *server = connection->server;
    pthread_mutex_lock(&server->mutex);
    VKW_AUTO(vkw_buffer) streamed = connection->streamed;
    connection->streamed = (struct vkw_buffer){0};
    connection->backlog += streamed.size;
    if (!connection->deaf)
        move_fds(&connection->streamed_fds, &connection->channel.sending);
    pthread_mutex_unlock(&server->mutex);
    if (!connection->deaf)
        vkw_buffer_append(&connection->channel.out, streamed.data, streamed.size);
    return streamed.size;
}

static enum vkw_code check_credential(struct connection *connection, struct vkw_error *err)
{
    const struct vkw_hash *id = vkw_tls_peer(&connection->channel);
    if (id && credentials_identify(connection->server->credentials, id,
                                   connection->greeted ? NULL : &connection->client.peer))
        return VKW_OK;
    return vkw_fail(err, VKW_DENIED, "the credential has been revoked");
}

void dispatch_wake(uv_async_t *wake)
{
    struct server *server = wake->data;
    pthread_mutex_lock(&server->mutex);
    struct call *ended = server->ended_calls;
    server->ended_calls = NULL;
    pthread_mutex_unlock(&server->mutex);
    for (struct call *next; ended; ended = next) {
        struct connection *connection = ended->connection;
        next = ended->next_ended;
        pthread_join(ended->thread, NULL);
        take_streamed(connection);
        connection->threads--;
        connection->held -= ended->size;
        end_call(ended);
        connection_step(connection);
        connection_release_if_done(connection);
    }

    for (struct connection *connection = LIST_FIRST(&server->connections); connection;
         connection = LIST_NEXT(connection, link)) {
        struct vkw_error err;
        if (connection->closed || !connection->greeted)
            continue;
        size_t unsent = vkw_channel_unsent(&connection->channel);
        tell_if_packs_changed(connection);
        if (connection->client.peer.remote && check_credential(connection, &err))
            connection_refuse(connection, &err);
        else if ((connection->threads && take_streamed(connection)) ||
                 vkw_channel_unsent(&connection->channel) != unsent)
            connection_step(connection);
    }
}

static void cancel(struct connection *connection, const uint64_t *only)
{
    pthread_mutex_lock(&connection->server->mutex);
    for (struct call *call = LIST_FIRST(&connection->calls); call; call = LIST_NEXT(call, link))
        if (!only || call->request->id == *only)
            call->task.cancelled = true;
    pthread_cond_broadcast(&connection->server->drained);
    pthread_mutex_unlock(&connection->server->mutex);
}

void dispatch_cancel_all(struct connection *connection)
{
    cancel(connection, NULL);
}

static enum vkw_code greet(struct call *call, struct vkw_error *err)
{
    struct connection *connection = call->connection;
    struct client_info *client = &connection->client;
    if (connection->greeted || call->request->body_case != VKW__REQUEST__BODY_HELLO)
        return vkw_fail(err, VKW_INVALID, "a connection starts with Hello, once");
    const Vkw__Hello *hello = call->request->hello;
    if (hello->version == 0)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "protocol version 0 does not exist; this daemon speaks %d",
                        VKW_PROTOCOL_VERSION);
    if (client->peer.remote) {
        VKW_TRY(check_credential(connection, err));
        VKW_TRY(admit_connection(connection, err));
    }
    if (*hello->app)
        VKW_TRY(vkw_app_check(hello->app, err));
    vkw_text_copy(client->app, sizeof client->app, hello->app);
    client->has_target = hello->target;
    client->connected_us = pack_set_mark();
    client->has_profile = vkw_hash_from(&client->profile, VKW_FIELD(hello->profile));
    if (hello->target)
        VKW_TRY(vkw_target_parse(hello->target, &client->target, err));

    Vkw__Welcome *welcome = call_reply(call, VKW__REPLY__BODY_WELCOME);
    if (!welcome)
        return vkw_fail_memory(err);
    welcome->version = VKW_MIN(hello->version, VKW_PROTOCOL_VERSION);
    welcome->release = VKW_VERSION;
    welcome->has_owner = client->peer.has_owner;
    connection->greeted = true;
    connection_send(connection, &call->reply);
    return VKW_OK;
}

static struct call *call_create(struct connection *connection)
{
    struct call *call = calloc(1, sizeof *call);
    if (!call)
        return NULL;
    call->daemon = connection->server->daemon;
    call->connection = connection;
    call->client = &connection->client;
    call->runs_on = EXEC_CONTEXT_LOOP;
    call->reply = (Vkw__Reply)VKW__REPLY__INIT;
    LIST_INSERT_HEAD(&connection->calls, call, link);
    return call;
}

enum vkw_code dispatch_frame(struct connection *connection, struct vkw_bytes frame,
                             struct vkw_error *err)
{
    struct call *call = call_create(connection);
    if (!call)
        return vkw_fail_memory(err);
    call->arena.limit = frame.size + CALL_OVERHEAD;
    const Vkw__Request *request =
        vkw_message_unpack(&vkw__request__descriptor, frame, &call->arena);
    call->request = request;
    call->size = frame.size;
    call->arena.limit += VKW_FRAME_MAX;

    enum vkw_code code = VKW_OK;
    if (!request || !request->id) {
        code = call->arena.failed
                   ? vkw_fail(err, VKW_LIMIT, "a request has too many parts")
                   : vkw_fail(err, VKW_INVALID, "a request is malformed, or has no id");
    } else if (!connection->greeted || request->body_case == VKW__REQUEST__BODY_HELLO) {
        call->reply.id = request->id;
        code = greet(call, err);
    } else if (request->body_case == VKW__REQUEST__BODY_CANCEL) {
        cancel(connection, &request->cancel->id);
    } else {
        call->reply.id = request->id;
        call_run(call);
        advance(call);
        return VKW_OK;
    }
    retire(call);
    return code;
}
