#include "daemon/jobs/prime.h"

#include <stdio.h>

#include "daemon/jobs/compile.h"
#include "daemon/jobs/compile_order.h"
#include "daemon/jobs/proof.h"
#include "daemon/store/rejections.h"

struct priming {
    struct batch batch;
    struct pool *pool;
    struct pack_set *set;
    struct totals *totals;
    struct distinct compiled;
    struct distinct failed;
    Vkw__Outcome *outcomes;
    struct compile_order order;
};

static enum vkw_code settled(struct batch *batch, const struct job_request *request,
                             const struct result *result, struct vkw_error *err)
{
    struct priming *priming = (struct priming *)batch;
    enum vkw_code code = result->error.code;
    if (code == VKW_NO_SPACE || code == VKW_IO || code == VKW_CANCELLED)
        return vkw_fail(err, code, "%s", result->error.message);

    Vkw__Outcome outcome = VKW__OUTCOME__READY;
    if (code) {
        outcome = VKW__OUTCOME__FAILED;
        if (distinct_add(&priming->failed, &request->use.recipe))
            totals_reason(priming->totals, result->error.message, 1);
    } else if (result->has_compile_status) {
        outcome = result->status.outcome;
        /* For a whole app, count_ready counts these afterwards. */
        if (priming->outcomes)
            totals_compile_status(priming->totals, &result->status);
    } else if (result->compiled) {
        outcome = VKW__OUTCOME__COMPILED;
        distinct_add(&priming->compiled, &request->use.recipe);
        priming->totals->cold_us += result->time_us;
    }
    if (priming->outcomes)
        priming->outcomes[request->index] = outcome;
    return VKW_OK;
}

/* Waits for the batch. What was compiled is kept even after a failure. */
static enum vkw_code conclude(struct priming *priming, uint64_t failures, enum vkw_code code,
                              struct vkw_error *err)
{
    code = pool_wait(priming->pool, &priming->batch, code, err);
    struct vkw_error flushing;
    pack_set_flush(priming->set, &flushing);
    if (code == VKW_OK && pack_set_failures(priming->set, &flushing) != failures)
        code = vkw_fail(err, flushing.code, "%s", flushing.message);
    priming->totals->compiled += priming->compiled.count;
    priming->totals->failed += priming->failed.count;
    distinct_finish(&priming->compiled);
    distinct_finish(&priming->failed);
    compile_order_finish(&priming->order);
    return code;
}

static enum vkw_code note_lacking(void *context, const struct vkw_pipeline_key *use, bool links,
                                  struct vkw_error *err)
{
    (void)links;
    struct priming *priming = context;
    size_t index = priming->batch.total++;
    return pool_compiles(priming->pool) ? compile_order_add(&priming->order, use, index, err)
                                        : VKW_OK;
}

/* A link needs the blobs of its libraries, and a profile may do with those of the one before. */
static bool waits_for_blobs(const struct ordered_use *next, const struct ordered_use *previous)
{
    return next->links != previous->links ||
           !vkw_hash_equal(&next->use.profile, &previous->use.profile);
}

static enum vkw_code request_all(struct priming *priming, struct vkw_error *err)
{
    VKW_TRY(compile_order_sort(&priming->order, err));
    const struct ordered_use *uses = (const void *)priming->order.uses.data;
    for (size_t i = 0; i < VKW_LENGTH(priming->order.uses, *uses); i++) {
        if (i && waits_for_blobs(&uses[i], &uses[i - 1])) {
            VKW_TRY(pool_wait(priming->pool, &priming->batch, VKW_OK, err));
            VKW_TRY(pack_set_flush(priming->set, err));
        }
        struct job_request request = compile_request(priming->set, &uses[i].use, uses[i].shaders);
        request.index = uses[i].index;
        VKW_TRY(pool_submit(priming->pool, &request, &priming->batch, err));
    }
    return VKW_OK;
}

static void explain_no_compiling(const struct probed_device *device, uint64_t lacking,
                                 struct totals *totals)
{
    if (!device->caches) {
        uint64_t rest = totals->total - totals->ready - totals->unsupported - totals->failed;
        totals->unsupported += rest;
        totals_reason(totals, PRIME_NO_CACHE, rest);
        snprintf(totals->note, sizeof totals->note, "%s: " PRIME_NO_CACHE "%s",
                 device->target.device_name,
                 device->target.has_identifiers ? "" : "; it has no module identifiers either");
    } else if (lacking) {
        snprintf(totals->note, sizeof totals->note,
                 "%ju were not compiled, as this daemon runs with --no-compile",
                 (uintmax_t)lacking);
    }
}

