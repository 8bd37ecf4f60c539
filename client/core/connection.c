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

void line_finish(struct line *line)
{
    vkw_client_finish(&line->client);
    vkw_arena_finish(&line->replies);
    line->replies = (struct vkw_arena){.limit = VKW_MESSAGE_MEMORY};
}

void line_sleep(const struct line *line, short events, uint64_t deadline)
{
    struct pollfd fds[] = {{line->watch->wake, POLLIN},
                           {events ? line->client.channel.fd : -1, events}};
    eventfd_t count;
    if (poll(fds, VKW_COUNT(fds), vkw_ms_until(deadline)) > 0 && fds[0].revents)
        eventfd_read(line->watch->wake, &count);
}

enum vkw_code line_reject(struct line *line, struct vkw_error *err)
{
    vkw_client_finish(&line->client);
    return vkw_fail(err, VKW_INVALID, "the daemon's reply does not fit the request");
}

static void ping(struct line *line)
{
    Vkw__Counters nothing = VKW__COUNTERS__INIT;
    vkw_client_send(&line->client, LINE_REQUEST(REPORT, report, &nothing), 0, NULL);
}

static enum vkw_code await_reply(struct line *line, Vkw__Reply__BodyCase expected,
                                 Vkw__Reply **reply, struct vkw_error *err)
{
    struct vkw_client *client = &line->client;
    uint64_t id = client->last_id;
    uint64_t ping_at = vkw_deadline_in_ms(PING_MS);
    while (!line->watch->abandoned) {
        vkw_arena_clear(&line->replies);
        /* A failed write shows in the read. */
        if (vkw_client_is_connected(client))
            vkw_channel_write_some(&client->channel, NULL);
        enum vkw_code code = vkw_client_receive(client, &line->replies, reply, 0, err);
        if (!vkw_client_is_connected(client))
            return vkw_failure(code);
        if (*reply && (*reply)->id == id && (*reply)->body_case != VKW__REPLY__BODY_PROGRESS) {
            line->watch->heard_at = vkw_now_us();
            return code || (*reply)->body_case == expected ? code : line_reject(line, err);
        }
        uint64_t now = vkw_now_us();
        if (now >= line->deadline)
            return vkw_fail(err, VKW_TIMEOUT, "no answer in time");
        if (*reply) {
            if ((*reply)->id > id && (*reply)->body_case == VKW__REPLY__BODY_DONE)
                line->watch->heard_at = now;
            continue;
        }
        bool watched = line->watch->waiters;
        if (watched && now >= ping_at) {
            ping(line);
            ping_at = vkw_deadline_in_ms(PING_MS);
        }
        line_sleep(line, vkw_channel_unsent(&client->channel) ? POLLIN | POLLOUT : POLLIN,
                   watched ? ping_at : line->deadline);
    }
    return vkw_fail(err, VKW_CANCELLED, "the program cannot wait for the daemon");
}

enum vkw_code line_call(struct line *line, Vkw__Request *request, Vkw__Reply__BodyCase expected,
                        Vkw__Reply **reply, struct vkw_error *err)
{
    if (!line->watch)
        return vkw_client_call(&line->client, request, expected, &line->replies, reply,
                               line->deadline, err);
    enum vkw_code code = vkw_client_send(&line->client, request, 0, err);
    return code && code != VKW_TIMEOUT ? code : await_reply(line, expected, reply, err);
}

enum vkw_code line_find_modules(struct line *line, const struct vkw_identifier *identifiers,
                                size_t count, struct vkw_hash *modules, struct vkw_error *err)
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
    VKW_TRY(line_call(line, LINE_REQUEST(LOOKUP, lookup, &lookup), VKW__REPLY__BODY_FOUND, &reply,
                      err));
    if (reply->found->n_answers != count)
        return line_reject(line, err);
    for (size_t i = 0; i < count; i++) {
        const Vkw__Answer *answer = reply->found->answers[i];
        if (!answer->found || !vkw_hash_from(&modules[i], VKW_FIELD(answer->module)))
            modules[i] = (struct vkw_hash){0};
    }
    return VKW_OK;
}
