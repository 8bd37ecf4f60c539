#include "daemon/jobs/compile.h"

#include "daemon/jobs/candidates.h"
#include "daemon/jobs/proof.h"
#include "daemon/jobs/stored_parts.h"
#include "daemon/store/rejections.h"
#include "lib/util/log.h"
#include "lib/worker_client/device_probe.h"

/* Only what this daemon compiled: a builder's blob stays where revoking the builder will find it.
 */
static bool borrow_from(struct supervisor *supervisor, struct pack_set *set,
                        const struct vkw_pipeline_key *use, struct pack_set_item *item)
{
    if (pack_set_has(set, use) != PACK_SET_EXACT)
        return false;
    struct vkw_error err;
    VKW_AUTO(vkw_blob_reader) reader = {0};
    struct vkw_bytes blob;
    struct vkw_blob_entry entry;
    struct vkw_hash signer;
    if ((pack_set_staged(set) && pack_set_flush(set, &err)) ||
        pack_set_read(set, use, &reader, &blob, &entry, &signer, &err) || !entry.exact ||
        !vkw_hash_equal(&signer, &(struct vkw_hash){{0}}))
        return false;
    ProtobufCBinaryData copy = vkw_binary_copy(&supervisor->arena, blob.data, blob.size);
    item->blob = VKW_FIELD(copy);
    item->cost_us = entry.cost_us;
    return item->blob.size != 0;
}

/* From any app. That includes the request's own, which may have got the blob since it was checked.
 */
static bool borrow(struct supervisor *supervisor, const struct job_request *request,
                   struct pack_set_item *item)
{
    struct store *store = pool_store(supervisor->context);
    if (rejections_find(request->set, &request->use))
        return false;
    for (struct app *app = store_apps(store); app; app = app->next) {
        if (!app->pack_sets ||
            (app != pack_set_app(request->set) && !store_has_use(store, app, &request->use)))
            continue;
        for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set))
            if (vkw_hash_equal(pack_set_target(set), &request->target) &&
                borrow_from(supervisor, set, &request->use, item))
                return true;
    }
    return false;
}

/* A worker is believed only about the modules that it was given. */
static bool named_by(const Vkw__WorkerReply *reply, size_t *next, const Vkw__Part *part,
                     struct vkw_identifier *identifier)
{
    if (*next == reply->n_identifiers ||
        !vkw_bytes_equal(VKW_FIELD(reply->identifiers[*next]->module), VKW_FIELD(part->name)))
        return false;
    return vkw_identifier_from(identifier, VKW_FIELD(reply->identifiers[(*next)++]->identifier));
}

/* Without a reply, those that the store has. */
static enum vkw_code gather_identifiers(struct supervisor *supervisor,
                                        const struct vkw_target *target, const Vkw__Build *build,
                                        const Vkw__WorkerReply *reply, struct pack_set_item *item,
                                        struct vkw_error *err)
{
    struct store *store = pool_store(supervisor->context);
    struct vkw_hash *modules = VKW_ARENA_NEW(&supervisor->arena, struct vkw_hash, build->n_parts);
    struct vkw_identifier *names =
        VKW_ARENA_NEW(&supervisor->arena, struct vkw_identifier, build->n_parts);
    if (!modules || !names)
        return vkw_fail_memory(err);
    size_t count = 0, next = 0;
    for (size_t i = 0; i < build->n_parts && target->has_identifiers; i++) {
        vkw_hash_from(&modules[count], VKW_FIELD(build->parts[i]->name));
        count += reply ? named_by(reply, &next, build->parts[i], &names[count])
                       : store_find_identifier((struct store_view){store}, target->algorithm,
                                               &modules[count], &names[count], NULL) == VKW_OK;
    }
    item->module_count = count;
    item->modules = modules;
    item->identifiers = names;
    if (reply)
        item->algorithm = vkw_arena_copy(&supervisor->arena, target->algorithm, VKW_UUID_SIZE);
    return supervisor->arena.failed ? vkw_fail_memory(err) : VKW_OK;
}

/* Into the group's cache, unless a blob that exists has it. */
static enum vkw_code call_in_group(struct supervisor *supervisor, const struct job_request *request,
                                   struct build_request *work, uint32_t *earlier_cost_us,
                                   Vkw__WorkerReply **reply, struct vkw_error *err)
{
    struct worker_memory *memory = pool_worker_memory(supervisor);
    const struct compile_group *group = pool_group(supervisor);
    Vkw__Build *build = &work->build;
    do {
        VKW_TRY(build_request_resume(work, supervisor, request, VKW__BUILD__MODE__COMPILE, NULL,
                                     NULL, err));
        build->keeps = true;
        build->cache = group->cache;
        VKW_TRY(worker_memory_send(memory, group->cache, VKW_VIEW(group->blob), build,
                                   &supervisor->arena, err));
        /* What a program has refused may have come from those. */
        if (!rejections_find(request->set, &request->use))
            VKW_TRY(candidates_add(supervisor, request, build, earlier_cost_us, err));
        VKW_TRY(supervisor_call(supervisor, &work->request, reply, err));
        worker_memory_update(memory, build, *reply);
    } while ((*reply)->start_over && build->resumes);
    return VKW_OK;
}

/* After a failure, in a clean worker and with nothing of other recipes'. So a recipe fails only for
 * a fault of its own. */