/* A proof that cannot be tried stops nothing: each compile fails with its own reason. */
static enum vkw_code prove(struct priming *priming, struct vkw_error *err)
{
    struct pack_set_view view = pack_set_view(priming->set);
    bool has_blobs = view.count;
    pack_set_view_finish(&view);
    if (!has_blobs && !pool_compiles(priming->pool))
        return VKW_OK;
    enum vkw_code code = proof_ensure_app(priming->pool, pack_set_app(priming->set),
                                          pack_set_target(priming->set), priming->batch.task, err);
    if (code == VKW_UNAVAILABLE && has_blobs)
        snprintf(priming->totals->note, sizeof priming->totals->note,
                 "No worker could confirm that these blobs give hits: %.400s", err->message);
    return code == VKW_UNAVAILABLE ? VKW_OK : code;
}

enum vkw_code prime_app(struct pool *pool, struct app *app, const struct probed_device *device,
                        struct task *task, struct totals *totals, struct vkw_error *err)
{
    return prime_app_since(pool, app, device, UINT64_MAX, task, totals, err);
}

enum vkw_code prime_app_since(struct pool *pool, struct app *app,
                              const struct probed_device *device, uint64_t mark, struct task *task,
                              struct totals *totals, struct vkw_error *err)
{
    struct priming priming = {
        .batch = {task, TASK_COMPILE, 0, settled},
        .pool = pool,
        .totals = totals,
        .compiled = {true},
        .failed = {true},
        .order = {pool_store(pool), app},
    };
    VKW_TRY(store_pack_set(pool_store(pool), app, &device->target.name, &priming.set, err));
    uint64_t failures = pack_set_failures(priming.set, NULL);
    /* So that what is damaged counts as lacking. */
    VKW_TRY(pack_set_scrub_before(priming.set, mark, err));
    if (device->caches)
        VKW_TRY(prove(&priming, err));

    bool compiles = pool_compiles(pool) && device->caches;
    if (compiles)
        VKW_TRY(rejections_remove_blobs(priming.set, err));
    const struct app_target target = {.set = priming.set, .serving = priming.set};
    struct totals before = *totals;
    enum vkw_code code =
        count_ready_on(pool, &target, 1, task, note_lacking, &priming, totals, err);
    bool works = code == VKW_OK && compiles && priming.batch.total;
    if (works) {
        *totals = before;
        code = task_progress(task, priming.batch.stage, 0, priming.batch.total, err);
        code = code ? code : request_all(&priming, err);
    }
    code = conclude(&priming, failures, code, err);
    if (code == VKW_OK && works)
        code = count_ready_on(pool, &target, 1, task, NULL, NULL, totals, err);
    if (!compiles)
        explain_no_compiling(device, priming.batch.total, totals);
    return code;
}

enum vkw_code prime_uses(struct pool *pool, struct app *app, const struct probed_device *device,
                         const struct vkw_pipeline_key *uses, size_t count, struct task *task,
                         Vkw__Outcome *outcomes, struct totals *totals, struct vkw_error *err)
{
    struct priming priming = {
        .batch = {task, TASK_COMPILE, count, settled},
        .pool = pool,
        .totals = totals,
        .compiled = {true},
        .failed = {true},
        .outcomes = outcomes,
        .order = {pool_store(pool), app},
    };
    if (!device->caches) {
        for (size_t i = 0; i < count; i++)
            outcomes[i] = VKW__OUTCOME__UNSUPPORTED;
        totals->unsupported += count;
        totals_reason(totals, PRIME_NO_CACHE, count);
        return VKW_OK;
    }
    VKW_TRY(store_pack_set(pool_store(pool), app, &device->target.name, &priming.set, err));
    pack_set_refresh(priming.set);
    if (pack_set_is_suspect(priming.set))
        VKW_TRY(pack_set_scrub(priming.set, true, &(struct pack_set_health){0}, err));
    uint64_t failures = pack_set_failures(priming.set, NULL);
    VKW_TRY(prove(&priming, err));
    enum vkw_code code = VKW_OK;
    for (size_t i = 0; i < count && code == VKW_OK; i++) {
        struct compile_status status;
        bool ready =
            pack_set_has(priming.set, &uses[i]) == PACK_SET_EXACT &&
            !proof_has_failed(pool_store(pool), &device->target.name, &uses[i].profile, &status);
        outcomes[i] = ready ? VKW__OUTCOME__READY : VKW__OUTCOME__RECORDED;
        if (!ready && pool_compiles(pool))
            code = compile_order_add(&priming.order, &uses[i], i, err);
    }
    code = code ? code : request_all(&priming, err);
    return conclude(&priming, failures, code, err);
}

bool prime_later(struct pool *pool, struct app *app, const struct probed_device *device,
                 const struct vkw_pipeline_key *use)
{
    struct pack_set *set;
    if (!pool_compiles(pool) || !device->caches ||
        store_pack_set(pool_store(pool), app, &device->target.name, &set, NULL) ||
        pack_set_has(set, use) == PACK_SET_EXACT)
        return true;
    struct job_request request =
        compile_request(set, use, recipe_shaders(pool_store(pool), &use->recipe, NULL));
    return pool_submit_later(pool, &request);
}
