#include "lib/worker_client/build_request.h"

#include "lib/net/client.h"

#define BUILD_REQUEST_MAX (VKW_FRAME_MAX - VKW_MIB)

struct part_walk {
    struct build_request *work;
    const struct vkw_hash *recipe;
    const struct part_source *source;
    struct vkw_arena *arena;
};

static enum vkw_code load(void *context, const struct vkw_ref *ref, struct vkw_buffer *out,
                          struct vkw_error *err)
{
    const struct part_source *source = ((struct part_walk *)context)->source;
    return source->load(source->context, ref, out, err);
}

static enum vkw_code add_part(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                              struct vkw_error *err)
{
    struct part_walk *walk = context;
    struct vkw_arena *arena = walk->arena;
    Vkw__Part *part = vkw_message_create(&vkw__part__descriptor, arena);
    if (!part)
        return vkw_fail_memory(err);
    part->name = vkw_binary_copy(arena, &ref->name, sizeof ref->name);
    if (walk->source->complete)
        VKW_TRY(walk->source->complete(walk->source->context, ref, part, err));
    VKW_AUTO(vkw_buffer) spirv = {0};
    if (ref->kind == VKW_KIND_MODULE && !part->identifier.len && !part->kept) {
        VKW_TRY(load(walk, ref, &spirv, err));
        bytes = VKW_VIEW(spirv);
        walk->work->has_spirv = true;
    }
    if (!part->kept)
        part->object = vkw_binary_copy(arena, bytes.data, bytes.size);
    walk->work->links |=
        vkw_kind_is_pipeline(ref->kind) && !vkw_hash_equal(&ref->name, walk->recipe);
    VKW_PUSH(arena, &walk->work->build, parts, part);
    if (arena->used > BUILD_REQUEST_MAX)
        return vkw_fail(err, VKW_UNSUPPORTED, "with its modules it is past the limit of %zu bytes",
                        BUILD_REQUEST_MAX);
    return arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code build_request_make(struct build_request *work, const struct vkw_hash *recipe,
                                 Vkw__Build__Mode mode, const struct part_source *source,
                                 struct vkw_arena *arena, struct vkw_error *err)
{
    *work = (struct build_request){VKW__WORKER_REQUEST__INIT, VKW__BUILD__INIT};
    work->request.body_case = VKW__WORKER_REQUEST__BODY_BUILD;
    work->request.build = &work->build;
    work->build.mode = mode;
    struct part_walk walk = {work, recipe, source, arena};
    return vkw_object_walk(&(struct vkw_walk){.load = load, .visit = add_part, .context = &walk},
                           recipe, err);
}
