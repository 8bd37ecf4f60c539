#include "daemon/jobs/proof.h"

#include "daemon/jobs/app_targets.h"
#include "lib/util/log.h"

static const struct vkw_hash barest;

bool proof_has_failed(struct store *store, const struct vkw_hash *target,
                      const struct vkw_hash *profile, struct compile_status *status)
{
    return store_find_compile_status(store, target, profile ? profile : &barest, status) &&
           status->outcome != VKW__OUTCOME__READY;
}

static bool is_known(struct store *store, const struct vkw_hash *target,
                     const struct vkw_hash *profile)
{
    struct compile_status status;
    return store_find_compile_status(store, target, profile, &status);
}

/* VKW_UNSUPPORTED if there is no hit. The second worker stays in the supervisor, for the job in
 * hand. */
static enum vkw_code try_for_hit(struct supervisor *supervisor, struct vkw_error *err)
{
    Vkw__Prove prove = VKW__PROVE__INIT;
    Vkw__WorkerRequest request = VKW__WORKER_REQUEST__INIT;
    request.body_case = VKW__WORKER_REQUEST__BODY_PROVE;
    request.prove = &prove;
    Vkw__WorkerReply *reply;
    VKW_TRY(supervisor_call_twice(supervisor, &request, &reply, err));
    prove.blob = vkw_binary_copy(&supervisor->arena, reply->blob.data, reply->blob.len);
    if (supervisor->arena.failed)
        return vkw_fail_memory(err);
    process_finish(&supervisor->process);
    VKW_TRY(supervisor_call_twice(supervisor, &request, &reply, err));
    if (reply->hit)
        return VKW_OK;
    return vkw_fail(err, VKW_UNSUPPORTED,
                    "a fresh process compiles again in spite of the driver's own blob");
}

static enum vkw_code prove(struct supervisor *supervisor, struct vkw_error *err)
{
    const struct worker_kind *kind = &supervisor->wanted;
    struct compile_status status = {VKW__OUTCOME__READY};
    enum vkw_code code = try_for_hit(supervisor, err);
    if (code == VKW_DRIVER)
        return vkw_wrap(err, VKW_UNAVAILABLE, "the driver fails on the simplest pipeline");
    if (code == VKW_UNSUPPORTED) {
        vkw_wrap(err, code, "vkwarm cannot help this driver");
        status.outcome = VKW__OUTCOME__UNSUPPORTED;
        vkw_text_copy(status.reason, sizeof status.reason, err->message);
        vkw_log(VKW_LOG_WARNING, "target %.12s, profile %.16s: %s",
                vkw_hash_hex(&kind->target).text, vkw_hash_hex(&kind->profile).text, err->message);
    } else if (code) {
        return code;
    }
    return store_set_compile_status(pool_store(supervisor->context), &kind->target, &kind->profile,
                                    &status, err);
}

/* Any worker fits the zero profile, so the one that is there must go. */
static enum vkw_code prove_barest(struct supervisor *supervisor, struct vkw_error *err)
{
    struct vkw_hash profile = supervisor->wanted.profile;
    supervisor->wanted.profile = barest;
    process_finish(&supervisor->process);
    enum vkw_code code = prove(supervisor, err);
    process_finish(&supervisor->process);
    supervisor->wanted.profile = profile;
    return code;
}

static struct vkw_hash family_of(struct store *store, const struct vkw_hash *profile)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    store_load(store, &(struct vkw_ref){VKW_KIND_PROFILE, *profile}, &bytes, NULL);
    return vkw_profile_family(VKW_VIEW(bytes));
}

enum vkw_code proof_ensure(struct supervisor *supervisor, struct vkw_error *err)
{
    struct store *store = pool_store(supervisor->context);
    const struct worker_kind *kind = &supervisor->wanted;
    struct compile_status status;
    if (is_known(store, &kind->target, &kind->profile))
        return VKW_OK;
    /* Features and options can switch a driver's cache off. A version alone does not. */
    struct vkw_hash family = family_of(store, &kind->profile);
    bool has_family = !vkw_hash_equal(&family, &barest);
    if (has_family && store_find_compile_status(store, &kind->target, &family, &status))
        return store_set_compile_status(store, &kind->target, &kind->profile, &status, err);
    VKW_TRY(prove(supervisor, err));
    if (has_family && !proof_has_failed(store, &kind->target, &kind->profile, &status))
        return store_set_compile_status(store, &kind->target, &family,
                                        &(struct compile_status){VKW__OUTCOME__READY}, err);
    /* To tell whether the app or the driver is the cause. */
    if (proof_has_failed(store, &kind->target, &kind->profile, &status) &&
        !is_known(store, &kind->target, &barest))
        return prove_barest(supervisor, err);
    return VKW_OK;
}

