/* docs/formats.md specifies the bytes. */
#include "lib/recipe/ignored_state.h"

/* Flags that say how to create a pipeline, not what it is. */
#define UNCOUNTED_FLAGS                                                                            \
    ((uint64_t)VK_PIPELINE_CREATE_ALLOW_DERIVATIVES_BIT | VK_PIPELINE_CREATE_DERIVATIVE_BIT |      \
     VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT |                                    \
     VK_PIPELINE_CREATE_EARLY_RETURN_ON_FAILURE_BIT)
#define DYNAMIC_STATES_MAX 256
#define FEW_REFS 16

struct encoder {
    const struct vkw_namer *namer;
    const struct vkw_named *self;
    struct vkw_gates gates;
    struct vkw_buffer *body;
    struct vkw_buffer refs;
    struct vkw_map later_refs; /* to their numbers, for those after the first few */
    unsigned depth;
    struct vkw_error *err;
};

static enum vkw_code encode_fields(struct encoder *encoder, const struct vkw_struct *type,
                                   const void *object);

/* Refs are numbered from 1 as they first appear. */
static enum vkw_code encode_ref(struct encoder *encoder, const struct vkw_ref *ref)
{
    const struct vkw_ref *refs = (const void *)encoder->refs.data;
    size_t count = VKW_LENGTH(encoder->refs, *ref);
    size_t number = count + 1;
    for (size_t i = 0; i < VKW_MIN(count, FEW_REFS); i++)
        if (memcmp(&refs[i], ref, sizeof *ref) == 0)
            number = i + 1;
    if (number > count && count >= FEW_REFS) {
        size_t *known = vkw_map_put(&encoder->later_refs, ref, NULL);
        if (!known)
            return vkw_fail_memory(encoder->err);
        number = *known = *known ? *known : number;
    }
    if (number > VKW_REFS_MAX)
        return vkw_fail(encoder->err, VKW_LIMIT, "it refers to more than %d objects", VKW_REFS_MAX);
    if (number > count)
        vkw_buffer_append(&encoder->refs, ref, sizeof *ref);
    vkw_buffer_varint(encoder->body, number);
    return VKW_OK;
}

static enum vkw_code name_stage_without_module(struct encoder *encoder,
                                               const VkPipelineShaderStageCreateInfo *stage,
                                               struct vkw_hash *name)
{
    const struct vkw_namer *namer = encoder->namer;
    const VkPipelineShaderStageModuleIdentifierCreateInfoEXT *given = vkw_chain_find(
        stage->pNext, VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT);
    if (given && given->identifierSize) {
        struct vkw_identifier identifier;
        if (!given->pIdentifier ||
            !vkw_identifier_from(&identifier, VKW_BYTES(given->pIdentifier, given->identifierSize)))
            return vkw_fail(encoder->err, VKW_INVALID, "an identifier has 1 to 32 bytes, not %u",
                            given->identifierSize);
        if (!namer->identifier)
            return vkw_fail(encoder->err, VKW_NOT_FOUND, "a stage's identifier is unknown");
        return namer->identifier(namer->context, &identifier, name, encoder->err);
    }
    const VkShaderModuleCreateInfo *module =
        vkw_chain_find(stage->pNext, VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO);
    if (!module || !module->pCode)
        return vkw_fail(encoder->err, VKW_INVALID, "a stage has no module, SPIR-V or identifier");
    struct vkw_bytes spirv = VKW_BYTES(module->pCode, module->codeSize);
    if (namer->code)
        return namer->code(namer->context, spirv, name, encoder->err);
    *name = vkw_hash_of(spirv);
    return VKW_OK;
}

static enum vkw_code encode_handle(struct encoder *encoder, enum vkw_kind family, uint64_t handle,
                                   const void *object)
{
    struct vkw_named named = {.ref.kind = (uint8_t)family};
    if (handle) {
        VKW_TRY(
            encoder->namer->handle(encoder->namer->context, family, handle, &named, encoder->err));
    } else if (family == VKW_KIND_MODULE) {
        VKW_TRY(name_stage_without_module(encoder, object, &named.ref.name));
    } else if (family == VKW_KIND_PIPELINE_LAYOUT && encoder->self->has_layout) {
        named.ref.name = encoder->self->layout;
    } else {
        vkw_buffer_varint(encoder->body, 0);
        return VKW_OK;
    }
    return encode_ref(encoder, &named.ref);
}

