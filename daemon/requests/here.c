#include "daemon/requests/here.h"

#include <stdio.h>

#include "daemon/jobs/prime_targets.h"
#include "daemon/server/client_workers.h"
#include "daemon/server/private_set.h"
#include "daemon/store/rejections.h"
#include "daemon/sync/sync.h"
#include "lib/util/clock.h"

#define FETCH_MS (10 * 60 * 1000ULL)
#define TURN_CHECK_MS 200

static struct vkw_text describe(const struct vkw_target *target)
{
    struct vkw_text text;
    snprintf(text.text, sizeof text.text, "%.64s, %.64s, %.16s",
             vkw_text_printable(target->device_name).text,
             vkw_text_printable(target->driver_info).text,
             vkw_text_printable(target->architecture).text);
    return text;
}

/* Another driver than the app last ran on is an update of its runtime, unless it is the daemon's
 * own: then the command was run outside. */
static enum vkw_code check_place(const struct client_workers *workers, struct app *app,
                                 struct vkw_text *note, struct vkw_error *err)
{
    struct call *call = workers->call;
    const struct app_target *found = workers->targets.items;
    struct app_targets usual;
    struct vkw_target own;
    note->text[0] = '\0';
    for (size_t i = 0; i < workers->targets.count; i++)
        if (found[i].seen)
            return VKW_OK;
    if (call->request->target.len || call_app_targets(call, app, &usual, NULL) ||
        usual.items->local)
        return VKW_OK;
    struct vkw_text ran_on = describe(&usual.items->device.target);
    if (device_probe_find_cached(call->daemon->probe, client_target_real_name(found), &own))
        return vkw_fail(err, VKW_NOT_FOUND,
                        "the driver here is the daemon's own, but the app runs on another (%s); "
                        "run this in the program's own environment",
                        ran_on.text);
    snprintf(note->text, sizeof note->text,
             "This is for the driver here (%.150s). The app last ran on another (%.150s).",
             describe(&found->device.target).text, ran_on.text);
    return VKW_OK;
}

static enum vkw_code reply(struct call *call, struct totals *totals, const struct vkw_text *note,
                           struct vkw_error *err)
{
    if (!totals->note[0])
        vkw_text_copy(totals->note, sizeof totals->note, note->text);
    return call_reply_totals(call, totals, err);
}

enum vkw_code here_prime(struct call *call, struct app *app, struct vkw_error *err)
{
    VKW_AUTO(client_workers) workers = {0};
    struct totals totals = {0};
    struct vkw_text note;
    VKW_TRY(client_workers_open(&workers, call, app, err));
    VKW_TRY(check_place(&workers, app, &note, err));
    VKW_TRY(prime_targets(workers.pool, &workers.targets, UINT64_MAX, &call->task, &totals, err));
    store_save_app(call->daemon->store, app, VKW_SURVIVE_KILL, NULL);
    return reply(call, &totals, &note, err);
}

static enum vkw_code note_lacking(void *lacks, const struct vkw_pipeline_key *use, bool links,
                                  struct vkw_error *err)
{
    (void)use, (void)links, (void)err;
    *(bool *)lacks = true;
    return VKW_OK;
}

/* What a fleet has is not compiled. */
static enum vkw_code find_lacking(struct call *call, struct app *app, struct app_targets *lacking,
                                  struct vkw_error *err)
{
    struct app_targets all;
    lacking->count = 0;
    VKW_TRY(call_app_targets(call, app, &all, err));
    for (struct app_target *item = all.items; item < all.items + all.count; item++) {
        bool lacks = false;
        if (item->local || !item->device.caches)
            continue;
        sync_fetch_app(call->daemon->sync, app, &item->device.target, FETCH_MS, &call->task);
        VKW_TRY(call_private_set(call, item->set, &item->serving, err));
        VKW_TRY(rejections_remove_blobs(item->serving, err));
        VKW_TRY(count_ready_on(call->daemon->pool, item, 1, &call->task, note_lacking, &lacks,
                               &(struct totals){0}, err));
        if (lacks)
            lacking->items[lacking->count++] = *item;
    }
    return VKW_OK;
}

