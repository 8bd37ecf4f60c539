#include <stdio.h>

#include "daemon/jobs/prime.h"
#include "daemon/jobs/proof.h"
#include "daemon/jobs/stored_parts.h"
#include "daemon/store/rejections.h"
#include "daemon/store/retired.h"
#include "lib/recipe/codec.h"

struct verifying {
    struct batch batch;
    struct pool *pool;
    struct vkw_target target;
    struct job_request request;
    struct totals *totals;
    struct distinct tried;
    struct distinct missed;
    struct distinct with_spirv;
    struct compile_status hopeless; /* on a profile whose proof has failed, if there is one */
};

struct libraries {
    /* A driver that must keep a library's SPIR-V for link-time optimisation may not even look in
     * its cache without it. RADV does not. */
    bool retain;
    bool nest; /* a library links others, which RADV caches only if it is optimised and final */
};

static struct libraries examine_libraries(const Vkw__Build *build)
{
    struct libraries found = {0};
    for (size_t i = 0; i < build->n_parts; i++) {
        VKW_AUTO(vkw_arena) arena = {.limit = VKW_DECODE_LIMIT};
        struct vkw_object object;
        VkGraphicsPipelineCreateInfo *info;
        if (vkw_object_parse(VKW_FIELD(build->parts[i]->object), &object, NULL) ||
            object.kind != VKW_KIND_GRAPHICS ||
            vkw_decode(&object, NULL, &arena, (void **)&info, NULL))
            continue;
        uint64_t flags = vkw_pipeline_flags(info);
        found.retain |=
            (flags & VK_PIPELINE_CREATE_RETAIN_LINK_TIME_OPTIMIZATION_INFO_BIT_EXT) != 0;
        found.nest |=
            (flags & VK_PIPELINE_CREATE_LIBRARY_BIT_KHR) &&
            vkw_chain_find(info->pNext, VK_STRUCTURE_TYPE_PIPELINE_LIBRARY_CREATE_INFO_KHR);
    }
    return found;
}

static enum vkw_code run(struct supervisor *supervisor, const struct job_request *request,
                         struct result *result, struct vkw_error *err)
{
    const struct vkw_target *target = request->data;
    enum rejection rejection = rejections_find(request->set, &request->use);
    if (rejection == REJECTION_REPORTED || rejection == REJECTION_REPEATED)
        return vkw_fail(err, VKW_NOT_FOUND, "the program's own driver has rejected its blob");
    struct build_request work;
    uint32_t cost_us;
    Vkw__WorkerReply *reply;
    VKW_TRY(build_request_from_store(&work, supervisor, request, VKW__BUILD__MODE__VERIFY,
                                     target->has_identifiers ? target->algorithm : NULL, &cost_us,
                                     err));
    VKW_TRY(supervisor_call_twice(supervisor, &work.request, &reply, err));
    struct libraries libraries =
        reply->hit ? (struct libraries){0} : examine_libraries(&work.build);
    if (libraries.retain) {
        VKW_TRY(build_request_from_store(&work, supervisor, request, VKW__BUILD__MODE__VERIFY, NULL,
                                         &cost_us, err));
        VKW_TRY(supervisor_call_twice(supervisor, &work.request, &reply, err));
    }
    if (!reply->hit)
        return vkw_fail(err, VKW_NOT_FOUND, "the driver would compile it in spite of its blob%s",
                        libraries.nest ? ", as it does for some libraries that link other libraries"
                                       : "");
    result->needed_spirv = work.has_spirv;
    result->time_us = reply->time_us;
    result->item.cost_us = cost_us;
    return VKW_OK;
}

static enum vkw_code settled(struct batch *batch, const struct job_request *request,
                             const struct result *result, struct vkw_error *err)
{
    (void)err;
    struct verifying *verifying = (struct verifying *)batch;
    const struct vkw_hash *recipe = &request->use.recipe;
    distinct_add(&verifying->tried, recipe);
    if (result->error.code && distinct_add(&verifying->missed, recipe))
        totals_reason(verifying->totals, result->error.message, 1);
    if (result->needed_spirv)
        distinct_add(&verifying->with_spirv, recipe);
    verifying->totals->cold_us += result->item.cost_us;
    verifying->totals->warm_us += result->time_us;
    return VKW_OK;
}

