#include "lib/recipe/codec.h"
#include "lib/recipe/profile.h"

struct decoder {
    const struct vkw_object *object;
    const struct vkw_resolver *resolver;
    struct vkw_reader reader;
    struct vkw_arena *arena;
    unsigned depth;
    struct vkw_error *err;
};

static enum vkw_code decode_fields(struct decoder *decoder, const struct vkw_struct *type,
                                   void *object);

static enum vkw_code malformed(struct decoder *decoder, const char *what)
{
    return vkw_fail(decoder->err, VKW_INVALID, "a %s is malformed at %s",
                    vkw_kind_name(decoder->object->kind), what);
}

static enum vkw_code too_large(struct decoder *decoder)
{
    return vkw_fail(decoder->err, VKW_LIMIT, "a %s needs too much memory",
                    vkw_kind_name(decoder->object->kind));
}

/* Puts a zeroed struct at the front of the object's chain. */
static void *chain_new(struct decoder *decoder, void *object, VkStructureType stype, size_t size)
{
    VkBaseOutStructure *base = object;
    VkBaseOutStructure *link = vkw_arena_array(decoder->arena, 1, size);
    if (link) {
        *link = (VkBaseOutStructure){stype, base->pNext};
        base->pNext = link;
    }
    return link;
}

static enum vkw_code chain_identifier(struct decoder *decoder, void *stage,
                                      const struct vkw_identifier *identifier)
{
    VkPipelineShaderStageModuleIdentifierCreateInfoEXT *link = chain_new(
        decoder, stage, VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT,
        sizeof *link);
    if (!link)
        return too_large(decoder);
    link->identifierSize = identifier->size;
    link->pIdentifier = vkw_arena_copy(decoder->arena, identifier->bytes, identifier->size);
    return link->pIdentifier ? VKW_OK : too_large(decoder);
}

static enum vkw_code decode_handle(struct decoder *decoder, const struct vkw_field *field,
                                   void *element, void *object)
{
    uint64_t handle = vkw_reader_varint(&decoder->reader);
    if (handle == 0)
        return field->family == VKW_KIND_MODULE ? malformed(decoder, field->name) : VKW_OK;
    if (handle > decoder->object->ref_count)
        return malformed(decoder, field->name);
    const struct vkw_ref *ref = &decoder->object->refs[handle - 1];
    if (vkw_kind_family(ref->kind) != field->family)
        return malformed(decoder, field->name);

    struct vkw_identifier identifier = {0};
    if (decoder->resolver) {
        handle = 0;
        VKW_TRY(decoder->resolver->resolve(decoder->resolver->context, ref, &handle, &identifier,
                                           decoder->err));
    }
    vkw_field_store(field, element, handle);
    if (field->family == VKW_KIND_MODULE && !handle)
        return chain_identifier(decoder, object, &identifier);
    return VKW_OK;
}

static enum vkw_code decode_flags(struct decoder *decoder, const struct vkw_field *field,
                                  void *element, void *object)
{
    uint64_t flags = vkw_reader_varint(&decoder->reader);
    if (decoder->resolver)
        flags |= decoder->resolver->pipeline_flags;
    if (flags <= INT32_MAX) {
        vkw_field_store(field, element, flags);
        return VKW_OK;
    }
    struct vkw_flags2 *wide = chain_new(decoder, object, VKW_STYPE_FLAGS2, sizeof *wide);
    if (!wide)
        return too_large(decoder);
    wide->flags = flags;
    return VKW_OK;
}

static enum vkw_code decode_chain(struct decoder *decoder, void *object)
{
    uint64_t count = vkw_reader_varint(&decoder->reader);
    if (count > VKW_CHAIN_MAX)
        return vkw_fail(decoder->err, VKW_LIMIT, "a pNext chain is past the limit of %d structs",
                        VKW_CHAIN_MAX);
    for (uint64_t previous = 0; count--;) {
        uint64_t stype = vkw_reader_varint(&decoder->reader);
        if (stype <= previous || stype > INT32_MAX)
            return malformed(decoder, "pNext");
        previous = stype;
        const struct vkw_struct *type;
        VKW_TRY(vkw_pnext_entry_find((uint32_t)stype, &type, decoder->err));
        if (!type)
            return malformed(decoder, "pNext");
        void *link = chain_new(decoder, object, (VkStructureType)stype, type->size);
        if (!link)
            return too_large(decoder);
        VKW_TRY(decode_fields(decoder, type, link));
    }
    return VKW_OK;
}

