#include "client/core/connection.h"

#include <poll.h>
#include <sys/eventfd.h>

#include "lib/util/clock.h"

#define PING_MS 15

struct vkw_client_options options_copy(const struct vkw_client_options *options,
                                       struct vkw_arena *arena)
{
    struct vkw_client_options copy = *options;
    const char **texts[] = {&copy.address, &copy.credential, &copy.app};
    for (size_t i = 0; i < VKW_COUNT(texts); i++)
        if (*texts[i])
            *texts[i] = vkw_arena_string(arena, vkw_bytes_of(*texts[i]));
    return copy;
}

void daemon_connection_finish(struct daemon_connection *connection)
{
    vkw_client_finish(&connection->client);
    vkw_arena_finish(&connection->replies);
    connection->replies = (struct vkw_arena){.limit = VKW_MESSAGE_MEMORY};
}

void connection_sleep(const struct daemon_connection *connection, short events, uint64_t deadline)
{
    struct pollfd fds[] = {{connection->watch->wake, POLLIN},
                           {events ? connection->client.channel.fd : -1, events}};
    eventfd_t count;
    if (poll(fds, VKW_COUNT(fds), vkw_ms_until(deadline)) > 0 && fds[0].revents)
        eventfd_read(connection->watch->wake, &count);
}

enum vkw_code connection_reject(struct daemon_connection *connection, struct vkw_error *err)
{
    vkw_client_finish(&connection->client);
    return vkw_fail(err, VKW_INVALID, "the daemon's reply does not fit the request");
}

static void ping(struct daemon_connection *connection)
{
    Vkw__Counters nothing = VKW__COUNTERS__INIT;
    vkw_client_send(&connection->client, CONNECTION_REQUEST(REPORT, report, &nothing), 0, NULL);
}

static enum vkw_code await_reply(struct daemon_connection *connection,
                                 Vkw__Reply__BodyCase expected, Vkw__Reply **reply,
                                 struct vkw_error *err)
{
    struct vkw_client *client = &connection->client;
    uint64_t id = client->last_id;
    uint64_t ping_at = vkw_deadline_in_ms(PING_MS);
    while (!connection->watch->abandoned) {
        vkw_arena_clear(&connection->replies);
        /* A failed write shows in the read. */
        if (vkw_client_is_connected(client))
            vkw_channel_write_some(&client->channel, NULL);
        enum vkw_code code = vkw_client_receive(client, &connection->replies, reply, 0, err);
        if (!vkw_client_is_connected(client))
            return vkw_failure(code);
        if (*reply && (*reply)->id == id && (*reply)->body_case != VKW__REPLY__BODY_PROGRESS) {
            connection->watch->heard_at = vkw_now_us();
            return code || (*reply)->body_case == expected ? code
                                                           : connection_reject(connection, err);
        }
        uint64_t now = vkw_now_us();
        if (now >= connection->deadline)
            return vkw_fail(err, VKW_TIMEOUT, "no answer in time");
        if (*reply) {
            if ((*reply)->id > id && (*reply)->body_case == VKW__REPLY__BODY_DONE)
                connection->watch->heard_at = now;
            continue;
        }
        bool watched = connection->watch->waiters;
        if (watched && now >= ping_at) {
            ping(connection);
            ping_at = vkw_deadline_in_ms(PING_MS);
        }
        connection_sleep(connection,
                         vkw_channel_unsent(&client->channel) ? POLLIN | POLLOUT : POLLIN,
                         watched ? ping_at : connection->deadline);
    }
    return vkw_fail(err, VKW_CANCELLED, "the program cannot wait for the daemon");
}

enum vkw_code connection_call(struct daemon_connection *connection, Vkw__Request *request,
                              Vkw__Reply__BodyCase expected, Vkw__Reply **reply,
                              struct vkw_error *err)
{
    if (!connection->watch)
        return vkw_client_call(&connection->client, request, expected, &connection->replies, reply,
                               connection->deadline, err);
    enum vkw_code code = vkw_client_send(&connection->client, request, 0, err);
    return code && code != VKW_TIMEOUT ? code : await_reply(connection, expected, reply, err);
}

enum vkw_code connection_find_modules(struct daemon_connection *connection,
                                      const struct vkw_identifier *identifiers, size_t count,
                                      struct vkw_hash *modules, struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    Vkw__Lookup lookup = VKW__LOOKUP__INIT;
    lookup.n_queries = count;
    lookup.queries = vkw_message_list(&vkw__query__descriptor, count, &arena);
    if (!lookup.queries)
        return vkw_fail_memory(err);
    for (size_t i = 0; i < count; i++)
        lookup.queries[i]->identifier = vkw_binary(VKW_IDENTIFIER_VIEW(identifiers[i]));
    Vkw__Reply *reply;
    VKW_TRY(connection_call(connection, CONNECTION_REQUEST(LOOKUP, lookup, &lookup),
                            VKW__REPLY__BODY_FOUND, &reply, err));
    if (reply->found->n_answers != count)
        return connection_reject(connection, err);
    for (size_t i = 0; i < count; i++) {
        const Vkw__Answer *answer = reply->found->answers[i];
        if (!answer->found || !vkw_hash_from(&modules[i], VKW_FIELD(answer->module)))
            modules[i] = (struct vkw_hash){0};
    }
    return VKW_OK;
}