/* Sorted by sType, so that order does not count. */
static enum vkw_code encode_chain(struct encoder *encoder, const void *chain)
{
    struct {
        const struct vkw_struct *type;
        const void *object;
    } links[VKW_CHAIN_MAX];
    size_t count = 0;
    struct vkw_chain_guard guard = {0};
    VKW_CHAIN_EACH (link, chain) {
        if (vkw_chain_loops(&guard, link))
            return vkw_fail(encoder->err, VKW_LIMIT, "a pNext chain has no end");
        const struct vkw_struct *type;
        VKW_TRY(vkw_pnext_entry_find(link->sType, &type, encoder->err));
        if (!type || !vkw_gate_is_open(&encoder->gates, type->gate, link))
            continue;
        if (count == VKW_CHAIN_MAX)
            return vkw_fail(encoder->err, VKW_LIMIT,
                            "a pNext chain is past the limit of %d structs", VKW_CHAIN_MAX);
        size_t at = count++;
        for (; at && links[at - 1].type->stype >= type->stype; at--) {
            if (links[at - 1].type == type)
                return vkw_fail(encoder->err, VKW_INVALID, "%s is chained twice", type->name);
            links[at] = links[at - 1];
        }
        links[at].type = type;
        links[at].object = link;
    }
    vkw_buffer_varint(encoder->body, count);
    for (size_t i = 0; i < count; i++) {
        vkw_buffer_varint(encoder->body, links[i].type->stype);
        VKW_TRY(encode_fields(encoder, links[i].type, links[i].object));
    }
    return VKW_OK;
}

static enum vkw_code encode_struct(struct encoder *encoder, const struct vkw_struct *type,
                                   const void *object)
{
    if (++encoder->depth > VKW_NESTING_MAX)
        return vkw_fail(encoder->err, VKW_LIMIT, "structs are nested past the limit of %d",
                        VKW_NESTING_MAX);
    if (type->chained)
        VKW_TRY(encode_chain(encoder, ((const VkBaseInStructure *)object)->pNext));
    VKW_TRY(encode_fields(encoder, type, object));
    encoder->depth--;
    return VKW_OK;
}

static enum vkw_code encode_element(struct encoder *encoder, const struct vkw_field *field,
                                    const void *element, const void *object)
{
    switch (field->type) {
    case VKW_TYPE_STRUCT:
        return encode_struct(encoder, field->child, element);
    case VKW_TYPE_HANDLE:
        return encode_handle(encoder, field->family, vkw_load64(element), object);
    case VKW_TYPE_STRING: {
        const char *text = *(const char *const *)element;
        if (!text || strnlen(text, VKW_STRING_MAX) == VKW_STRING_MAX)
            return vkw_fail(encoder->err, VKW_INVALID, "%s is null or too long", field->name);
        vkw_buffer_sized(encoder->body, vkw_bytes_of(text));
        return VKW_OK;
    }
    case VKW_TYPE_PIPELINE_FLAGS:
        vkw_buffer_varint(encoder->body, vkw_pipeline_flags(object) & ~UNCOUNTED_FLAGS);
        return VKW_OK;
    case VKW_TYPE_U8:
        vkw_buffer_append(encoder->body, element, 1);
        return VKW_OK;
    default:
        vkw_buffer_varint(encoder->body, vkw_field_load(field, element));
        return VKW_OK;
    }
}

static void encode_ignored(struct encoder *encoder, const struct vkw_field *field)
{
    if (field->shape != VKW_SHAPE_INLINE) {
        vkw_buffer_byte(encoder->body, 0);
        return;
    }
    for (unsigned i = 0; i < field->length; i++) {
        if (field->type != VKW_TYPE_STRUCT) {
            vkw_buffer_varint(encoder->body, field->neutral);
            continue;
        }
        if (field->child->chained)
            vkw_buffer_byte(encoder->body, 0);
        for (unsigned j = 0; j < field->child->field_count; j++)
            encode_ignored(encoder, &field->child->fields[j]);
    }
}

static enum vkw_code encode_field(struct encoder *encoder, const struct vkw_struct *type,
                                  const struct vkw_field *field, const void *object)
{
    if (field->type == VKW_TYPE_DROPPED ||
        (field->in_union && !vkw_field_count(type, field, object)))
        return VKW_OK;
    VKW_TRY(vkw_field_check_selector(type, field, object, encoder->err));
    bool read = vkw_field_is_read(&encoder->gates, field, object);
    if (field->shape == VKW_SHAPE_ARRAY)
        read =
            read && vkw_field_is_read(&encoder->gates, &type->fields[field->count_field], object);
    uint64_t count = read ? vkw_field_count(type, field, object) : 0;
    const uint8_t *elements = count ? vkw_field_elements(field, object) : NULL;
    if (count && !elements && !field->optional)
        return vkw_fail(encoder->err, VKW_INVALID, "%s::%s is null", type->name, field->name);
    if (!elements || (field->shape == VKW_SHAPE_POINTER && field->child &&
                      !vkw_gate_is_open(&encoder->gates, field->child->gate, elements))) {
        encode_ignored(encoder, field);
        return VKW_OK;
    }
    if (count > VKW_ARRAY_MAX)
        return vkw_fail(encoder->err, VKW_LIMIT, "%s::%s is past the limit of %u elements",
                        type->name, field->name, VKW_ARRAY_MAX);
    if (field->shape != VKW_SHAPE_INLINE)
        vkw_buffer_byte(encoder->body, 1);
    size_t size = vkw_field_size(field);
    for (uint64_t i = 0; i < count; i++)
        VKW_TRY(encode_element(encoder, field, elements + i * size, object));
    return VKW_OK;
}

