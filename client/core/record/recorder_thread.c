/* A recorder's thread:
 *
 *     connect -> get packs -> sleep -> linger -> take a batch -> deliver -> report -> sleep ...
 *
 * A lost connection puts the batch back and starts over after a pause. Once abandoned, the thread
 * writes what is left without waiting for answers, and ends. */
#include <poll.h>

#include "client/core/record/recorder_private.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define CONNECT_MS 5000
#define CALL_MS 120000
#define RETRY_FIRST_MS 100
#define RETRY_LAST_MS 5000
/* Makes batches. It is also about what a killed program loses. */
#define LINGER_FIRST_MS 20
#define LINGER_LAST_MS 160
#define BATCH_SUBMIT_ITEMS 256
#define UNANSWERED_ITEMS 32
#define ORDER_BYTES_MAX VKW_MIB
#define SOCKET_BYTES (4 * (int)VKW_MIB)

struct recorder_thread {
    struct recorder *recorder;
    struct daemon_connection connection;
    struct submitter submitter;
    struct vkw_error error;
    uint64_t linger_ms;
    uint64_t lingered_at;
    bool asked_for_order;
    bool reported_run;
};

static bool is_connected(const struct recorder_thread *thread)
{
    return vkw_client_is_connected(&thread->connection.client);
}

static bool is_abandoned(const struct recorder_thread *thread)
{
    return thread->recorder->watch.abandoned;
}

static void add_counts(struct recorder *recorder, Vkw__Counter counter, uint64_t count)
{
    fork_mutex_lock(&recorder->mutex);
    recorder->counts[counter] += count;
    recorder->has_counts |= count != 0;
    fork_mutex_unlock(&recorder->mutex);
}

/* Tells waiters how a step went. */
static void publish(struct recorder_thread *thread, enum vkw_code code)
{
    struct recorder *recorder = thread->recorder;
    if (code)
        vkw_log(VKW_LOG_DEBUG, "%s", thread->error.message);
    fork_mutex_lock(&recorder->mutex);
    recorder->connected = is_connected(thread);
    recorder->busy = false;
    recorder->settled = true;
    if (code) {
        recorder->failures++;
        recorder->failure = thread->error;
    }
    pthread_cond_broadcast(&recorder->changed);
    fork_mutex_unlock(&recorder->mutex);
}

static enum vkw_code get_packs(struct recorder_thread *thread, bool afresh)
{
    struct recorder *recorder = thread->recorder;
    uint64_t damaged = 0;
    thread->connection.client.packs_changed = false;
    if (recorder->remote)
        return VKW_OK;
    thread->connection.deadline = vkw_deadline_in_ms(CALL_MS);
    enum vkw_code code =
        pack_cache_refresh(&recorder->pack_cache, &thread->connection, &recorder->target.name,
                           afresh, &damaged, &thread->error);
    add_counts(recorder, VKW__COUNTER__DAMAGED, damaged);
    fork_mutex_lock(&recorder->mutex);
    recorder->packs_generation++;
    fork_mutex_unlock(&recorder->mutex);
    return code;
}

/* The order is only a hint, so a daemon that refuses it, as an older one does, is no failure. */
static enum vkw_code unless_refused(const struct recorder_thread *thread, enum vkw_code code)
{
    return is_connected(thread) && code != VKW_TIMEOUT ? VKW_OK : code;
}

static bool needs_order(const struct recorder_thread *thread)
{
    const struct recorder *recorder = thread->recorder;
    return recorder->wants_order && !thread->asked_for_order && recorder->pack_cache.packs.size;
}

