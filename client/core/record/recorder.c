#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "client/core/record/recorder_private.h"
#include "client/core/thread.h"
#include "lib/net/fleet_wait.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define QUEUE_BYTES VKW_MIB
#define BLOB_QUEUE_BYTES (32 * VKW_MIB)
/* Past this the set starts again, and a recipe can count as new once more. */
#define ASKED_MAX 180000
/* There may be no daemon at all, and then spooling is wasted. */
#define SPOOL_BYTES_OFFLINE (8 * VKW_MIB)

/* With the wait budget, this keeps under the 100 ms that a broken daemon may cost. */
#define GRACE_MS 10
#define HAND_OVER_MS 3000

static _Atomic uint64_t waited_us;

/* When a wait for a daemon that has been silent since `start` must end. */
static uint64_t wait_budget_ends(uint64_t start)
{
    uint64_t allowed = vkw_patience_ms();
    uint64_t waited = waited_us;
    return start + allowed * 1000 - VKW_MIN(waited, allowed * 1000);
}

static void charge(uint64_t start, uint64_t deadline)
{
    uint64_t now = vkw_now_us();
    waited_us += now - start;
    if (VKW_MIN(now, deadline) >= start + 1000)
        vkw_log(VKW_LOG_DEBUG, "waited up to %u ms for the daemon in vain",
                (unsigned)((VKW_MIN(now, deadline) - start) / 1000));
}

/* The parent's thread is gone, and the parent will send what was queued. */
static void after_fork(void *owner)
{
    struct recorder *recorder = owner;
    pthread_cond_init(&recorder->changed, NULL);
    submit_items_destroy(recorder->first);
    recorder->first = NULL;
    recorder->end = &recorder->first;
    captured_blobs_destroy(recorder->blobs);
    recorder->blobs = NULL;
    recorder->queued_bytes = recorder->blob_bytes = 0;
    vkw_buffer_clear(&recorder->first_uses);
    miss_report_finish(&recorder->misses);
    memset(recorder->counts, 0, sizeof recorder->counts);
    recorder->has_counts = recorder->connected = recorder->asleep = recorder->busy = false;
    recorder->references -= recorder->started && !recorder->ended;
    recorder->started = recorder->ended;
    recorder->wants_packs = false;
    recorder->watch.waiters = 0;
}

/* With the lock. */
static void start_thread(struct recorder *recorder)
{
    if (recorder->watch.wake >= 0)
        close(recorder->watch.wake);
    recorder->watch.wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    pthread_t thread;
    recorder->started = true;
    recorder->ended =
        recorder->watch.wake < 0 || !thread_start(&thread, recorder_thread_run, recorder);
    if (!recorder->ended) {
        recorder->references++;
        pthread_detach(thread);
    }
}

static void wake(const struct recorder *recorder)
{
    eventfd_write(recorder->watch.wake, 1);
}

static void announce_and_unlock(struct recorder *recorder)
{
    if (!recorder->started)
        start_thread(recorder);
    bool asleep = recorder->asleep;
    recorder->asleep = false;
    fork_mutex_unlock(&recorder->mutex);
    if (asleep)
        wake(recorder);
}

enum vkw_code recorder_create(const struct vkw_client_options *options,
                              struct encoded_object *profile, struct run_stats *stats,
                              struct recorder **recorder, struct vkw_error *err)
{
    struct recorder *made = calloc(1, sizeof *made);
    if (!made)
        return vkw_fail_memory(err);
    made->target = *options->target;
    made->options = options_copy(options, &made->strings);
    made->options.target = &made->target;
    made->profile = encoded_object_hold(profile);
    made->options.profile = &profile->named.ref.name;
    made->stats = stats;
    made->run_began_us = miss_report_run(stats);
    made->watch.wake = -1;
    made->references = 1;
    made->end = &made->first;
    made->asked = VKW_SET(uint64_t);
    pthread_cond_init(&made->changed, NULL);
    pack_cache_init(&made->pack_cache);
    spool_init(&made->spool);
    fork_mutex_init(&made->mutex, after_fork, made);

