/* Priming and prefetching a whole app, with progress and cancel. */
#include "client/library/client.h"
#include "lib/util/clock.h"

#define TICK_MS 50

struct prefetch {
    vkwarm_client *client;
    bool downloads;
    vkwarm_progress_fn tell;
    void *user;
    vkwarm_totals totals;
};

/* Hanging up would cancel too. Waiting for the answer means that the work has stopped. */
static enum vkw_code cancel(struct daemon_connection *connection, uint32_t timeout_ms,
                            struct vkw_error *err)
{
    Vkw__Cancel body = VKW__CANCEL__INIT;
    body.id = connection->client.last_id;
    uint64_t deadline = vkw_deadline_in_ms(timeout_ms);
    enum vkw_code code = vkw_client_send(&connection->client,
                                         CONNECTION_REQUEST(CANCEL, cancel, &body), deadline, NULL);
    for (bool ended = false; !code && !ended && vkw_ms_until(deadline);) {
        Vkw__Reply *reply;
        vkw_arena_clear(&connection->replies);
        code =
            vkw_client_receive(&connection->client, &connection->replies, &reply, deadline, NULL);
        ended = reply && reply->body_case == VKW__REPLY__BODY_TOTALS;
    }
    daemon_connection_finish(connection);
    return vkw_fail(err, VKW_CANCELLED, "cancelled by the caller");
}

static enum vkw_code run(struct daemon_connection *connection, void *context, struct vkw_error *err)
{
    struct prefetch *prefetch = context;
    Vkw__Empty empty = VKW__EMPTY__INIT;
    Vkw__Prime prime = VKW__PRIME__INIT;
    Vkw__Request *request = prefetch->downloads ? CONNECTION_REQUEST(PREFETCH, prefetch, &empty)
                                                : CONNECTION_REQUEST(PRIME, prime, &prime);
    VKW_TRY(vkw_client_send(&connection->client, request, connection->deadline, err));
    char stage[64] = "";
    vkwarm_progress progress = {stage};
    for (;;) {
        if (prefetch->tell && !prefetch->tell(prefetch->user, &progress))
            return cancel(connection, prefetch->client->timeout_ms, err);
        Vkw__Reply *reply;
        vkw_arena_clear(&connection->replies);
        enum vkw_code code =
            vkw_client_receive(&connection->client, &connection->replies, &reply,
                               prefetch->tell ? vkw_deadline_in_ms(TICK_MS) : VKW_NEVER, err);
        if (code && code != VKW_TIMEOUT)
            return code;
        if (code || reply->id != connection->client.last_id)
            continue;
        if (reply->body_case == VKW__REPLY__BODY_TOTALS) {
            const Vkw__Totals *totals = reply->totals;
            prefetch->totals = (vkwarm_totals){
                .total = totals->total,
                .ready = totals->ready,
                .compiled = totals->compiled,
                .unsupported = totals->unsupported,
                .failed = totals->failed,
                .bytes_received = totals->bytes_received,
            };
            return VKW_OK;
        }
        if (reply->body_case != VKW__REPLY__BODY_PROGRESS)
            return connection_reject(connection, err);
        vkw_text_copy(stage, sizeof stage, reply->progress->stage);
        progress.done = reply->progress->done;
        progress.total = reply->progress->total;
    }
}

static vkwarm_result warm(vkwarm_client *client, bool downloads, vkwarm_progress_fn progress,
                          void *user, vkwarm_totals *totals)
{
    struct vkw_error *err = client_error();
    if (!client || (totals && totals->size < sizeof totals->size))
        return client_result(
            vkw_fail(err, VKW_INVALID, "the client is null, or the totals lack their `size`"));
    struct prefetch prefetch = {client, downloads, progress, user};
    /* What this client has just missed belongs to the app too. */
    if (client->device_cache)
        recorder_flush(client->device_cache->recorder, vkw_deadline_in_ms(client->timeout_ms),
                       NULL);
    enum vkw_code code = client_run(client, run, &prefetch, err);
    if (!code && client->device_cache)
        recorder_flush(client->device_cache->recorder, vkw_deadline_in_ms(client->timeout_ms),
                       NULL);
    if (totals) {
        prefetch.totals.size = totals->size;
        memcpy(totals, &prefetch.totals, VKW_MIN(totals->size, sizeof *totals));
    }
    return client_result(code);
}

vkwarm_result vkwarm_prime(vkwarm_client *client, vkwarm_progress_fn progress, void *user,
                           vkwarm_totals *totals)
{
    return warm(client, false, progress, user, totals);
}

vkwarm_result vkwarm_prefetch(vkwarm_client *client, vkwarm_progress_fn progress, void *user,
                              vkwarm_totals *totals)
{
    return warm(client, true, progress, user, totals);
}
