#include "lib/recipe/object.h"

_Static_assert(sizeof(struct vkw_ref) == 33, "refs are stored as they are");

const char *vkw_kind_name(enum vkw_kind kind)
{
    static const char *const names[VKW_KIND_END] = {
        [VKW_KIND_MODULE] = "module",
        [VKW_KIND_PROFILE] = "profile",
        [VKW_KIND_CONVERSION] = "YCbCr conversion",
        [VKW_KIND_SAMPLER] = "sampler",
        [VKW_KIND_SET_LAYOUT] = "descriptor set layout",
        [VKW_KIND_PIPELINE_LAYOUT] = "pipeline layout",
        [VKW_KIND_RENDER_PASS] = "render pass",
        [VKW_KIND_RENDER_PASS2] = "render pass",
        [VKW_KIND_GRAPHICS] = "graphics pipeline",
        [VKW_KIND_COMPUTE] = "compute pipeline",
        [VKW_KIND_RAY_TRACING] = "ray tracing pipeline",
    };
    return kind < VKW_KIND_END && names[kind] ? names[kind] : "object";
}

static enum vkw_code parse_module(struct vkw_bytes bytes, struct vkw_object *object,
                                  struct vkw_error *err)
{
    if (bytes.size > VKW_MODULE_MAX)
        return vkw_fail(err, VKW_LIMIT, "a module of %zu bytes is past the limit of %zu",
                        bytes.size, VKW_MODULE_MAX);
    if (bytes.size < VKW_SPIRV_HEADER_SIZE || bytes.size % 4)
        return vkw_fail(err, VKW_INVALID, "SPIR-V of %zu bytes is cut off", bytes.size);
    *object = (struct vkw_object){.kind = VKW_KIND_MODULE, .body = bytes};
    return VKW_OK;
}

enum vkw_code vkw_object_parse(struct vkw_bytes bytes, struct vkw_object *object,
                               struct vkw_error *err)
{
    if (bytes.size >= 4 && vkw_load32(bytes.data) == VKW_SPIRV_MAGIC)
        return parse_module(bytes, object, err);
    if (bytes.size > VKW_OBJECT_MAX)
        return vkw_fail(err, VKW_LIMIT, "an object of %zu bytes is past the limit of %zu",
                        bytes.size, VKW_OBJECT_MAX);

    struct vkw_reader reader = {bytes};
    uint8_t version = vkw_reader_byte(&reader);
    uint8_t kind = vkw_reader_byte(&reader);
    if (version > VKW_OBJECT_VERSION || kind >= VKW_KIND_END)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "neither SPIR-V nor an object that this version knows (format %u, kind %u)",
                        version, kind);
    uint64_t count = vkw_reader_varint(&reader);
    if (count > VKW_REFS_MAX)
        return vkw_fail(err, VKW_LIMIT, "an object refers to more than %d others", VKW_REFS_MAX);
    const struct vkw_ref *refs =
        (const void *)vkw_reader_take(&reader, (size_t)count * sizeof *refs);
    if (!refs || !version || kind <= VKW_KIND_MODULE)
        return vkw_fail(err, VKW_INVALID, "an object's header is malformed");
    for (size_t i = 0; i < count; i++)
        if (!refs[i].kind || refs[i].kind >= VKW_KIND_END)
            return vkw_fail(err, VKW_INVALID, "an object refers to unknown kind %u", refs[i].kind);
    *object = (struct vkw_object){kind, (size_t)count, refs, reader.rest};
    return VKW_OK;
}

void vkw_object_begin(struct vkw_buffer *out, enum vkw_kind kind, const struct vkw_ref *refs,
                      size_t ref_count)
{
    vkw_buffer_byte(out, VKW_OBJECT_VERSION);
    vkw_buffer_byte(out, (uint8_t)kind);
    vkw_buffer_varint(out, ref_count);
    vkw_buffer_append(out, refs, ref_count * sizeof *refs);
}

static enum vkw_code check_loaded(struct vkw_ref *ref, struct vkw_bytes bytes,
                                  struct vkw_object *object, struct vkw_error *err)
{
    struct vkw_hash actual = vkw_hash_of(bytes);
    if (!vkw_hash_equal(&actual, &ref->name))
        return vkw_fail(err, VKW_CORRUPT, "%s %.16s does not match its hash",
                        vkw_kind_name(ref->kind), vkw_hash_hex(&ref->name).text);
    VKW_TRY(vkw_object_parse(bytes, object, err));
    if (ref->kind ? ref->kind != object->kind : !vkw_kind_is_pipeline(object->kind))
        return vkw_fail(err, VKW_INVALID, "%.16s is a %s, not a %s", vkw_hash_hex(&ref->name).text,
                        vkw_kind_name(object->kind),
                        ref->kind ? vkw_kind_name(ref->kind) : "pipeline");
    ref->kind = (uint8_t)object->kind;
    return VKW_OK;
}

static enum vkw_code walk_ref(const struct vkw_walk *walk, struct vkw_ref ref, unsigned depth,
                              struct vkw_error *err)
{
    if (vkw_map_get(walk->seen, &ref))
        return VKW_OK;
    if (depth > VKW_DEPTH_MAX)
        return vkw_fail(err, VKW_LIMIT, "libraries are nested past the limit of %d", VKW_DEPTH_MAX);

    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_object object = {0};
    bool found = true;
    if (ref.kind != VKW_KIND_MODULE || walk->load_modules) {
        enum vkw_code code = walk->load(walk->context, &ref, &bytes, err);
        found = code != VKW_NOT_FOUND || !walk->missing;
        VKW_TRY(found ? code : walk->missing(walk->context, &ref, err));
        if (found)
            VKW_TRY(check_loaded(&ref, VKW_VIEW(bytes), &object, err));
    }
    /* A root's kind is only known now. */
    if (depth == 0 && vkw_map_get(walk->seen, &ref))
        return VKW_OK;
    for (size_t i = 0; i < object.ref_count; i++)
        VKW_TRY(walk_ref(walk, object.refs[i], depth + 1, err));
    if (!vkw_map_put(walk->seen, &ref, NULL))
        return vkw_fail_memory(err);
    return found && walk->visit ? walk->visit(walk->context, &ref, VKW_VIEW(bytes), err) : VKW_OK;
}

enum vkw_code vkw_object_walk(const struct vkw_walk *walk, const struct vkw_hash *root,
                              struct vkw_error *err)
{
    VKW_AUTO(vkw_map) seen = VKW_SET(struct vkw_ref);
    struct vkw_walk own = *walk;
    if (!own.seen)
        own.seen = &seen;
    return walk_ref(&own, (struct vkw_ref){0, *root}, 0, err);
}
