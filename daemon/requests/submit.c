#include "daemon/maintenance/background_prime.h"
#include "daemon/server/call.h"
#include "daemon/store/misses.h"
#include "daemon/store/private_target.h"
#include "daemon/store/rejections.h"
#include "daemon/store/transaction.h"
#include "daemon/sync/sync.h"

#define BYTES_PER_NAME 256

/* The uses that turned out complete. */
struct recorded {
    size_t count;
    struct vkw_pipeline_key *uses;
    size_t *indexes;
    bool *is_new;
};

static enum vkw_code take_names(struct transaction *transaction, const Vkw__Submit *request,
                                struct vkw_error *err)
{
    struct vkw_hash module;
    for (size_t i = 0; i < request->n_objects; i++)
        VKW_TRY(transaction_object(transaction, VKW_FIELD(request->objects[i]), err));
    for (size_t i = 0; i < request->n_modules; i++) {
        VKW_TRY(call_parse_hash(request->modules[i], &module, err));
        VKW_TRY(transaction_module(transaction, &module, err));
    }
    for (size_t i = 0; i < request->n_aliases; i++) {
        VKW_TRY(call_parse_hash(request->aliases[i]->module, &module, err));
        VKW_TRY(transaction_alias(transaction, VKW_FIELD(request->aliases[i]->key), &module, err));
    }
    return VKW_OK;
}

static enum vkw_code record(struct call *call, struct app *app, Vkw__Submitted *reply,
                            struct recorded *recorded, struct vkw_error *err)
{
    const Vkw__Submit *request = call->request->submit;
    const struct peer *peer = &call->client->peer;
    uint64_t bytes = BYTES_PER_NAME * (request->n_modules + request->n_aliases + request->n_uses);
    for (size_t i = 0; i < request->n_objects; i++)
        bytes += request->objects[i].len;

    VKW_AUTO(transaction) transaction;
    VKW_TRY(transaction_begin(&transaction, call->daemon->store, app, peer->id, peer->admin, bytes,
                              err));
    VKW_TRY(take_names(&transaction, request, err));
    for (size_t i = 0; i < request->n_uses; i++) {
        enum transaction_result result;
        VKW_TRY(call_parse_use(request->uses[i], &recorded->uses[recorded->count], err));
        VKW_TRY(transaction_use(&transaction, &recorded->uses[recorded->count], &result, err));
        if (result == TRANSACTION_INCOMPLETE)
            continue;
        reply->outcomes[i] = VKW__OUTCOME__RECORDED;
        recorded->indexes[recorded->count] = i;
        recorded->is_new[recorded->count++] = result == TRANSACTION_NEW_RECIPE;
    }
    VKW_TRY(transaction_commit(&transaction,
                               request->durable ? VKW_SURVIVE_POWER_LOSS : VKW_SURVIVE_KILL, err));
    reply->added = transaction.added;
    VKW_MAP_EACH (void, entry, &transaction.missing) {
        if (reply->n_missing < VKW_REFS_MAX)
            VKW_PUSH(&call->arena, reply, missing,
                     vkw_binary_copy(&call->arena, vkw_map_key(&transaction.missing, entry),
                                     VKW_HASH_SIZE));
    }
    return VKW_OK;
}

static bool is_warm_elsewhere(struct app *app, const struct vkw_hash *target,
                              const struct vkw_pipeline_key *use)
{
    for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set))
        if (!private_target_stands_for(pack_set_target(set), target) &&
            pack_set_has(set, use) != PACK_SET_NONE)
            return true;
    return false;
}

/* `target` is NULL if the client names none, and the daemon has none. */
static enum vkw_code count_misses(struct call *call, struct app *app,
                                  const struct app_target *target, const struct recorded *recorded,
                                  struct vkw_error *err)
{
    struct store *store = call->daemon->store;
    VKW_AUTO(vkw_batch) causes = {0};
    /* Backwards, so that the first miss of a recipe is written last. */
    for (size_t i = recorded->count; i--;) {
        Vkw__Counter cause = VKW__COUNTER__NOT_PRIMED;
        if (recorded->is_new[i])
            cause = VKW__COUNTER__NEVER_SEEN;
        else if (target && is_warm_elsewhere(app, &target->device.target.name, &recorded->uses[i]))
            cause = VKW__COUNTER__OTHER_DRIVER;
        app->counters[cause]++;
        /* A client that names no profile is too old to report its misses. */
        if (call->client->has_profile)
            store_note_miss_cause(store, &causes, app, &recorded->uses[i].recipe, cause,
                                  call->client->connected_us);
    }
    VKW_TRY(vkw_db_write(store_db(store), &causes, VKW_SURVIVE_KILL, err));
    return store_save_app(store, app, VKW_SURVIVE_KILL, err);
}

static void note_rejections(struct call *call, const struct app_target *target,
                            const struct recorded *recorded)
{
    bool due = false;
    for (size_t i = 0; i < recorded->count; i++)
        due |= rejections_report(target->serving, &recorded->uses[i], call->client->connected_us) ==
               REJECTION_REPORTED;
    if (due)
        background_prime_request(call->daemon->background_prime, target->set, REPRIME_REJECTED);
}