struct proving {
    struct batch batch;
    struct pool *pool;
    const struct vkw_hash *target;
    struct pack_set *set;
    struct vkw_error untried;
};

static enum vkw_code run_proof(struct supervisor *supervisor, const struct job_request *request,
                               struct result *result, struct vkw_error *err)
{
    (void)request, (void)result;
    return proof_ensure(supervisor, err);
}

static enum vkw_code settled(struct batch *batch, const struct job_request *request,
                             const struct result *result, struct vkw_error *err)
{
    (void)request, (void)err;
    if (result->error.code)
        ((struct proving *)batch)->untried = result->error;
    return VKW_OK;
}

static enum vkw_code request_proof(void *context, const struct vkw_hash *profile,
                                   struct vkw_error *err)
{
    static const struct job_type type = {run_proof};
    struct proving *proving = context;
    struct pool *pool = proving->pool;
    if (is_known(pool_store(pool), proving->target, profile) ||
        !target_takes_profile(pool, proving->set, profile))
        return VKW_OK;
    if (proving->batch.task->background && pool_is_paused(pool))
        return vkw_fail(err, VKW_UNAVAILABLE, "background work is paused");
    struct job_request request = {&type, *proving->target, {.profile = *profile}};
    return pool_submit(pool, &request, &proving->batch, err);
}

enum vkw_code proof_ensure_app(struct pool *pool, struct app *app, const struct vkw_hash *target,
                               struct task *task, struct vkw_error *err)
{
    struct proving proving = {{task, .settled = settled}, pool, target};
    VKW_TRY(store_pack_set(pool_store(pool), app, target, &proving.set, err));
    enum vkw_code code =
        store_each_object(pool_store(pool), app, VKW_KIND_PROFILE, request_proof, &proving, err);
    VKW_TRY(pool_wait(pool, &proving.batch, code, err));
    if (proving.untried.code)
        return vkw_fail(err, VKW_UNAVAILABLE, "%s", proving.untried.message);
    return VKW_OK;
}

struct forgetting {
    struct store *store;
    const struct vkw_hash *target;
};

static enum vkw_code forget(void *context, const struct vkw_hash *profile, struct vkw_error *err)
{
    const struct forgetting *forgetting = context;
    struct vkw_hash family = family_of(forgetting->store, profile);
    VKW_TRY(store_set_compile_status(forgetting->store, forgetting->target, &family, NULL, err));
    return store_set_compile_status(forgetting->store, forgetting->target, profile, NULL, err);
}

enum vkw_code proof_forget_app(struct store *store, struct app *app, const struct vkw_hash *target,
                               struct vkw_error *err)
{
    struct forgetting forgetting = {store, target};
    VKW_TRY(forget(&forgetting, &barest, err));
    return store_each_object(store, app, VKW_KIND_PROFILE, forget, &forgetting, err);
}

static enum vkw_code run_trial(struct supervisor *supervisor, const struct job_request *request,
                               struct result *result, struct vkw_error *err)
{
    (void)result;
    struct trial *trial = request->data;
    supervisor->process.refusals = &trial->refused;
    supervisor->refused_until = 0;
    enum vkw_code code = prove_barest(supervisor, err);
    supervisor->process.refusals = NULL;
    if (code != VKW_UNAVAILABLE)
        return code;
    trial->problem = *err;
    return VKW_OK;
}

enum vkw_code proof_run_trial(struct pool *pool, const struct vkw_hash *target, struct task *task,
                              struct trial *trial, struct vkw_error *err)
{
    static const struct job_type type = {run_trial};
    *trial = (struct trial){0};
    return pool_run(pool, &(struct job_request){&type, *target, .data = trial}, task, err);
}