    fork_mutex_lock(&made->mutex);
    if (!made->strings.failed)
        start_thread(made);
    if (!made->started || made->ended) {
        recorder_release(made);
        return vkw_fail(err, VKW_NO_MEMORY, "cannot start a thread");
    }
    fork_mutex_unlock(&made->mutex);
    *recorder = made;
    return VKW_OK;
}

void recorder_release(struct recorder *recorder)
{
    bool last = --recorder->references == 0;
    fork_mutex_unlock(&recorder->mutex);
    if (!last)
        return;
    fork_mutex_finish(&recorder->mutex);
    pthread_cond_destroy(&recorder->changed);
    pack_cache_finish(&recorder->pack_cache);
    spool_finish(&recorder->spool);
    submit_items_destroy(recorder->first);
    vkw_map_finish(&recorder->asked);
    vkw_buffer_finish(&recorder->first_uses);
    miss_report_finish(&recorder->misses);
    vkw_buffer_finish(&recorder->order);
    captured_blobs_destroy(recorder->blobs);
    encoded_object_release(recorder->profile);
    vkw_arena_finish(&recorder->strings);
    if (recorder->watch.wake >= 0)
        close(recorder->watch.wake);
    free(recorder);
}

void recorder_destroy(struct recorder *recorder)
{
    recorder_hand_over(recorder);
    fork_mutex_lock(&recorder->mutex);
    recorder->watch.abandoned = true;
    if (recorder->started)
        wake(recorder);
    recorder_release(recorder);
}

static bool wait_until(struct recorder *recorder, uint64_t deadline)
{
    return vkw_wait_until(&recorder->changed, &recorder->mutex.mutex, deadline);
}

struct pack_cache *recorder_pack_cache(struct recorder *recorder)
{
    if (recorder->settled)
        return &recorder->pack_cache;
    uint64_t start = vkw_now_us();
    uint64_t deadline = wait_budget_ends(start);
    fork_mutex_lock(&recorder->mutex);
    if (!recorder->started)
        start_thread(recorder);
    unsigned failures = recorder->failures;
    bool in_time = true;
    while (!recorder->settled && in_time)
        in_time = wait_until(recorder, deadline);
    if (!recorder->settled || recorder->failures != failures)
        charge(start, deadline);
    recorder->settled = true;
    fork_mutex_unlock(&recorder->mutex);
    return &recorder->pack_cache;
}

bool recorder_is_remote(const struct recorder *recorder)
{
    return recorder->remote;
}

void recorder_want_order(struct recorder *recorder)
{
    recorder->wants_order = true;
    wake(recorder);
}

bool recorder_await_order(struct recorder *recorder, uint64_t *seen, struct vkw_bytes *order)
{
    fork_mutex_lock(&recorder->mutex);
    while (recorder->wants_order && (!recorder->order.size || *seen == recorder->packs_generation))
        pthread_cond_wait(&recorder->changed, &recorder->mutex.mutex);
    *seen = recorder->packs_generation;
    *order = VKW_VIEW(recorder->order);
    fork_mutex_unlock(&recorder->mutex);
    return recorder->wants_order;
}

void recorder_end_order(struct recorder *recorder)
{
    fork_mutex_lock(&recorder->mutex);
    recorder->wants_order = false;
    pthread_cond_broadcast(&recorder->changed);
    fork_mutex_unlock(&recorder->mutex);
}

/* Takes `item`, which may be NULL. Once one is spooled, those after it must follow. */
static bool enqueue(struct recorder *recorder, struct submit_item *item)
{
    fork_mutex_lock(&recorder->mutex);
    bool taken = item && !recorder->ended;
    if (taken && !recorder->spool.backlog && recorder->queued_bytes < QUEUE_BYTES) {
        recorder_append(recorder, item);
    } else {
        uint64_t most = recorder->connected ? UINT64_MAX : SPOOL_BYTES_OFFLINE;
        fork_mutex_unlock(&recorder->mutex);
        taken = taken && spool_put(&recorder->spool, item, most);
        submit_items_destroy(item);
        fork_mutex_lock(&recorder->mutex);
    }
    announce_and_unlock(recorder);
    return taken;
}

