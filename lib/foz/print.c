/* Create infos to JSON. Fossilize's parser trusts members to be there and passes over those that it
 * does not know, so every count and every empty array is written. */
#include <math.h>

#include "lib/foz/format.h"

/* Past a float's range, so that a parser without a word for infinity gets one all the same. */
#define BEYOND_FLOAT 1e39

static json_object *print_field(const struct vkw_struct *type, const struct vkw_field *field,
                                const void *object);
static void print_fields(const struct vkw_struct *type, const void *object, json_object *out);

static json_object *print_link(const VkBaseInStructure *link)
{
    json_object *out;
    uint32_t stype = link->sType;
    if (stype == VK_STRUCTURE_TYPE_SAMPLER_YCBCR_CONVERSION_INFO) {
        uint64_t handle = VKW_HANDLE_BITS(((const VkSamplerYcbcrConversionInfo *)link)->conversion);
        out = handle ? foz_print_info(VKW_KIND_CONVERSION, (const void *)(uintptr_t)handle)
                     : json_object_new_object();
        stype = handle ? VK_STRUCTURE_TYPE_SAMPLER_YCBCR_CONVERSION_CREATE_INFO : stype;
    } else {
        out = json_object_new_object();
        const struct vkw_struct *type;
        if (stype == VKW_STYPE_FLAGS2)
            vkw_json_number(out, "flags", ((const struct vkw_flags2 *)link)->flags);
        else if (vkw_pnext_entry_find(stype, &type, NULL) == VKW_OK && type)
            print_fields(type, link, out);
    }
    vkw_json_number(out, "sType", stype);
    return out;
}

static json_object *print_struct(const struct vkw_struct *type, const void *object)
{
    json_object *out = json_object_new_object();
    print_fields(type, object, out);
    const void *next = type->chained ? ((const VkBaseInStructure *)object)->pNext : NULL;
    json_object *chain = NULL;
    VKW_CHAIN_EACH (link, next) {
        if (link->sType == VKW_STYPE_BORDER_SLOT) {
            vkw_json_number(out, FOZ_BORDER_SLOT, ((const vkw_border_slot *)link)->slot);
            continue;
        }
        chain = chain ? chain : vkw_json_array(out, "pNext");
        json_object_array_add(chain, print_link(link));
    }
    return out;
}

static json_object *print_child(enum foz_style style, const struct vkw_struct *type,
                                const void *object)
{
    if (style == FOZ_STYLE_BARE)
        return print_field(type, &type->fields[type->field_count - 1], object);
    if (style != FOZ_STYLE_TUPLE)
        return print_struct(type, object);
    json_object *out = json_object_new_array();
    for (unsigned i = 0; i < type->field_count; i++)
        json_object_array_add(out, print_field(type, &type->fields[i], object));
    return out;
}

static json_object *print_element(const struct vkw_struct *type, const struct vkw_field *field,
                                  const void *element)
{
    switch (field->type) {
    case VKW_TYPE_STRUCT:
        return print_child(foz_field_style(type, field), field->child, element);
    case VKW_TYPE_HANDLE:
        return json_object_new_string(foz_hash_text(vkw_load64(element)).text);
    case VKW_TYPE_STRING:
        return json_object_new_string(*(const char *const *)element);
    case VKW_TYPE_FLOAT: {
        double value = *(const float *)element;
        if (isinf(value))
            value = value < 0 ? -BEYOND_FLOAT : BEYOND_FLOAT;
        return json_object_new_double(isnan(value) ? 0 : value);
    }
    case VKW_TYPE_I32:
        return json_object_new_int(*(const int32_t *)element);
    default:
        return json_object_new_uint64(vkw_field_load(field, element));
    }
}

/* NULL if the member is to be left out. */
static json_object *print_field(const struct vkw_struct *type, const struct vkw_field *field,
                                const void *object)
{
    const uint8_t *elements = vkw_field_elements(field, object);
    size_t count = (size_t)vkw_field_count(type, field, object);
    if ((field->in_union && !count) || (!elements && (count || field->shape != VKW_SHAPE_ARRAY)))
        return NULL;
    if (field->type == VKW_TYPE_U8 && field->shape == VKW_SHAPE_ARRAY)
        return foz_base64(VKW_BYTES(elements, count));
    if (elements && (field->shape == VKW_SHAPE_POINTER ||
                     (field->shape == VKW_SHAPE_INLINE && field->length == 1)))
        return print_element(type, field, elements);
    json_object *out = json_object_new_array();
    for (size_t i = 0; i < count; i++)
        json_object_array_add(out,
                              print_element(type, field, elements + i * vkw_field_size(field)));
    return out;
}

static bool holds_nan(const struct vkw_struct *type, const struct vkw_field *field,
                      const void *object)
{
    const float *values = (const void *)vkw_field_elements(field, object);
    for (uint64_t i = 0; values && i < vkw_field_count(type, field, object); i++)
        if (isnan(values[i]))
            return true;
    return false;
}

static void print_fields(const struct vkw_struct *type, const void *object, json_object *out)
{
    for (unsigned i = 0; i < type->field_count; i++) {
        struct vkw_field field = type->fields[i];
        if (field.type == VKW_TYPE_DROPPED)
            continue;
        if (foz_field_style(type, &field) == FOZ_STYLE_FLAT) {
            print_fields(field.child, vkw_field_elements(&field, object), out);
            continue;
        }
        json_object *member = print_field(type, &field, object);
        if (!member)
            continue;
        json_object_object_add(out, foz_field_key(&field).text, member);
        if (field.type == VKW_TYPE_STRUCT && field.shape == VKW_SHAPE_INLINE &&
            field.child->chained)
            vkw_json_number(member, "sType", field.child->stype);
        if (field.type == VKW_TYPE_FLOAT && holds_nan(type, &field, object)) {
            field.type = VKW_TYPE_U32;
            json_object_object_add(out, foz_bits_key(&field).text,
                                   print_field(type, &field, object));
        }
    }
}

json_object *foz_print_info(enum vkw_kind kind, const void *info)
{
    json_object *out = print_struct(vkw_roots[kind], info);
    if (vkw_kind_is_pipeline(kind)) {
        vkw_json_text(out, "basePipelineHandle", foz_hash_text(0).text);
        json_object_object_add(out, "basePipelineIndex", json_object_new_int(-1));
    }
    return out;
}