static enum vkw_code decode_struct(struct decoder *decoder, const struct vkw_struct *type,
                                   void *object)
{
    if (++decoder->depth > VKW_NESTING_MAX)
        return vkw_fail(decoder->err, VKW_LIMIT, "structs are nested past the limit of %d",
                        VKW_NESTING_MAX);
    if (type->chained) {
        ((VkBaseOutStructure *)object)->sType = (VkStructureType)type->stype;
        VKW_TRY(decode_chain(decoder, object));
    }
    VKW_TRY(decode_fields(decoder, type, object));
    decoder->depth--;
    return VKW_OK;
}

static enum vkw_code decode_element(struct decoder *decoder, const struct vkw_field *field,
                                    void *element, void *object)
{
    switch (field->type) {
    case VKW_TYPE_STRUCT:
        return decode_struct(decoder, field->child, element);
    case VKW_TYPE_HANDLE:
        return decode_handle(decoder, field, element, object);
    case VKW_TYPE_PIPELINE_FLAGS:
        return decode_flags(decoder, field, element, object);
    case VKW_TYPE_STRING: {
        struct vkw_bytes text = vkw_reader_sized(&decoder->reader);
        if (!text.data || text.size >= VKW_STRING_MAX || memchr(text.data, 0, text.size))
            return malformed(decoder, field->name);
        *(char **)element = vkw_arena_string(decoder->arena, text);
        return *(char **)element ? VKW_OK : too_large(decoder);
    }
    case VKW_TYPE_U8:
        *(uint8_t *)element = vkw_reader_byte(&decoder->reader);
        return VKW_OK;
    default:
        if (!vkw_field_store(field, element, vkw_reader_varint(&decoder->reader)))
            return malformed(decoder, field->name);
        return VKW_OK;
    }
}

static enum vkw_code decode_field(struct decoder *decoder, const struct vkw_struct *type,
                                  const struct vkw_field *field, void *object)
{
    uint8_t *elements = (uint8_t *)object + field->offset;
    if (field->type == VKW_TYPE_DROPPED) {
        memcpy(elements, &field->neutral, sizeof field->neutral);
        return VKW_OK;
    }
    uint64_t count = vkw_field_count(type, field, object);
    size_t size = vkw_field_size(field);
    if (field->shape != VKW_SHAPE_INLINE) {
        uint8_t present = vkw_reader_byte(&decoder->reader);
        bool may_be_absent = !count || field->optional || field->gate || field->has_dynamic;
        /* Every element takes at least a byte, so a count cannot claim more than is left. */
        if (present > 1 || (present ? !count || count > decoder->reader.rest.size : !may_be_absent))
            return malformed(decoder, field->name);
        if (!present && !(field->padded && count))
            return VKW_OK;
        void *array =
            count <= VKW_ARRAY_MAX ? vkw_arena_array(decoder->arena, (size_t)count, size) : NULL;
        if (!array)
            return too_large(decoder);
        memcpy(elements, &array, sizeof array);
        if (!present)
            return VKW_OK;
        elements = array;
    }
    for (uint64_t i = 0; i < count && !decoder->reader.overrun; i++)
        VKW_TRY(decode_element(decoder, field, elements + i * size, object));
    if (decoder->reader.overrun)
        return malformed(decoder, field->name);
    return vkw_field_check_selector(type, field, object, decoder->err);
}

static enum vkw_code decode_fields(struct decoder *decoder, const struct vkw_struct *type,
                                   void *object)
{
    for (unsigned i = 0; i < type->field_count; i++)
        VKW_TRY(decode_field(decoder, type, &type->fields[i], object));
    return VKW_OK;
}

enum vkw_code vkw_decode(const struct vkw_object *object, const struct vkw_resolver *resolver,
                         struct vkw_arena *arena, void **info, struct vkw_error *err)
{
    struct decoder decoder = {object, resolver, {object->body}, arena, 0, err};
    const struct vkw_struct *type = vkw_roots[object->kind];
    if (!type)
        return vkw_fail(err, VKW_INVALID, "a %s has no create info", vkw_kind_name(object->kind));
    *info = vkw_arena_array(arena, 1, type->size);
    if (!*info)
        return too_large(&decoder);
    VKW_TRY(decode_struct(&decoder, type, *info));
    return decoder.reader.rest.size ? malformed(&decoder, "its end") : VKW_OK;
}

enum vkw_code vkw_object_check(struct vkw_bytes bytes, struct vkw_object *object,
                               struct vkw_error *err)
{
    VKW_TRY(vkw_object_parse(bytes, object, err));
    if (object->kind == VKW_KIND_MODULE)
        return VKW_OK;
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_DECODE_LIMIT};
    struct vkw_profile profile;
    if (object->kind == VKW_KIND_PROFILE)
        return vkw_profile_decode(bytes, &arena, &profile, err);
    void *info;
    enum vkw_code code = vkw_decode(object, NULL, &arena, &info, err);
    return code == VKW_UNSUPPORTED ? VKW_OK : code;
}