static enum vkw_code get_order(struct recorder_thread *thread)
{
    struct recorder *recorder = thread->recorder;
    Vkw__Empty empty = VKW__EMPTY__INIT;
    Vkw__Reply *reply;
    thread->asked_for_order = true;
    thread->connection.deadline = vkw_deadline_in_ms(CALL_MS);
    enum vkw_code code = connection_call(&thread->connection,
                                         CONNECTION_REQUEST(GET_FIRST_USES, get_first_uses, &empty),
                                         VKW__REPLY__BODY_FIRST_USES, &reply, &thread->error);
    if (code)
        return unless_refused(thread, code);
    ProtobufCBinaryData recipes = reply->first_uses->recipes;
    fork_mutex_lock(&recorder->mutex);
    if (!recorder->order.size)
        vkw_buffer_append(&recorder->order, recipes.data, VKW_MIN(recipes.len, ORDER_BYTES_MAX));
    fork_mutex_unlock(&recorder->mutex);
    return VKW_OK;
}

/* `vkwarm run` then starts workers. */
static void tell_if_out_of_reach(const struct recorder *recorder)
{
    struct run_stats *stats = recorder->stats;
    if (!stats || !recorder->pack_cache.needs_workers || recorder->pack_cache.disabled)
        return;
    vkw_text_copy(stats->app_out_of_reach, sizeof stats->app_out_of_reach, recorder->options.app);
    stats->out_of_reach++;
    stats->known_out_of_reach += recorder->pack_cache.has_recipes;
}

static enum vkw_code connect_connection(struct recorder_thread *thread)
{
    struct recorder *recorder = thread->recorder;
    struct vkw_client *client = &thread->connection.client;
    VKW_TRY(vkw_client_connect(client, &recorder->options, vkw_deadline_in_ms(CONNECT_MS),
                               &thread->error));
    if (recorder->stats)
        recorder->stats->connections++;
    recorder->watch.heard_at = vkw_now_us();
    recorder->remote = !client->channel.accepts_fds;
    /* Room for what is submitted without a reply. The kernel grants what it will. */
    setsockopt(client->channel.fd, SOL_SOCKET, SO_SNDBUF, &(int){SOCKET_BYTES}, sizeof(int));
    VKW_TRY(get_packs(thread, true));
    tell_if_out_of_reach(recorder);
    return VKW_OK;
}

/* With the lock, which it lets go of meanwhile. A backlog keeps others from adding to the queue. */
static void unspool(struct recorder *recorder)
{
    uint64_t taken;
    fork_mutex_unlock(&recorder->mutex);
    struct submit_item *items = spool_peek(&recorder->spool, SUBMITTER_BYTES, &taken);
    fork_mutex_lock(&recorder->mutex);
    recorder_append(recorder, items);
    fork_mutex_unlock(&recorder->mutex);
    spool_pass(&recorder->spool, taken);
    fork_mutex_lock(&recorder->mutex);
}

static struct submit_item *take_batch(struct recorder *recorder, size_t count)
{
    fork_mutex_lock(&recorder->mutex);
    if (!recorder->first && recorder->spool.backlog)
        unspool(recorder);
    struct submit_item **cut = submit_items_cut(&recorder->first, count);
    struct submit_item *batch = recorder->first;
    struct submit_item *rest = *cut;
    *cut = NULL;
    recorder->first = rest;
    if (!rest)
        recorder->end = &recorder->first;
    for (const struct submit_item *item = batch; item; item = item->next)
        recorder->queued_bytes -= submit_item_weight(item);
    recorder->busy = true;
    fork_mutex_unlock(&recorder->mutex);
    return batch;
}

static bool needs_packs(const struct recorder_thread *thread)
{
    struct recorder *recorder = thread->recorder;
    fork_mutex_lock(&recorder->mutex);
    bool wanted = recorder->wants_packs;
    recorder->busy |= wanted;
    recorder->wants_packs = false;
    fork_mutex_unlock(&recorder->mutex);
    return wanted || thread->connection.client.packs_changed;
}

static void put_back(struct recorder *recorder, struct submit_item *batch)
{
    if (!batch)
        return;
    fork_mutex_lock(&recorder->mutex);
    struct submit_item **link = &batch;
    for (; *link; link = &(*link)->next)
        recorder->queued_bytes += submit_item_weight(*link);
    *link = recorder->first;
    if (!recorder->first)
        recorder->end = link;
    recorder->first = batch;
    fork_mutex_unlock(&recorder->mutex);
}