void recorder_add_module(struct recorder *recorder, const struct vkw_hash *name,
                         struct vkw_bytes spirv, struct vkw_bytes alias)
{
    struct pack_cache *pack_cache = recorder_pack_cache(recorder);
    uint64_t start = vkw_load64(name);
    _Atomic uint64_t *recent = &recorder->recent[start % RECENT_MODULES];
    struct vkw_identifier identifier;
    bool known = *recent == start || pack_cache_find_identifier(pack_cache, name, &identifier);
    struct vkw_object object;
    if (pack_cache->disabled || (known && !alias.size) || vkw_object_parse(spirv, &object, NULL) ||
        object.kind != VKW_KIND_MODULE)
        return;
    if (enqueue(recorder, submit_item_of_module(name, spirv, alias)))
        *recent = start;
}

static void add_count(struct recorder *recorder, Vkw__Counter counter, uint32_t saved_us)
{
    fork_mutex_lock(&recorder->mutex);
    recorder->counts[counter]++;
    recorder->counts[VKW__COUNTER__SAVED_US] += saved_us;
    recorder->has_counts = true;
    announce_and_unlock(recorder);
}

bool recorder_add_use(struct recorder *recorder, struct encoded_object *pipeline,
                      enum submit_news news, bool captured)
{
    bool missed = news == SUBMIT_MISSED;
    if (missed && recorder->stats)
        recorder->stats->misses++;
    struct submit_item *item = submit_item_create(pipeline, VKW_BYTES(NULL, 0));
    if (item) {
        item->news = news;
        item->captured = captured;
    }
    bool queued = enqueue(recorder, item);
    if (!queued && missed)
        add_count(recorder, VKW__COUNTER__NEVER_SEEN, 0);
    return queued;
}

void recorder_add_blob(struct recorder *recorder, struct captured_blob *blob)
{
    fork_mutex_lock(&recorder->mutex);
    bool taken = !recorder->ended && recorder->blob_bytes < BLOB_QUEUE_BYTES;
    if (taken) {
        blob->next = recorder->blobs;
        recorder->blobs = blob;
        recorder->blob_bytes += blob->data.size;
    }
    announce_and_unlock(recorder);
    if (!taken)
        captured_blobs_destroy(blob);
}

bool recorder_add_first_use(struct recorder *recorder, const struct vkw_hash *recipe)
{
    bool added = false;
    fork_mutex_lock(&recorder->mutex);
    if (recorder->asked.count >= ASKED_MAX)
        vkw_map_finish(&recorder->asked);
    vkw_map_put(&recorder->asked, &(uint64_t){vkw_load64(recipe)}, &added);
    if (!added || recorder->first_uses.size >= QUEUE_BYTES) {
        fork_mutex_unlock(&recorder->mutex);
        return added;
    }
    vkw_buffer_append(&recorder->first_uses, recipe, sizeof *recipe);
    announce_and_unlock(recorder);
    return true;
}

bool recorder_was_asked_for(struct recorder *recorder, const struct vkw_hash *recipe)
{
    fork_mutex_lock(&recorder->mutex);
    bool asked = vkw_map_get(&recorder->asked, &(uint64_t){vkw_load64(recipe)});
    fork_mutex_unlock(&recorder->mutex);
    return asked;
}

void recorder_add_hit(struct recorder *recorder, uint32_t saved_us)
{
    if (recorder->stats) {
        recorder->stats->hits++;
        recorder->stats->saved_us += saved_us;
    }
    add_count(recorder, VKW__COUNTER__HITS, saved_us);
}

void recorder_add_miss(struct recorder *recorder, const struct miss *miss)
{
    fork_mutex_lock(&recorder->mutex);
    miss_report_add(&recorder->misses, miss);
    announce_and_unlock(recorder);
}