/* Sets `taken` to the uses that are for this target. */
static enum vkw_code select_uses(struct call *call, const struct app_target *target,
                                 const struct recorded *recorded, struct recorded *taken,
                                 struct vkw_error *err)
{
    *taken =
        (struct recorded){0, VKW_ARENA_NEW(&call->arena, struct vkw_pipeline_key, recorded->count),
                          VKW_ARENA_NEW(&call->arena, size_t, recorded->count)};
    if (call->arena.failed)
        return vkw_fail_memory(err);
    bool takes = false;
    for (size_t i = 0; i < recorded->count; i++) {
        const struct vkw_pipeline_key *use = &recorded->uses[i];
        if (!i || !vkw_hash_equal(&use->profile, &use[-1].profile))
            takes = target_takes_profile(call->daemon->pool, target->set, &use->profile);
        taken->uses[taken->count] = *use;
        taken->indexes[taken->count] = recorded->indexes[i];
        taken->count += takes;
    }
    return VKW_OK;
}

static void prime_in_background(struct call *call, const struct app_target *target,
                                const struct recorded *recorded)
{
    struct daemon *daemon = call->daemon;
    const Vkw__Submit *request = call->request->submit;
    for (size_t i = 0; i < recorded->count; i++) {
        if (recorded->indexes[i] < request->n_captured && request->captured[recorded->indexes[i]])
            continue;
        if (!prime_later(daemon->pool, pack_set_app(target->set), &target->device,
                         &recorded->uses[i])) {
            background_prime_request(daemon->background_prime, target->set, REPRIME_QUEUE_FULL);
            return;
        }
    }
}

static enum vkw_code prime_and_wait(struct call *call, const struct app_target *target,
                                    const struct recorded *recorded, Vkw__Submitted *reply,
                                    struct vkw_error *err)
{
    Vkw__Outcome *outcomes = VKW_ARENA_NEW(&call->arena, Vkw__Outcome, recorded->count);
    if (!outcomes)
        return vkw_fail_memory(err);
    struct totals totals = {0};
    VKW_TRY(prime_uses(call->daemon->pool, pack_set_app(target->set), &target->device,
                       recorded->uses, recorded->count, &call->task, outcomes, &totals, err));
    /* Of a use's outcomes on several targets, the worst. */
    for (size_t i = 0; i < recorded->count; i++)
        reply->outcomes[recorded->indexes[i]] =
            VKW_MAX(reply->outcomes[recorded->indexes[i]], outcomes[i]);
    if (!*reply->reason)
        reply->reason = call_text(call, totals.reasons[0].text);
    return VKW_OK;
}

static enum vkw_code follow_up(struct call *call, struct app *app, const struct recorded *recorded,
                               Vkw__Submitted *reply, struct vkw_error *err)
{
    const Vkw__Submit *request = call->request->submit;
    bool waits = request->priming == VKW__SUBMIT__PRIMING__WAIT;
    bool primes = waits || request->priming == VKW__SUBMIT__PRIMING__BACKGROUND;
    if (!recorded->count || (!request->missed && !request->rejected && !primes))
        return VKW_OK;
    struct app_targets targets;
    enum vkw_code code = call_app_targets(call, app, &targets, err);
    if (waits && !code && !targets.items->local)
        code = vkw_fail(err, VKW_NOT_FOUND, "the daemon has no device with target %.12s",
                        vkw_hash_hex(&targets.items->device.target.name).text);
    if (waits)
        VKW_TRY(code);
    if (request->missed)
        VKW_TRY(count_misses(call, app, code ? NULL : targets.items, recorded, err));
    if (request->rejected && !code && call->client->has_target)
        note_rejections(call, targets.items, recorded);
    for (size_t i = 0; !code && primes && i < targets.count; i++) {
        const struct app_target *target = &targets.items[i];
        struct recorded taken;
        if (!target->local)
            continue;
        VKW_TRY(select_uses(call, target, recorded, &taken, err));
        if (waits)
            VKW_TRY(prime_and_wait(call, target, &taken, reply, err));
        else
            prime_in_background(call, target, &taken);
    }
    return VKW_OK;
}

enum vkw_code handle_submit(struct call *call, struct vkw_error *err)
{
    const Vkw__Submit *request = call->request->submit;
    VKW_TRY(call_check_batch(VKW_MAX(VKW_MAX(request->n_objects, request->n_modules),
                                     VKW_MAX(request->n_aliases, request->n_uses)),
                             err));
    if (call->runs_on == EXEC_CONTEXT_LOOP)
        return call_escalate(call, request->priming == VKW__SUBMIT__PRIMING__WAIT
                                       ? EXEC_CONTEXT_THREAD
                                       : EXEC_CONTEXT_POOL);
    struct app *app;
    VKW_TRY(call_any_app(call, &app, err));
    VKW_TRY(call_check_enabled(app, err));
    app_touch(app);

    struct vkw_arena *arena = &call->arena;
    struct recorded recorded = {0, VKW_ARENA_NEW(arena, struct vkw_pipeline_key, request->n_uses),
                                VKW_ARENA_NEW(arena, size_t, request->n_uses),
                                VKW_ARENA_NEW(arena, bool, request->n_uses)};
    Vkw__Submitted *reply = call_reply(call, VKW__REPLY__BODY_SUBMITTED);
    Vkw__Outcome *outcomes = VKW_ARENA_NEW(arena, Vkw__Outcome, request->n_uses);
    if (!reply || arena->failed)
        return vkw_fail_memory(err);
    reply->n_outcomes = request->n_uses;
    reply->outcomes = outcomes;
    VKW_TRY(record(call, app, reply, &recorded, err));
    call_note_sighting(call, app,
                       request->missed && recorded.count ? &recorded.uses->profile : NULL);
    if (recorded.count || request->n_aliases)
        sync_notice_outbox(call->daemon->sync);
    return follow_up(call, app, &recorded, reply, err);
}