/* A miss that the daemon cannot take is one of a pipeline that it has never seen. */
static void discard(struct recorder *recorder, struct submit_item *batch)
{
    uint64_t unknown = 0;
    for (const struct submit_item *item = batch; item; item = item->next)
        unknown += item->news == SUBMIT_MISSED && !item->delivered;
    add_counts(recorder, VKW__COUNTER__NEVER_SEEN, unknown);
    submit_items_destroy(batch);
}

/* The daemon refused a batch, perhaps for one item's sake. */
static void submit_singly(struct recorder_thread *thread, struct submit_item *batch)
{
    for (struct submit_item *item = batch; item && !is_abandoned(thread); item = item->next) {
        struct submit_item *next = item->next;
        item->next = NULL;
        submit_all(&thread->submitter, item, NULL);
        item->next = next;
    }
}

static enum vkw_code send_batch(struct recorder_thread *thread)
{
    struct submit_item *batch = take_batch(thread->recorder, BATCH_SUBMIT_ITEMS);
    /* Modules go first, as they may be what an unresolved identifier names. */
    enum vkw_code code = submit_all(&thread->submitter, batch, &thread->error);
    bool has_unresolved = false;
    for (const struct submit_item *item = batch; item; item = item->next)
        has_unresolved |= item->object->unresolved_count != 0;
    if (!code && has_unresolved)
        code = submit_resolve_identifiers(&thread->connection, batch, &thread->error);
    if (!code && has_unresolved)
        code = submit_all(&thread->submitter, batch, &thread->error);
    if (code && is_connected(thread) && code != VKW_TIMEOUT && code != VKW_NO_SPACE)
        submit_singly(thread, batch);
    if (code && (!is_connected(thread) || code == VKW_TIMEOUT || is_abandoned(thread)))
        put_back(thread->recorder, batch);
    else
        discard(thread->recorder, batch);
    return code;
}

/* Counts that are lost with a connection stay lost, rather than be counted twice. */
static enum vkw_code send_counts(struct recorder_thread *thread)
{
    struct recorder *recorder = thread->recorder;
    uint64_t counts[VKW_COUNTER_COUNT];
    fork_mutex_lock(&recorder->mutex);
    bool any = recorder->has_counts;
    memcpy(counts, recorder->counts, sizeof counts);
    memset(recorder->counts, 0, sizeof counts);
    recorder->has_counts = false;
    fork_mutex_unlock(&recorder->mutex);
    if (!any)
        return VKW_OK;
    Vkw__Counters report = VKW__COUNTERS__INIT;
    report.n_values = VKW_COUNT(counts);
    report.values = counts;
    Vkw__Reply *reply;
    return connection_call(&thread->connection, CONNECTION_REQUEST(REPORT, report, &report),
                           VKW__REPLY__BODY_DONE, &reply, &thread->error);
}

/* They wait for the queue, as the daemon passes over recipes that it does not have. */
static enum vkw_code send_first_uses(struct recorder_thread *thread)
{
    struct recorder *recorder = thread->recorder;
    VKW_AUTO(vkw_buffer) recipes = {0};
    Vkw__FirstUses uses = VKW__FIRST_USES__INIT;
    fork_mutex_lock(&recorder->mutex);
    if (!recorder->first && !recorder->spool.backlog) {
        recipes = recorder->first_uses;
        recorder->first_uses = (struct vkw_buffer){0};
    }
    uses.position = recorder->first_uses_taken;
    recorder->first_uses_taken += (uint32_t)VKW_LENGTH(recipes, struct vkw_hash);
    fork_mutex_unlock(&recorder->mutex);

