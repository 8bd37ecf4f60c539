/* Streams an app to the client, which writes the file. */
#include "daemon/jobs/export_cache.h"
#include "daemon/jobs/prime.h"
#include "daemon/server/call.h"
#include "daemon/workers/pool.h"

#define CHUNK_BYTES (512 * VKW_KIB)

struct exporting {
    struct call *call;
    struct app *app;
    const struct vkw_hash *quarantine_of; /* a target, or NULL for every recipe */
    struct vkw_map seen;
    struct vkw_arena arena;
    Vkw__Chunk chunk;
    struct vkw_hash last_recipe;
    struct totals totals;
};

static enum vkw_code send_chunk(struct call *call, Vkw__Chunk *chunk, struct vkw_error *err)
{
    Vkw__Reply reply = VKW__REPLY__INIT;
    reply.body_case = VKW__REPLY__BODY_CHUNK;
    reply.chunk = chunk;
    return call_stream(call, &reply, err);
}

static enum vkw_code flush(struct exporting *exporting, size_t at_least, struct vkw_error *err)
{
    if (exporting->arena.failed)
        return vkw_fail_memory(err);
    if (exporting->arena.used < at_least)
        return VKW_OK;
    VKW_TRY(send_chunk(exporting->call, &exporting->chunk, err));
    vkw_arena_clear(&exporting->arena);
    exporting->chunk = (Vkw__Chunk)VKW__CHUNK__INIT;
    return VKW_OK;
}

static enum vkw_code load(void *context, const struct vkw_ref *ref, struct vkw_buffer *out,
                          struct vkw_error *err)
{
    const struct exporting *exporting = context;
    return pool_load(exporting->call->daemon->pool, exporting->app, ref, out, err);
}

static enum vkw_code add_object(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                                struct vkw_error *err)
{
    (void)ref;
    struct exporting *exporting = context;
    VKW_PUSH(&exporting->arena, &exporting->chunk, objects,
             vkw_binary_copy(&exporting->arena, bytes.data, bytes.size));
    return flush(exporting, CHUNK_BYTES, err);
}

static enum vkw_code add_profile(struct exporting *exporting, const struct vkw_hash *name,
                                 struct vkw_error *err)
{
    struct vkw_ref ref = {VKW_KIND_PROFILE, *name};
    bool added;
    if (!vkw_map_put(&exporting->seen, &ref, &added))
        return vkw_fail_memory(err);
    if (!added)
        return VKW_OK;
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(load(exporting, &ref, &bytes, err));
    return add_object(exporting, &ref, VKW_VIEW(bytes), err);
}

static enum vkw_code add_use(void *context, const struct vkw_pipeline_key *use, bool links,
                             struct vkw_error *err)
{
    (void)links;
    struct exporting *exporting = context;
    struct call *call = exporting->call;
    struct compile_status compile_status;
    if (exporting->quarantine_of &&
        !(store_find_compile_status(call->daemon->store, exporting->quarantine_of, &use->recipe,
                                    &compile_status) &&
          compile_status.outcome == VKW__OUTCOME__FAILED))
        return task_check(&call->task, err);

    struct vkw_walk walk = {load, add_object, NULL, exporting, true, &exporting->seen};
    VKW_TRY(add_profile(exporting, &use->profile, err));
    VKW_TRY(vkw_object_walk(&walk, &use->recipe, err));
    Vkw__Use *entry = vkw_message_create(&vkw__use__descriptor, &exporting->arena);
    if (!entry)
        return vkw_fail_memory(err);
    entry->recipe = vkw_binary_copy(&exporting->arena, &use->recipe, VKW_HASH_SIZE);
    entry->profile = vkw_binary_copy(&exporting->arena, &use->profile, VKW_HASH_SIZE);
    VKW_PUSH(&exporting->arena, &exporting->chunk, uses, entry);
    exporting->totals.total += !vkw_hash_equal(&exporting->last_recipe, &use->recipe);
    exporting->last_recipe = use->recipe;
    VKW_TRY(task_progress(&call->task, "export", exporting->totals.total, 0, err));
    return flush(exporting, CHUNK_BYTES, err);
}

static enum vkw_code export_recipes(struct call *call, struct app *app,
                                    const struct vkw_hash *quarantine_of, struct vkw_error *err)
{
    struct exporting exporting = {
        call, app, quarantine_of, VKW_SET(struct vkw_ref), {0}, VKW__CHUNK__INIT};
    enum vkw_code code = store_each_use(call->daemon->store, app, add_use, &exporting, err);
    if (code == VKW_OK)
        code = flush(&exporting, 1, err);
    vkw_arena_finish(&exporting.arena);
    vkw_map_finish(&exporting.seen);
    return code ? code : call_reply_totals(call, &exporting.totals, err);
}

static enum vkw_code send_data(void *call, struct vkw_bytes part, struct vkw_error *err)
{
    Vkw__Chunk chunk = VKW__CHUNK__INIT;
    chunk.data = vkw_binary(part);
    return send_chunk(call, &chunk, err);
}

static enum vkw_code export_cache(struct call *call, struct app *app,
                                  const struct probed_device *device, struct vkw_error *err)
{
    if (!device->caches)
        return vkw_fail(err, VKW_UNSUPPORTED, "%s: " PRIME_NO_CACHE, device->target.device_name);
    struct pack_set *set;
    struct totals totals = {0};
    VKW_TRY(store_pack_set(call->daemon->store, app, &device->target.name, &set, err));
    VKW_TRY(pack_set_scrub(set, true, &(struct pack_set_health){0}, err));
    VKW_TRY(count_ready(call->daemon->store, set, &call->task, NULL, NULL, &totals, err));
    if (!totals.ready)
        return vkw_fail(err, VKW_NOT_FOUND, "\"%s\" has no blobs for this driver; prime it first",
                        app->name);
    VKW_TRY(merge_pack_set(call->daemon->pool, set, &call->task, send_data, call, err));
    return call_reply_totals(call, &totals, err);
}

enum vkw_code handle_export(struct call *call, struct vkw_error *err)
{
    Vkw__Export__Form form = call->request->export_app->form;
    struct app *app;
    struct probed_device device;
    VKW_TRY(call_known_app(call, &app, err));
    if (form == VKW__EXPORT__FORM__RECIPES)
        return export_recipes(call, app, NULL, err);
    VKW_TRY(call_device(call, &device, err));
    if (form == VKW__EXPORT__FORM__QUARANTINED_RECIPES)
        return export_recipes(call, app, &device.target.name, err);
    if (form == VKW__EXPORT__FORM__PIPELINE_CACHE)
        return export_cache(call, app, &device, err);
    return vkw_fail(err, VKW_UNSUPPORTED, "this daemon does not know export form %d", form);
}