/* Their order and repeats mean nothing. */
static enum vkw_code encode_dynamic_states(struct encoder *encoder, const struct vkw_struct *type,
                                           const VkPipelineDynamicStateCreateInfo *given)
{
    if (given->dynamicStateCount > DYNAMIC_STATES_MAX)
        return vkw_fail(encoder->err, VKW_LIMIT, "more than %d dynamic states", DYNAMIC_STATES_MAX);
    VkDynamicState states[DYNAMIC_STATES_MAX];
    VkPipelineDynamicStateCreateInfo sorted = *given;
    if (given->pDynamicStates) {
        uint32_t count = 0;
        for (uint32_t i = 0; i < given->dynamicStateCount; i++) {
            VkDynamicState state = given->pDynamicStates[i];
            uint32_t at = count;
            while (at && states[at - 1] > state)
                at--;
            if (at && states[at - 1] == state)
                continue;
            memmove(&states[at + 1], &states[at], (count++ - at) * sizeof state);
            states[at] = state;
        }
        sorted.dynamicStateCount = count;
        sorted.pDynamicStates = states;
    }
    for (unsigned i = 0; i < type->field_count; i++)
        VKW_TRY(encode_field(encoder, type, &type->fields[i], &sorted));
    return VKW_OK;
}

/* Nine fields in ten are, and a game waits while they are encoded. */
static bool is_one_word(const struct vkw_field *field)
{
    return (field->type == VKW_TYPE_U32 || field->type == VKW_TYPE_I32 ||
            field->type == VKW_TYPE_FLOAT) &&
           field->shape == VKW_SHAPE_INLINE && field->length == 1 && !field->in_union &&
           !field->is_selector;
}

static enum vkw_code encode_fields(struct encoder *encoder, const struct vkw_struct *type,
                                   const void *object)
{
    if (type->gate == VKW_GATE_DYNAMIC_STATES)
        return encode_dynamic_states(encoder, type, object);
    const struct vkw_field *end = type->fields + type->field_count;
    for (const struct vkw_field *field = type->fields; field < end; field++) {
        if (!is_one_word(field))
            VKW_TRY(encode_field(encoder, type, field, object));
        else if (vkw_field_is_read(&encoder->gates, field, object))
            vkw_buffer_varint(encoder->body, vkw_load32((const uint8_t *)object + field->offset));
        else
            vkw_buffer_varint(encoder->body, field->neutral);
    }
    return VKW_OK;
}

/* The refs are known only once the body is, so the envelope is put before it afterwards. */
static enum vkw_code prepend_envelope(struct encoder *encoder, enum vkw_kind kind)
{
    struct vkw_buffer *out = encoder->body;
    VKW_AUTO(vkw_buffer) envelope = {0};
    vkw_object_begin(&envelope, kind, (const void *)encoder->refs.data,
                     VKW_LENGTH(encoder->refs, struct vkw_ref));
    if (encoder->refs.failed || envelope.failed || !vkw_buffer_extend(out, envelope.size))
        return vkw_fail_memory(encoder->err);
    if (out->size > VKW_OBJECT_MAX)
        return vkw_fail(encoder->err, VKW_LIMIT, "the %s is past the limit of %zu bytes",
                        vkw_kind_name(kind), VKW_OBJECT_MAX);
    memmove(out->data + envelope.size, out->data, out->size - envelope.size);
    memcpy(out->data, envelope.data, envelope.size);
    return VKW_OK;
}

enum vkw_code vkw_encode(enum vkw_kind kind, const void *info, const struct vkw_namer *namer,
                         struct vkw_buffer *out, struct vkw_named *named, struct vkw_error *err)
{
    struct encoder encoder = {
        .namer = namer,
        .self = named,
        .body = out,
        .later_refs = VKW_MAP(struct vkw_ref, size_t),
        .err = err,
    };
    vkw_buffer_clear(out);
    VKW_TRY(vkw_gates_init(&encoder.gates, kind, info, namer, named, err));
    enum vkw_code code = encode_struct(&encoder, vkw_roots[kind], info);
    if (code == VKW_OK)
        code = prepend_envelope(&encoder, kind);
    if (code == VKW_OK)
        named->ref = (struct vkw_ref){(uint8_t)kind, vkw_hash_of(VKW_VIEW(*out))};
    vkw_buffer_finish(&encoder.refs);
    vkw_map_finish(&encoder.later_refs);
    return code;
}
