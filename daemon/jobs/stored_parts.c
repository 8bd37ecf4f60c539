#include "daemon/jobs/stored_parts.h"

struct stored_parts {
    struct supervisor *supervisor;
    const struct job_request *request;
    Vkw__Build__Mode mode;
    const uint8_t *algorithm;
    struct vkw_blob_reader reader;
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

static enum vkw_code complete(void *context, const struct vkw_ref *ref, Vkw__Part *part,
                              struct vkw_error *err)
{
    struct stored_parts *parts = context;
    struct vkw_arena *arena = &parts->supervisor->arena;
    const struct job_request *request = parts->request;
    struct vkw_identifier identifier;
    if (ref->kind == VKW_KIND_MODULE && parts->algorithm &&
        find_identifier(parts, &ref->name, &identifier))
        part->identifier = vkw_binary_copy(arena, identifier.bytes, identifier.size);
    bool is_library = !vkw_hash_equal(&ref->name, &request->use.recipe);
    if (!vkw_kind_is_pipeline(ref->kind) ||
        (!is_library && parts->mode != VKW__BUILD__MODE__VERIFY))
        return VKW_OK;
    struct vkw_bytes blob;
    struct vkw_blob_entry entry;
    enum vkw_code code =
        pack_set_read(request->set, &(struct vkw_pipeline_key){ref->name, request->use.profile},
                      &parts->reader, &blob, &entry, NULL, err);
    if (code)
        return is_library && code == VKW_NOT_FOUND ? VKW_OK : code;
    part->blob = vkw_binary_copy(arena, blob.data, blob.size);
    parts->cost_us = entry.cost_us;
    return VKW_OK;
}

enum vkw_code build_request_from_store(struct build_request *work, struct supervisor *supervisor,
                                       const struct job_request *request, Vkw__Build__Mode mode,
                                       const uint8_t *algorithm, uint32_t *cost_us,
                                       struct vkw_error *err)
{
    struct stored_parts parts = {supervisor, request, mode, algorithm};
    enum vkw_code code =
        build_request_make(work, &request->use.recipe, mode,
                           &(struct part_source){load, complete, &parts}, &supervisor->arena, err);
    vkw_blob_reader_finish(&parts.reader);
    if (cost_us)
        *cost_us = parts.cost_us;
    return code;
}
