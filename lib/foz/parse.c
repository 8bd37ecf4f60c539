/* JSON to create infos. Fossilize leaves out counts, and state that Vulkan ignores, and its older
 * versions lack some members. So whatever is absent is zero, but what is there must fit. */
#include <float.h>
#include <math.h>

#include "lib/foz/format.h"

struct parser {
    struct vkw_arena *arena;
    struct vkw_error *err;
};

static enum vkw_code parse_fields(struct parser *parser, const struct vkw_struct *type,
                                  json_object *value, void *object);
static enum vkw_code parse_field(struct parser *parser, const struct vkw_struct *type,
                                 const struct vkw_field *field, json_object *value, void *object);
static enum vkw_code parse_struct(struct parser *parser, const struct vkw_struct *type,
                                  json_object *value, void *object);

static enum vkw_code is_not(struct parser *parser, const char *name, const char *expected)
{
    return vkw_fail(parser->err, VKW_INVALID, "%s is not %s", name, expected);
}

static enum vkw_code allocate(struct parser *parser, size_t count, size_t size, void **memory)
{
    *memory = vkw_arena_array(parser->arena, count, size);
    if (!*memory)
        return vkw_fail(parser->err, VKW_LIMIT, "its create info is past the limit of %zu bytes",
                        parser->arena->limit);
    return VKW_OK;
}

/* Leaves `link` NULL for a struct that is no part of a recipe. */
static enum vkw_code parse_link(struct parser *parser, uint32_t stype, json_object *value,
                                void **link)
{
    if (stype == VKW_STYPE_FLAGS2) {
        VKW_TRY(allocate(parser, 1, sizeof(struct vkw_flags2), link));
        *(struct vkw_flags2 *)*link =
            (struct vkw_flags2){VKW_STYPE_FLAGS2, NULL, foz_number(value, "flags")};
        return VKW_OK;
    }
    if (stype == VK_STRUCTURE_TYPE_SAMPLER_YCBCR_CONVERSION_CREATE_INFO) {
        void *conversion;
        VKW_TRY(
            foz_parse_info(VKW_KIND_CONVERSION, value, parser->arena, &conversion, parser->err));
        VKW_TRY(allocate(parser, 1, sizeof(VkSamplerYcbcrConversionInfo), link));
        *(VkSamplerYcbcrConversionInfo *)*link =
            (VkSamplerYcbcrConversionInfo){VK_STRUCTURE_TYPE_SAMPLER_YCBCR_CONVERSION_INFO, NULL,
                                           (VkSamplerYcbcrConversion)(uintptr_t)conversion};
        return VKW_OK;
    }
    const struct vkw_struct *type;
    VKW_TRY(vkw_pnext_entry_find(stype, &type, parser->err));
    if (!type)
        return VKW_OK;
    VKW_TRY(allocate(parser, 1, type->size, link));
    ((VkBaseOutStructure *)*link)->sType = (VkStructureType)stype;
    return parse_fields(parser, type, value, *link);
}

static enum vkw_code parse_chain(struct parser *parser, json_object *chain,
                                 VkBaseOutStructure *last)
{
    if (!json_object_is_type(chain, json_type_array))
        return is_not(parser, "pNext", "an array");
    for (size_t i = 0; i < json_object_array_length(chain); i++) {
        json_object *value = json_object_array_get_idx(chain, i);
        uint64_t stype = foz_number(value, "sType");
        if (!stype || stype > INT32_MAX)
            return is_not(parser, "an item of pNext", "a struct with an sType");
        void *link = NULL;
        VKW_TRY(parse_link(parser, (uint32_t)stype, value, &link));
        if (link) {
            last->pNext = link;
            last = link;
        }
    }
    return VKW_OK;
}