void recorder_count(struct recorder *recorder, Vkw__Counter counter)
{
    if (recorder->stats && counter != VKW__COUNTER__DAMAGED)
        recorder->stats->misses++;
    if (recorder->stats && counter == VKW__COUNTER__UNSUPPORTED_STRUCT)
        recorder->stats->unsupported++;
    add_count(recorder, counter, 0);
}

static bool has_work(const struct recorder *recorder)
{
    return recorder_has_work(recorder) || recorder->busy;
}

/* With the lock. A waiter makes the thread skip its pauses. False if the deadline passed. */
static bool wait_for_work(struct recorder *recorder, unsigned failures, uint64_t deadline)
{
    bool in_time = true;
    recorder->watch.waiters++;
    if (has_work(recorder))
        wake(recorder);
    while (in_time && has_work(recorder) && !recorder->ended &&
           (recorder->connected || recorder->failures == failures))
        in_time = wait_until(recorder, deadline);
    recorder->watch.waiters--;
    return in_time || !has_work(recorder);
}

enum vkw_code recorder_flush(struct recorder *recorder, uint64_t deadline, struct vkw_error *err)
{
    enum vkw_code code = VKW_OK;
    fork_mutex_lock(&recorder->mutex);
    if (!recorder->started)
        start_thread(recorder);
    recorder->wants_packs = true;
    unsigned failures = recorder->failures;
    if (!wait_for_work(recorder, failures, deadline))
        code = vkw_fail(err, VKW_TIMEOUT, "the daemon did not take everything in time");
    else if (recorder->failures != failures)
        code = vkw_fail(err, recorder->failure.code, "%s", recorder->failure.message);
    fork_mutex_unlock(&recorder->mutex);
    return code;
}

void recorder_await_fleets(struct recorder *recorder)
{
    static _Atomic uint64_t spent_ms;
    const char *text = secure_getenv(VKW_WAIT_VARIABLE);
    uint64_t allowed, spent = spent_ms;
    if (!text || !vkw_parse_number(text, &allowed) || allowed > UINT32_MAX || allowed <= spent)
        return;
    /* Only a daemon that has answered gets more than the wait budget. */
    recorder_pack_cache(recorder);
    fork_mutex_lock(&recorder->mutex);
    bool answered = recorder->connected;
    fork_mutex_unlock(&recorder->mutex);
    if (!answered)
        return;
    uint64_t start = vkw_now_us(), deadline = vkw_deadline_in_ms(allowed - spent);
    struct vkw_client_options options = recorder->options;
    options.makes_blobs = false;
    struct vkw_error err;
    if (vkw_fleet_wait(&options, wait_budget_ends(start), deadline, &err) == VKW_OK)
        recorder_flush(recorder, deadline, NULL);
    else
        vkw_log(VKW_LOG_DEBUG, "not waiting for the fleets any longer: %s", err.message);
    spent_ms += (vkw_now_us() - start) / 1000;
}

void recorder_hand_over(struct recorder *recorder)
{
    uint64_t since = vkw_now_us();
    uint64_t limit = wait_budget_ends(vkw_deadline_in_ms(HAND_OVER_MS));
    fork_mutex_lock(&recorder->mutex);
    unsigned failures = recorder->failures;
    while (!recorder->watch.abandoned &&
           !wait_for_work(recorder, failures, VKW_MIN(wait_budget_ends(since), limit))) {
        uint64_t heard_at = recorder->watch.heard_at;
        if (heard_at > since && vkw_now_us() < limit) {
            since = heard_at;
            continue;
        }
        /* The thread leaves what it can in the socket, for a daemon that is only slow. */
        recorder->watch.abandoned = true;
        wake(recorder);
        uint64_t grace = waited_us < (VKW_PATIENCE_MS + GRACE_MS / 2) * 1000ULL
                             ? vkw_deadline_in_ms(GRACE_MS)
                             : 0;
        while (recorder->connected && wait_until(recorder, grace))
            continue;
    }
    if (has_work(recorder))
        charge(since, wait_budget_ends(since));
    fork_mutex_unlock(&recorder->mutex);
}