    enum vkw_code code = VKW_OK;
    for (size_t at = 0; at < recipes.size && !code; at += uses.recipes.len) {
        size_t size = VKW_MIN(recipes.size - at, VKW_BATCH_MAX * sizeof(struct vkw_hash));
        uses.recipes = vkw_binary(VKW_BYTES(recipes.data + at, size));
        Vkw__Reply *reply;
        code =
            connection_call(&thread->connection, CONNECTION_REQUEST(FIRST_USES, first_uses, &uses),
                            VKW__REPLY__BODY_DONE, &reply, &thread->error);
        uses.position += VKW_BATCH_MAX;
    }
    return unless_refused(thread, code);
}

/* They too wait for the queue, from which the daemon learns their causes. A device that makes no
 * pipeline reports no run. */
static enum vkw_code send_misses(struct recorder_thread *thread)
{
    struct recorder *recorder = thread->recorder;
    VKW_AUTO(miss_report) report = {0};
    fork_mutex_lock(&recorder->mutex);
    bool due = !thread->reported_run && recorder->first_uses_taken;
    if (!recorder->first && !recorder->spool.backlog) {
        report = recorder->misses;
        recorder->misses = (struct miss_report){0};
    }
    fork_mutex_unlock(&recorder->mutex);
    if (!due && miss_report_is_empty(&report))
        return VKW_OK;
    thread->reported_run = true;
    return unless_refused(thread, miss_report_send(&report, recorder->run_began_us,
                                                   &thread->connection, &thread->error));
}

/* One that is lost or refused costs little: the next run takes it again, from the driver's cache.
 */
static enum vkw_code send_blobs(struct recorder_thread *thread)
{
    struct recorder *recorder = thread->recorder;
    fork_mutex_lock(&recorder->mutex);
    struct captured_blob *blobs = recorder->blobs;
    recorder->blobs = NULL;
    recorder->blob_bytes = 0;
    fork_mutex_unlock(&recorder->mutex);
    enum vkw_code code = VKW_OK;
    for (const struct captured_blob *blob = blobs; blob && !code; blob = blob->next)
        code = captured_blob_send(blob, &recorder->profile->named.ref.name, &thread->connection,
                                  &thread->error);
    captured_blobs_destroy(blobs);
    return code;
}

/* Ends early for a waiter. */
static void rest(const struct recorder_thread *thread, uint64_t milliseconds)
{
    uint64_t deadline = vkw_deadline_in_ms(milliseconds);
    while (!thread->recorder->watch.waiters && !is_abandoned(thread) && vkw_ms_until(deadline))
        connection_sleep(&thread->connection, 0, deadline);
}

static bool has_backlog(struct recorder *recorder)
{
    fork_mutex_lock(&recorder->mutex);
    bool backlog = recorder->queued_bytes >= SUBMITTER_BYTES / 2 || recorder->spool.backlog;
    fork_mutex_unlock(&recorder->mutex);
    return backlog;
}

static bool has_recipes(struct recorder *recorder)
{
    fork_mutex_lock(&recorder->mutex);
    bool any = recorder->first || recorder->blobs || recorder->wants_packs;
    fork_mutex_unlock(&recorder->mutex);
    return any;
}

/* Each batch wakes threads of the daemon, which may take the program's processor. So batches grow
 * for as long as work keeps coming, and a report of hits alone is in no hurry. */
static void linger(struct recorder_thread *thread)
{
    bool steady = vkw_now_us() - thread->lingered_at < LINGER_LAST_MS * 1000ULL;
    thread->linger_ms = steady ? VKW_MIN(2 * thread->linger_ms, LINGER_LAST_MS) : LINGER_FIRST_MS;
    for (uint64_t waited = 0; waited < LINGER_LAST_MS && !has_backlog(thread->recorder) &&
                              (waited < thread->linger_ms || !has_recipes(thread->recorder));
         waited += LINGER_FIRST_MS)
        rest(thread, LINGER_FIRST_MS);
    thread->lingered_at = vkw_now_us();
}