static enum vkw_code call_alone(struct supervisor *supervisor, const struct job_request *request,
                                enum vkw_code failure, struct build_request *work,
                                Vkw__WorkerReply **reply, struct vkw_error *err)
{
    vkw_arena_clear(&supervisor->arena);
    VKW_TRY(build_request_from_store(work, supervisor, request, VKW__BUILD__MODE__COMPILE, NULL,
                                     NULL, err));
    if (failure == VKW_DRIVER) {
        /* A worker at idle priority can miss its deadline just for want of a processor. */
        supervisor->wanted.idle = false;
        failure = supervisor_call(supervisor, &work->request, reply, err);
    }
    return failure == VKW_UNAVAILABLE
               ? supervisor_call_twice(supervisor, &work->request, reply, err)
               : failure;
}

/* Leaves `blob` empty for a pipeline that is in the group's cache. */
static enum vkw_code take_blob(struct supervisor *supervisor, const struct vkw_target *target,
                               const Vkw__Build *build, const Vkw__WorkerReply *reply,
                               struct vkw_bytes *blob, struct vkw_error *err)
{
    struct worker_memory *memory = pool_worker_memory(supervisor);
    struct compile_group *group = pool_group(supervisor);
    bool grouped = reply->cache && reply->cache == build->cache;
    struct vkw_bytes data = VKW_FIELD(reply->blob);
    if (grouped && !data.size)
        data = VKW_VIEW(group->blob);
    for (size_t i = 0; i < build->n_candidates; i++)
        if (reply->cache == build->candidates[i])
            data = *(const struct vkw_bytes *)vkw_map_get(&memory->caches, &reply->cache);
    if (data.size > VKW_BLOB_MAX || !vkw_target_owns(target, data)) {
        process_finish(&supervisor->process);
        return vkw_fail(err, VKW_DRIVER, "the driver's blob does not have its own header");
    }
    if (!grouped) {
        *blob = data;
    } else if (reply->blob.len) {
        memory->bytes += data.size - VKW_MIN(group->blob.size, data.size);
        vkw_buffer_clear(&group->blob);
        vkw_buffer_append(&group->blob, data.data, data.size);
    }
    return VKW_OK;
}

static enum vkw_code make_blob(struct supervisor *supervisor, const struct job_request *request,
                               struct result *result, struct vkw_error *err)
{
    struct vkw_target target;
    if (!device_probe_find_cached(supervisor->probe, &request->target, &target))
        return vkw_fail(err, VKW_UNAVAILABLE, "the device is gone, or its driver has changed");
    struct build_request work;
    struct pack_set_item *item = &result->item;
    Vkw__WorkerReply *reply = NULL;
    item->use = request->use;
    if (borrow(supervisor, request, item)) {
        VKW_TRY(build_request_from_store(&work, supervisor, request, VKW__BUILD__MODE__COMPILE,
                                         NULL, NULL, err));
    } else {
        enum vkw_code code = call_in_group(supervisor, request, &work, &item->cost_us, &reply, err);
        if (code == VKW_DRIVER || code == VKW_UNAVAILABLE)
            code = call_alone(supervisor, request, code, &work, &reply, err);
        VKW_TRY(code);
        VKW_TRY(take_blob(supervisor, &target, &work.build, reply, &item->blob, err));
        item->is_copy = reply->cache && reply->cache != work.build.cache;
        result->compiled = true;
        result->time_us = VKW_MIN(reply->time_us, UINT32_MAX);
        if (!reply->cache || reply->cache == work.build.cache || !item->cost_us)
            item->cost_us = (uint32_t)result->time_us;
    }
    VKW_TRY(gather_identifiers(supervisor, &target, &work.build, reply, item, err));
    VKW_TRY(group_add(pool_group(supervisor), item, &request->shaders, err));
    result->grouped = true;
    return VKW_OK;
}

static enum vkw_code run(struct supervisor *supervisor, const struct job_request *request,
                         struct result *result, struct vkw_error *err)
{
    struct store *store = pool_store(supervisor->context);
    const struct app *app = pack_set_app(request->set);
    result->has_compile_status =
        store_find_compile_status(store, &request->target, &request->use.recipe, &result->status);
    if (result->has_compile_status)
        return VKW_OK;
    VKW_TRY(proof_ensure(supervisor, err));
    result->has_compile_status =
        proof_has_failed(store, &request->target, &request->use.profile, &result->status);
    if (result->has_compile_status)
        return VKW_OK;

    enum vkw_code code = make_blob(supervisor, request, result, err);
    if (code != VKW_UNSUPPORTED && code != VKW_DRIVER)
        return code;
    result->has_compile_status = true;
    result->status.outcome = code == VKW_DRIVER ? VKW__OUTCOME__FAILED : VKW__OUTCOME__UNSUPPORTED;
    vkw_text_copy(result->status.reason, sizeof result->status.reason, err->message);
    if (code == VKW_DRIVER)
        vkw_log(VKW_LOG_WARNING, "%s: recipe %.16s is in quarantine: %s", app->name,
                vkw_hash_hex(&request->use.recipe).text, err->message);
    return store_set_compile_status(store, &request->target, &request->use.recipe, &result->status,
                                    err);
}

static enum vkw_code deliver(const struct job_request *request, const struct result *result,
                             struct vkw_error *err)
{
    if (result->has_compile_status || pack_set_has(request->set, &request->use) == PACK_SET_EXACT)
        return VKW_OK;
    return pack_set_stage(request->set, &result->item, err);
}

struct job_request compile_request(struct pack_set *set, const struct vkw_pipeline_key *use,
                                   struct shaders shaders)
{
    static const struct job_type type = {run, deliver};
    return (struct job_request){&type, *pack_set_target(set), *use, .set = set, .shaders = shaders};
}