static enum vkw_code request_use(void *context, const struct vkw_pipeline_key *use, bool links,
                                 struct vkw_error *err)
{
    (void)links;
    struct verifying *verifying = context;
    struct job_request *request = &verifying->request;
    struct compile_status status;
    if (!vkw_hash_equal(&use->profile, &request->use.profile) ||
        (pack_set_has(request->set, use) == PACK_SET_NONE &&
         store_find_compile_status(pool_store(verifying->pool), &request->target, &use->recipe,
                                   &status)))
        return task_check(verifying->batch.task, err);
    request->use = *use;
    return pool_submit(verifying->pool, request, &verifying->batch, err);
}

static enum vkw_code request_profile(void *context, const struct vkw_hash *profile,
                                     struct vkw_error *err)
{
    struct verifying *verifying = context;
    struct compile_status status;
    if (!target_takes_profile(verifying->pool, verifying->request.set, profile))
        return VKW_OK;
    if (proof_has_failed(pool_store(verifying->pool), &verifying->request.target, profile,
                         &status)) {
        verifying->hopeless = status;
        return VKW_OK;
    }
    verifying->request.use.profile = *profile;
    return store_each_current_use(pool_store(verifying->pool), pack_set_app(verifying->request.set),
                                  request_use, verifying, err);
}

static void explain(const struct vkw_target *target, struct totals *totals)
{
    if (!target->has_identifiers)
        snprintf(totals->note, sizeof totals->note,
                 "%s has no module identifiers, so the pipelines were created with their SPIR-V",
                 target->device_name);
    else if (totals->hits_with_spirv)
        snprintf(
            totals->note, sizeof totals->note,
            "the driver wanted the SPIR-V of %ju, as it does for libraries that keep link-time "
            "information; it compiled none of them",
            (uintmax_t)totals->hits_with_spirv);
}

static enum vkw_code verify_on(struct verifying *verifying, const struct app_target *target,
                               struct vkw_error *err)
{
    static const struct job_type type = {run};
    struct pool *pool = verifying->pool;
    struct app *app = pack_set_app(target->set);
    verifying->target = target->device.target;
    verifying->request = (struct job_request){&type, verifying->target.name,
                                              .isolation_id = pool_new_isolation_id(pool),
                                              .set = target->set, .data = &verifying->target};
    enum vkw_code code =
        store_each_object(pool_store(pool), app, VKW_KIND_PROFILE, request_profile, verifying, err);
    return pool_wait(pool, &verifying->batch, code, err);
}

static enum vkw_code prepare(struct pool *pool, const struct app_target *target, struct task *task,
                             struct vkw_error *err)
{
    const struct vkw_target *device = &target->device.target;
    if (!target->device.caches)
        return vkw_fail(err, VKW_UNSUPPORTED, "%s: " PRIME_NO_CACHE, device->device_name);
    if (!target->local)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "it runs on a driver that the daemon cannot load (%s, %s, %s); run `vkwarm "
                        "verify --here` in the program's own environment",
                        device->device_name, device->driver_info, device->architecture);
    VKW_TRY(pack_set_flush(target->set, err));
    /* Where no worker starts, each pipeline misses with that reason. */
    enum vkw_code code =
        proof_ensure_app(pool, pack_set_app(target->set), &device->name, task, err);
    return code == VKW_UNAVAILABLE ? VKW_OK : code;
}

enum vkw_code verify_targets(struct pool *pool, const struct app_target *targets, size_t count,
                             struct task *task, struct totals *totals, struct vkw_error *err)
{
    struct verifying verifying = {
        .batch = {task, "verify", 0, settled},
        .pool = pool,
        .totals = totals,
        .tried = {true},
        .missed = {true},
        .with_spirv = {true},
    };
    for (size_t i = 0; i < count; i++)
        VKW_TRY(prepare(pool, &targets[i], task, err));
    VKW_TRY(count_ready_on(pool, targets, count, task, NULL, NULL, totals, err));
    verifying.batch.total = totals->total - totals->unsupported - totals->failed;

    enum vkw_code code = VKW_OK;
    for (size_t i = 0; i < count && code == VKW_OK; i++)
        code = verify_on(&verifying, &targets[i], err);
    totals->misses = verifying.missed.count;
    totals->hits = verifying.tried.count - verifying.missed.count;
    totals->hits_with_spirv = verifying.with_spirv.count;
    explain(&verifying.target, totals);
    distinct_finish(&verifying.tried);
    distinct_finish(&verifying.missed);
    distinct_finish(&verifying.with_spirv);
    if (code == VKW_OK && !totals->hits && *verifying.hopeless.reason)
        return vkw_fail(err, VKW_UNSUPPORTED, "%s: %s", verifying.target.device_name,
                        verifying.hopeless.reason);
    return code;
}