static enum vkw_code chain_border_slot(struct parser *parser, uint64_t slot,
                                       VkBaseOutStructure *base)
{
    if (slot > UINT32_MAX)
        return is_not(parser, FOZ_BORDER_SLOT, "in range");
    void *link;
    VKW_TRY(allocate(parser, 1, sizeof(vkw_border_slot), &link));
    *(vkw_border_slot *)link =
        (vkw_border_slot){VKW_STYPE_BORDER_SLOT, base->pNext, (uint32_t)slot};
    base->pNext = link;
    return VKW_OK;
}

static enum vkw_code parse_struct(struct parser *parser, const struct vkw_struct *type,
                                  json_object *value, void *object)
{
    if (!json_object_is_type(value, json_type_object))
        return is_not(parser, type->name, "an object");
    if (type->chained) {
        ((VkBaseOutStructure *)object)->sType = (VkStructureType)type->stype;
        json_object *chain = json_object_object_get(value, "pNext");
        if (chain)
            VKW_TRY(parse_chain(parser, chain, object));
        if (json_object_object_get(value, FOZ_BORDER_SLOT))
            VKW_TRY(chain_border_slot(parser, foz_number(value, FOZ_BORDER_SLOT), object));
    }
    return parse_fields(parser, type, value, object);
}

static enum vkw_code parse_child(struct parser *parser, enum foz_style style,
                                 const struct vkw_struct *type, json_object *value, void *object)
{
    if (style == FOZ_STYLE_BARE && json_object_is_type(value, json_type_array))
        return parse_field(parser, type, &type->fields[type->field_count - 1], value, object);
    if (style != FOZ_STYLE_TUPLE || !json_object_is_type(value, json_type_array))
        return parse_struct(parser, type, value, object);
    for (unsigned i = 0; i < type->field_count; i++)
        VKW_TRY(parse_field(parser, type, &type->fields[i], json_object_array_get_idx(value, i),
                            object));
    return VKW_OK;
}

static enum vkw_code parse_integer(struct parser *parser, const struct vkw_field *field,
                                   json_object *value, void *element)
{
    if (!json_object_is_type(value, json_type_int) &&
        !json_object_is_type(value, json_type_boolean))
        return is_not(parser, field->name, "a whole number");
    /* Enums and masks are written signed or not, as the recorder's compiler saw them. */
    int64_t number = json_object_get_int64(value);
    uint64_t bits = number < 0 ? (uint32_t)number : json_object_get_uint64(value);
    if ((number < 0 && (number < INT32_MIN || vkw_field_size(field) != sizeof(int32_t))) ||
        !vkw_field_store(field, element, bits))
        return is_not(parser, field->name, "in range");
    return VKW_OK;
}

static enum vkw_code parse_element(struct parser *parser, const struct vkw_struct *type,
                                   const struct vkw_field *field, json_object *value, void *element)
{
    uint64_t hash;
    switch (field->type) {
    case VKW_TYPE_STRUCT:
        return parse_child(parser, foz_field_style(type, field), field->child, value, element);
    case VKW_TYPE_HANDLE:
        /* A file must not get to choose a conversion's handle, which is an address. */
        if (field->family == VKW_KIND_CONVERSION || !foz_hash_get(value, &hash))
            return is_not(parser, field->name, "a record's hash");
        vkw_field_store(field, element, hash);
        return VKW_OK;
    case VKW_TYPE_STRING:
        if (!json_object_is_type(value, json_type_string))
            return is_not(parser, field->name, "a string");
        VKW_TRY(allocate(parser, json_object_get_string_len(value) + 1, 1, element));
        memcpy(*(char **)element, json_object_get_string(value), json_object_get_string_len(value));
        return VKW_OK;
    case VKW_TYPE_FLOAT: {
        if (!json_object_is_type(value, json_type_double) &&
            !json_object_is_type(value, json_type_int))
            return is_not(parser, field->name, "a number");
        /* Some JSON writers round FLT_MAX up in its last digits. */
        double wide = json_object_get_double(value);
        double most = wide > 0x1.ffffffp127 || wide < -0x1.ffffffp127 ? INFINITY : FLT_MAX;
        *(float *)element = (float)(wide > FLT_MAX ? most : wide < -FLT_MAX ? -most : wide);
        return VKW_OK;
    }
    default:
        return parse_integer(parser, field, value, element);
    }
}

