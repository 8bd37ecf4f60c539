#include "lib/recipe/schema.h"

#include <stdlib.h>

static int compare_link(const void *key, const void *link)
{
    uint32_t a = *(const uint32_t *)key;
    uint32_t b = ((const struct vkw_pnext_entry *)link)->stype;
    return (a > b) - (a < b);
}

enum vkw_code vkw_pnext_entry_find(uint32_t stype, const struct vkw_struct **type,
                                   struct vkw_error *err)
{
    *type = NULL;
    if (stype == VKW_STYPE_FLAGS2) /* old headers lack it */
        return VKW_OK;
    const struct vkw_pnext_entry *link =
        bsearch(&stype, vkw_pnext_entries, vkw_pnext_entry_count, sizeof *link, compare_link);
    if (!link)
        return vkw_fail(err, VKW_UNSUPPORTED, "unknown pNext struct with sType %u", stype);
    if (!link->type && !link->passed_over)
        return vkw_fail(err, VKW_UNSUPPORTED, "%s (sType %u) cannot be cached: %s", link->name,
                        stype, link->reason);
    *type = link->type;
    return VKW_OK;
}

size_t vkw_field_size(const struct vkw_field *field)
{
    switch (field->type) {
    case VKW_TYPE_U8:
        return 1;
    case VKW_TYPE_U16:
        return 2;
    case VKW_TYPE_U64:
    case VKW_TYPE_HANDLE:
        return 8;
    case VKW_TYPE_SIZE:
    case VKW_TYPE_STRING:
        return sizeof(size_t);
    case VKW_TYPE_STRUCT:
        return field->child->size;
    default:
        return 4;
    }
}

uint64_t vkw_field_load(const struct vkw_field *field, const void *element)
{
    size_t size = vkw_field_size(field);
    if (size == 4)
        return vkw_load32(element);
    uint64_t value = 0;
    memcpy(&value, element, VKW_MIN(size, sizeof value));
    return value;
}

bool vkw_field_store(const struct vkw_field *field, void *element, uint64_t value)
{
    size_t size = VKW_MIN(vkw_field_size(field), sizeof value);
    memcpy(element, &value, size);
    return size == sizeof value || value >> (8 * size) == 0;
}

uint64_t vkw_field_count(const struct vkw_struct *type, const struct vkw_field *field,
                         const void *object)
{
    if (field->in_union)
        return vkw_load32((const uint8_t *)object + type->fields[field->selector_field].offset) ==
               field->selection;
    if (field->shape == VKW_SHAPE_INLINE)
        return field->length;
    if (field->shape == VKW_SHAPE_POINTER)
        return 1;
    const struct vkw_field *counter = &type->fields[field->count_field];
    uint64_t count = vkw_field_load(counter, (const uint8_t *)object + counter->offset);
    return field->shape == VKW_SHAPE_BITS ? (count + 31) / 32 : count;
}

enum vkw_code vkw_field_check_selector(const struct vkw_struct *type, const struct vkw_field *field,
                                       const void *object, struct vkw_error *err)
{
    if (!field->is_selector)
        return VKW_OK;
    for (const struct vkw_field *other = field; other < type->fields + type->field_count; other++)
        if (other->in_union && &type->fields[other->selector_field] == field &&
            vkw_field_count(type, other, object))
            return VKW_OK;
    return vkw_fail(err, VKW_UNSUPPORTED, "unknown %s::%s %u", type->name, field->name,
                    vkw_load32((const uint8_t *)object + field->offset));
}

const uint8_t *vkw_field_elements(const struct vkw_field *field, const void *object)
{
    const uint8_t *at = (const uint8_t *)object + field->offset;
    if (field->shape != VKW_SHAPE_INLINE)
        memcpy(&at, at, sizeof(void *));
    return at;
}
