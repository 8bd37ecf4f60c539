#include "daemon/jobs/stored_parts.h"

struct stored_parts {
    struct supervisor *supervisor;
    const struct job_request *request;
    Vkw__Build__Mode mode;
    const uint8_t *algorithm;
    struct worker_memory *memory;
    Vkw__Build *build;
    uint64_t cache;
    uint32_t cost_us;
};

static enum vkw_code load(void *context, const struct vkw_ref *ref, struct vkw_buffer *out,
                          struct vkw_error *err)
{
    const struct stored_parts *parts = context;
    return pool_load(parts->supervisor->context, pack_set_app(parts->request->set), ref, out, err);
}

/* A private target's algorithm has none for the modules of the blobs below it. */
static bool find_identifier(const struct stored_parts *parts, const struct vkw_hash *module,
                            struct vkw_identifier *identifier)
{
    struct pack_set *base = pack_set_base(parts->request->set);
    if (store_find_identifier((struct store_view){pool_store(parts->supervisor->context)},
                              parts->algorithm, module, identifier, NULL) == VKW_OK)
        return true;
    VKW_AUTO(pack_set_view) view = base ? pack_set_view(base) : (struct pack_set_view){0};
    return vkw_packs_find_identifier(view.packs, view.count, module, identifier);
}

static enum vkw_code send_blob(void *context, const struct vkw_blob_entry *entry,
                               struct vkw_error *err)
{
    struct stored_parts *parts = context;
    parts->cost_us = entry->cost_us;
    return worker_memory_send_stored(parts->memory, entry, parts->build, &parts->supervisor->arena,
                                     &parts->cache, err);
}

static enum vkw_code complete(void *context, const struct vkw_ref *ref, Vkw__Part *part,
                              struct vkw_error *err)
{
    struct stored_parts *parts = context;
    const struct job_request *request = parts->request;
    bool is_library = !vkw_hash_equal(&ref->name, &request->use.recipe);
    part->kept = is_library && vkw_map_get(&parts->memory->parts, &ref->name);
    if (part->kept)
        return VKW_OK;
    struct vkw_identifier identifier;
    if (ref->kind == VKW_KIND_MODULE && parts->algorithm &&
        find_identifier(parts, &ref->name, &identifier))
        part->identifier =
            vkw_binary_copy(&parts->supervisor->arena, identifier.bytes, identifier.size);
    if (!vkw_kind_is_pipeline(ref->kind) ||
        (!is_library && parts->mode != VKW__BUILD__MODE__VERIFY))
        return VKW_OK;
    enum vkw_code code = pack_set_take_blob(
        request->set, &(struct vkw_pipeline_key){ref->name, request->use.profile}, send_blob, parts,
        err);
    part->cache = code ? 0 : parts->cache;
    return is_library && code == VKW_NOT_FOUND ? VKW_OK : code;
}

enum vkw_code build_request_from_store(struct build_request *work, struct supervisor *supervisor,
                                       const struct job_request *request, Vkw__Build__Mode mode,
                                       const uint8_t *algorithm, uint32_t *cost_us,
                                       struct vkw_error *err)
{
    worker_memory_clear(pool_worker_memory(supervisor));
    return build_request_resume(work, supervisor, request, mode, algorithm, cost_us, err);
}

enum vkw_code build_request_resume(struct build_request *work, struct supervisor *supervisor,
                                   const struct job_request *request, Vkw__Build__Mode mode,
                                   const uint8_t *algorithm, uint32_t *cost_us,
                                   struct vkw_error *err)
{
    struct stored_parts parts = {
        supervisor, request, mode, algorithm, pool_worker_memory(supervisor), &work->build};
    bool resumes = worker_memory_resume(parts.memory, request->set);
    enum vkw_code code =
        build_request_make(work, &request->use.recipe, mode,
                           &(struct part_source){load, complete, &parts}, &supervisor->arena, err);
    work->build.resumes = resumes;
    if (cost_us)
        *cost_us = parts.cost_us;
    return code;
}