/* The first array that has a count's elements sets it, unless it was given. Later ones must agree.
 */
static enum vkw_code settle_count(struct parser *parser, const struct vkw_struct *type,
                                  const struct vkw_field *field, size_t length, void *object)
{
    uint64_t count = vkw_field_count(type, field, object);
    if (VKW_MAX(count, length) > VKW_ARRAY_MAX)
        return vkw_fail(parser->err, VKW_LIMIT, "%s is past the limit of %u elements", field->name,
                        VKW_ARRAY_MAX);
    if (length < count)
        return is_not(parser, field->name, "as long as it should be");
    const struct vkw_field *counter = &type->fields[field->count_field];
    if (!count && field->shape == VKW_SHAPE_ARRAY)
        vkw_field_store(counter, (uint8_t *)object + counter->offset, length);
    return VKW_OK;
}

static enum vkw_code parse_field(struct parser *parser, const struct vkw_struct *type,
                                 const struct vkw_field *field, json_object *value, void *object)
{
    void *elements = (uint8_t *)object + field->offset;
    if (field->type == VKW_TYPE_U8 && field->shape == VKW_SHAPE_ARRAY) {
        struct vkw_bytes data;
        if (!foz_base64_get(value, parser->arena, &data))
            return is_not(parser, field->name, "base64 of a fit size");
        *(const void **)elements = data.data;
        return settle_count(parser, type, field, data.size, object);
    }
    bool single = field->shape == VKW_SHAPE_POINTER ||
                  (field->shape == VKW_SHAPE_INLINE && field->length == 1);
    if (!single) {
        if (!json_object_is_type(value, json_type_array))
            return is_not(parser, field->name, "an array");
        if (field->shape != VKW_SHAPE_INLINE && !json_object_array_length(value))
            return VKW_OK;
        VKW_TRY(settle_count(parser, type, field, json_object_array_length(value), object));
    }
    size_t count = (size_t)vkw_field_count(type, field, object);
    size_t size = vkw_field_size(field);
    if (field->shape != VKW_SHAPE_INLINE) {
        VKW_TRY(allocate(parser, count, size, elements));
        elements = *(void **)elements;
    }
    for (size_t i = 0; i < count; i++)
        VKW_TRY(parse_element(parser, type, field,
                              single ? value : json_object_array_get_idx(value, i),
                              (uint8_t *)elements + i * size));
    return VKW_OK;
}

static enum vkw_code parse_fields(struct parser *parser, const struct vkw_struct *type,
                                  json_object *value, void *object)
{
    for (unsigned i = 0; i < type->field_count; i++) {
        struct vkw_field field = type->fields[i];
        if (field.type == VKW_TYPE_DROPPED)
            continue;
        json_object *member = NULL;
        if (foz_field_style(type, &field) == FOZ_STYLE_FLAT)
            member = value;
        else if (field.type == VKW_TYPE_FLOAT &&
                 (member = json_object_object_get(value, foz_bits_key(&field).text)))
            field.type = VKW_TYPE_U32;
        else
            member = json_object_object_get(value, foz_field_key(&field).text);
        if (member)
            VKW_TRY(parse_field(parser, type, &field, member, object));
    }
    return VKW_OK;
}

enum vkw_code foz_parse_info(enum vkw_kind kind, json_object *value, struct vkw_arena *arena,
                             void **info, struct vkw_error *err)
{
    struct parser parser = {arena, err};
    VKW_TRY(allocate(&parser, 1, vkw_roots[kind]->size, info));
    return parse_struct(&parser, vkw_roots[kind], value, *info);
}
