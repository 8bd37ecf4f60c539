#include "daemon/compile/parcel.h"

#include "daemon/sync/sync.h"

#define PARCEL_MAX (VKW_FRAME_MAX - VKW_MIB)

struct packing {
    struct parcel *parcel;
    struct daemon *daemon;
    struct vkw_arena *arena;
    const struct order *order;
    const uint8_t *algorithm;
    struct vkw_blob_reader reader;
};

enum vkw_code parcel_load(struct daemon *daemon, struct app *app, const struct vkw_ref *ref,
                          struct vkw_buffer *out, struct vkw_error *err)
{
    enum vkw_code code = store_load(daemon->store, ref, out, err);
    if (code != VKW_NOT_FOUND || ref->kind != VKW_KIND_MODULE)
        return code;
    if (sync_fetch_module(daemon->sync, app, &ref->name, err))
        return vkw_wrap(err, VKW_UNAVAILABLE, "a module's SPIR-V is not on this machine");
    return store_load(daemon->store, ref, out, err);
}

static enum vkw_code load(void *context, const struct vkw_ref *ref, struct vkw_buffer *out,
                          struct vkw_error *err)
{
    const struct packing *packing = context;
    return parcel_load(packing->daemon, shelf_app(packing->order->shelf), ref, out, err);
}

static enum vkw_code add_module(struct packing *packing, const struct vkw_ref *ref, Vkw__Part *part,
                                struct vkw_error *err)
{
    struct daemon *daemon = packing->daemon;
    struct vkw_identifier identifier;
    if (packing->algorithm &&
        store_find_identifier((struct store_view){daemon->store}, packing->algorithm, &ref->name,
                              &identifier, NULL) == VKW_OK) {
        part->identifier = vkw_binary_copy(packing->arena, identifier.bytes, identifier.size);
        return VKW_OK;
    }
    VKW_AUTO(vkw_buffer) spirv = {0};
    enum vkw_code code = load(packing, ref, &spirv, err);
    part->object = vkw_binary_copy(packing->arena, spirv.data, spirv.size);
    packing->parcel->has_spirv = true;
    return code;
}

static enum vkw_code add_blob(struct packing *packing, const struct vkw_ref *ref, Vkw__Part *part,
                              struct vkw_error *err)
{
    struct parcel *parcel = packing->parcel;
    const struct order *order = packing->order;
    bool is_library = !vkw_hash_equal(&ref->name, &order->use.recipe);
    parcel->links |= is_library;
    if (!is_library && parcel->build.mode != VKW__BUILD__MODE__VERIFY)
        return VKW_OK;
    struct vkw_bytes blob;
    struct vkw_blob_entry entry;
    enum vkw_code code = shelf_read(order->shelf, &(struct use){ref->name, order->use.profile},
                                    &packing->reader, &blob, &entry, NULL, err);
    if (code)
        return is_library && code == VKW_NOT_FOUND ? VKW_OK : code;
    part->blob = vkw_binary_copy(packing->arena, blob.data, blob.size);
    parcel->cost_us = entry.cost_us;
    return VKW_OK;
}

static enum vkw_code add_part(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                              struct vkw_error *err)
{
    struct packing *packing = context;
    struct vkw_arena *arena = packing->arena;
    Vkw__Part *part = vkw_message_create(&vkw__part__descriptor, arena);
    if (!part)
        return vkw_fail_memory(err);
    part->name = vkw_binary_copy(arena, &ref->name, sizeof ref->name);
    part->object = vkw_binary_copy(arena, bytes.data, bytes.size);
    if (ref->kind == VKW_KIND_MODULE)
        VKW_TRY(add_module(packing, ref, part, err));
    else if (vkw_kind_is_pipeline(ref->kind))
        VKW_TRY(add_blob(packing, ref, part, err));
    VKW_PUSH(arena, &packing->parcel->build, parts, part);
    if (arena->used > PARCEL_MAX)
        return vkw_fail(err, VKW_UNSUPPORTED, "with its modules it is past the limit of %zu bytes",
                        PARCEL_MAX);
    return arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code parcel_make(struct parcel *parcel, struct seat *seat, const struct order *order,
                          Vkw__Build__Mode mode, const uint8_t *algorithm, struct vkw_error *err)
{
    *parcel = (struct parcel){VKW__WORKER_REQUEST__INIT, VKW__BUILD__INIT};
    parcel->request.body_case = VKW__WORKER_REQUEST__BODY_BUILD;
    parcel->request.build = &parcel->build;
    parcel->build.mode = mode;
    struct packing packing = {parcel, seat->daemon, &seat->arena, order, algorithm};
    struct vkw_walk walk = {load, add_part, NULL, &packing};
    enum vkw_code code = vkw_object_walk(&walk, &order->use.recipe, err);
    vkw_blob_reader_finish(&packing.reader);
    return code;
}