/* False, once it has slept, if there was nothing to send. */
static bool look_for_work(struct recorder_thread *thread, enum vkw_code *code)
{
    struct recorder *recorder = thread->recorder;
    fork_mutex_lock(&recorder->mutex);
    bool any = recorder_has_work(recorder);
    recorder->asleep = !any;
    fork_mutex_unlock(&recorder->mutex);
    if (any) {
        linger(thread);
        return true;
    }
    Vkw__Reply *notice;
    vkw_arena_clear(&thread->connection.replies);
    enum vkw_code read = vkw_client_receive(&thread->connection.client, &thread->connection.replies,
                                            &notice, 0, &thread->error);
    if (!is_connected(thread))
        *code = vkw_failure(read);
    else if (!notice)
        connection_sleep(&thread->connection, POLLIN, VKW_NEVER);
    else if (!thread->connection.client.packs_changed)
        rest(thread, 1); /* a daemon that sends without end must not cost a core */
    return false;
}

/* Returns when the connection is lost or the thread is abandoned. */
static void serve(struct recorder_thread *thread)
{
    while (is_connected(thread) && !is_abandoned(thread)) {
        enum vkw_code code = VKW_OK;
        if (needs_packs(thread)) {
            code = get_packs(thread, false);
        } else if (needs_order(thread)) {
            code = get_order(thread);
        } else if (look_for_work(thread, &code) && !is_abandoned(thread)) {
            thread->connection.deadline = vkw_deadline_in_ms(CALL_MS);
            code = send_batch(thread);
            if (is_connected(thread) && !is_abandoned(thread)) {
                enum vkw_code counted = send_counts(thread);
                code = counted ? counted : code;
            }
            if (is_connected(thread) && !is_abandoned(thread) && code != VKW_TIMEOUT) {
                enum vkw_code ordered = send_first_uses(thread);
                ordered = ordered ? ordered : send_misses(thread);
                code = ordered ? ordered : code;
            }
            if (!code && !is_abandoned(thread))
                code = send_blobs(thread);
        }
        if (code == VKW_TIMEOUT)
            daemon_connection_finish(&thread->connection);
        publish(thread, code);
    }
}

static void leave_the_rest(struct recorder_thread *thread)
{
    send_counts(thread);
    for (bool fits = true; fits;) {
        struct submit_item *batch = take_batch(thread->recorder, UNANSWERED_ITEMS);
        fits = batch && submit_without_reply(&thread->submitter, batch);
        submit_items_destroy(batch);
    }
}

void *recorder_thread_run(void *argument)
{
    struct recorder *recorder = argument;
    struct recorder_thread thread = {recorder, CONNECTION_INIT, .linger_ms = LINGER_FIRST_MS};
    thread.connection.watch = &recorder->watch;
    thread.submitter =
        (struct submitter){&thread.connection, recorder->profile, VKW__SUBMIT__PRIMING__BACKGROUND};
    pthread_setname_np(pthread_self(), "vkwarm");

    for (uint64_t pause_ms = RETRY_FIRST_MS; !is_abandoned(&thread);) {
        enum vkw_code code = connect_connection(&thread);
        if (code && !is_abandoned(&thread))
            daemon_connection_finish(&thread.connection);
        publish(&thread, code);
        uint64_t connected_at = vkw_now_us();
        serve(&thread);
        if (vkw_now_us() - connected_at > RETRY_LAST_MS * 1000ULL)
            pause_ms = RETRY_FIRST_MS;
        /* The waiter that was just told of the failure needs a moment to leave. */
        if (!is_abandoned(&thread))
            connection_sleep(&thread.connection, 0, vkw_deadline_in_ms(1));
        rest(&thread, pause_ms);
        pause_ms = VKW_MIN(2 * pause_ms, RETRY_LAST_MS);
    }
    if (is_connected(&thread))
        leave_the_rest(&thread);
    daemon_connection_finish(&thread.connection);

    fork_mutex_lock(&recorder->mutex);
    recorder->ended = true;
    recorder->settled = true;
    recorder->connected = false;
    pthread_cond_broadcast(&recorder->changed);
    recorder_release(recorder);
    return NULL;
}