static enum vkw_code prime_lacking(struct call *call, struct app *app, struct totals *totals,
                                   struct vkw_error *err)
{
    VKW_AUTO(client_workers) workers = {0};
    struct app_targets lacking;
    VKW_TRY(find_lacking(call, app, &lacking, err));
    if (!lacking.count)
        return VKW_OK;
    VKW_TRY(client_workers_open(&workers, call, app, err));
    client_workers_keep(&workers, &lacking);
    if (!workers.targets.count)
        return VKW_OK;
    return prime_targets(workers.pool, &workers.targets, UINT64_MAX, &call->task, totals, err);
}

/* Two pools would compile the same, so the requests of one owner and app take turns. */
struct priming_turn {
    LIST_ENTRY(priming_turn) link;
    const struct vkw_hash *owner;
    const struct app *app;
};

static pthread_mutex_t turns_mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t turn_ended = PTHREAD_COND_INITIALIZER;
static LIST_HEAD(, priming_turn) turns;

static bool is_taken(const struct priming_turn *turn)
{
    for (const struct priming_turn *other = LIST_FIRST(&turns); other;
         other = LIST_NEXT(other, link))
        if (other->app == turn->app && vkw_hash_equal(other->owner, turn->owner))
            return true;
    return false;
}

enum vkw_code here_prime_if_needed(struct call *call, struct app *app, struct vkw_error *err)
{
    struct priming_turn turn = {.owner = &call->client->peer.owner, .app = app};
    struct totals totals = {0};
    VKW_TRY(call_check_owner(call, err));
    pthread_mutex_lock(&turns_mutex);
    while (is_taken(&turn) && !call->task.cancelled)
        vkw_wait_until(&turn_ended, &turns_mutex, vkw_deadline_in_ms(TURN_CHECK_MS));
    LIST_INSERT_HEAD(&turns, &turn, link);
    pthread_mutex_unlock(&turns_mutex);

    enum vkw_code code = task_check(&call->task, err);
    if (code == VKW_OK && pool_compiles(call->daemon->pool) && !pool_is_paused(call->daemon->pool))
        code = prime_lacking(call, app, &totals, err);

    pthread_mutex_lock(&turns_mutex);
    LIST_REMOVE(&turn, link);
    pthread_cond_broadcast(&turn_ended);
    pthread_mutex_unlock(&turns_mutex);
    return code ? code : call_reply_totals(call, &totals, err);
}

enum vkw_code here_is_needed_to_verify(struct call *call, const struct app_targets *targets,
                                       bool *needed, struct vkw_error *err)
{
    struct pool *pool = call->daemon->pool;
    *needed = false;
    for (size_t i = 0; i < targets->count && !*needed; i++) {
        struct app_target item = targets->items[i];
        struct totals with = {0}, without = {0};
        if (item.serving == item.set)
            continue;
        VKW_TRY(count_ready_on(pool, &item, 1, &call->task, NULL, NULL, &with, err));
        item.serving = item.set;
        VKW_TRY(count_ready_on(pool, &item, 1, &call->task, NULL, NULL, &without, err));
        *needed = with.ready > without.ready;
    }
    return VKW_OK;
}

enum vkw_code here_verify(struct call *call, struct app *app, const struct app_targets *wanted,
                          struct vkw_error *err)
{
    VKW_AUTO(client_workers) workers = {0};
    struct totals totals = {0};
    struct vkw_text note = {{0}};
    VKW_TRY(client_workers_open(&workers, call, app, err));
    if (wanted)
        client_workers_keep(&workers, wanted);
    else
        VKW_TRY(check_place(&workers, app, &note, err));
    if (wanted && workers.targets.count < wanted->count)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "some blobs were made on the program's side, for a driver that is not "
                        "here; run `vkwarm verify --here` in the program's own environment");
    VKW_TRY(verify_targets(workers.pool, workers.targets.items, workers.targets.count, &call->task,
                           &totals, err));
    return reply(call, &totals, &note, err);
}
