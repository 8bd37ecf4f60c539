#include "lib/recipe/difference.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "lib/recipe/codec.h"
#include "lib/recipe/profile.h"

#define STEPS_MAX 32768
#define PATH_MAX_SIZE 512

struct listed_field {
    const char *path;
    const char *value;
};

struct field_reader {
    struct vkw_field_list *list;
    vkw_object_loader *load;
    void *context;
    const struct vkw_object *object; /* that handles are indexes into */
    char path[PATH_MAX_SIZE];
    size_t length;
    unsigned steps;
    unsigned depth;
    struct vkw_error *err;
};

static enum vkw_code read_object(struct field_reader *reader, const struct vkw_ref *ref);
static enum vkw_code read_struct(struct field_reader *reader, const struct vkw_struct *type,
                                 const void *object);

/* Makes the path its first `length` bytes and then this. */
VKW_PRINTF(3, 4)
static void set_path(struct field_reader *reader, size_t length, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(reader->path + length, sizeof reader->path - length, format, arguments);
    va_end(arguments);
    reader->length = strlen(reader->path);
}

VKW_PRINTF(2, 3) static void add(struct field_reader *reader, const char *format, ...)
{
    char value[256];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(value, sizeof value, format, arguments);
    va_end(arguments);
    struct vkw_arena *arena = &reader->list->arena;
    struct listed_field field = {
        vkw_arena_string(arena, vkw_bytes_of(reader->path + (reader->path[0] == '.'))),
        vkw_arena_string(arena, vkw_bytes_of(value))};
    vkw_buffer_append(&reader->list->fields, &field, sizeof field);
}

static void add_number(struct field_reader *reader, const struct vkw_field *field, uint64_t number)
{
    const struct vkw_enum *values = field->values;
    if (field->type == VKW_TYPE_PIPELINE_FLAGS || (values && values->is_mask)) {
        add(reader, "0x%" PRIx64, number);
        return;
    }
    const struct vkw_value *named = values ? values->values : NULL;
    while (named && named->name && named->value != number)
        named++;
    if (named && named->name)
        add(reader, "%s", named->name);
    else if (values)
        add(reader, "%s %" PRIu64, values->name, number);
    else
        add(reader, "%" PRIu64, number);
}

static enum vkw_code read_element(struct field_reader *reader, const struct vkw_field *field,
                                  const void *element)
{
    switch (field->type) {
    case VKW_TYPE_STRUCT:
        return read_struct(reader, field->child, element);
    case VKW_TYPE_HANDLE: {
        uint64_t handle = vkw_field_load(field, element);
        return handle ? read_object(reader, &reader->object->refs[handle - 1]) : VKW_OK;
    }
    case VKW_TYPE_STRING:
        add(reader, "%s", *(const char *const *)element);
        return VKW_OK;
    case VKW_TYPE_FLOAT:
        add(reader, "%.9g", (double)*(const float *)element);
        return VKW_OK;
    case VKW_TYPE_I32:
        add(reader, "%" PRId32, *(const int32_t *)element);
        return VKW_OK;
    default:
        add_number(reader, field, vkw_field_load(field, element));
        return VKW_OK;
    }
}

static enum vkw_code read_field(struct field_reader *reader, const struct vkw_struct *type,
                                const struct vkw_field *field, const void *object)
{
    const uint8_t *elements = vkw_field_elements(field, object);
    size_t count = elements ? (size_t)vkw_field_count(type, field, object) : 0;
    size_t length = reader->length;
    bool single = field->shape == VKW_SHAPE_POINTER ||
                  (field->shape == VKW_SHAPE_INLINE && field->length == 1);
    /* Specialization data reads best as the 32-bit constants that it nearly always holds. */
    bool words = field->type == VKW_TYPE_U8 && field->shape == VKW_SHAPE_ARRAY && count % 4 == 0;
    for (size_t i = 0; i < count && reader->steps++ < STEPS_MAX; i += words ? 4 : 1) {
        if (words) {
            set_path(reader, length, "[%zu..%zu]", i, i + 3);
            add(reader, "%" PRIu32, vkw_load32(elements + i));
            continue;
        }
        if (!single)
            set_path(reader, length, "[%zu]", i);
        VKW_TRY(read_element(reader, field, elements + i * vkw_field_size(field)));
    }
    return VKW_OK;
}

static enum vkw_code read_fields(struct field_reader *reader, const struct vkw_struct *type,
                                 const void *object)
{
    size_t length = reader->length;
    for (const struct vkw_field *field = type->fields; field < type->fields + type->field_count;
         field++) {
        set_path(reader, length, ".%s", field->name);
        if (field->type != VKW_TYPE_DROPPED)
            VKW_TRY(read_field(reader, type, field, object));
    }
    return VKW_OK;
}

static enum vkw_code read_struct(struct field_reader *reader, const struct vkw_struct *type,
                                 const void *object)
{
    size_t length = reader->length;
    VKW_TRY(read_fields(reader, type, object));
    const void *next = type->chained ? ((const VkBaseInStructure *)object)->pNext : NULL;
    VKW_CHAIN_EACH (link, next) {
        const struct vkw_struct *linked;
        if (link->sType == VKW_STYPE_FLAGS2) {
            set_path(reader, length, ".flags2");
            add(reader, "0x%" PRIx64, (uint64_t)((const struct vkw_flags2 *)link)->flags);
        } else if (vkw_pnext_entry_find(link->sType, &linked, NULL) == VKW_OK && linked) {
            set_path(reader, length, ".%s", linked->name);
            VKW_TRY(read_fields(reader, linked, link));
        }
    }
    return VKW_OK;
}

static void add_features(struct field_reader *reader, const struct vkw_feature_set *set)
{
    const struct vkw_feature_struct *type = vkw_feature_struct_find(set->stype);
    if (!type || set->enabled == VKW_FEATURES_UNREAD) {
        set_path(reader, 0, "features of sType %" PRIu32, set->stype);
        add(reader, "0x%" PRIx64, set->enabled);
        return;
    }
    for (unsigned i = 0; i < type->count; i++) {
        set_path(reader, 0, "%s", type->names[i]);
        if (set->enabled >> i & 1)
            add(reader, "enabled");
    }
}

static void add_profile(struct field_reader *reader, const struct vkw_profile *profile)
{
    const char *const texts[][2] = {{"pApplicationName", profile->application},
                                    {"pEngineName", profile->engine},
                                    {"executable", profile->executable},
                                    {"driver options", profile->options}};
    const struct {
        const char *name;
        uint32_t value;
    } versions[] = {{"applicationVersion", profile->application_version},
                    {"engineVersion", profile->engine_version},
                    {"apiVersion", profile->api_version}};
    for (size_t i = 0; i < VKW_COUNT(texts); i++) {
        set_path(reader, 0, "%s", texts[i][0]);
        if (*texts[i][1])
            add(reader, "%s", texts[i][1]);
    }
    for (size_t i = 0; i < VKW_COUNT(versions); i++) {
        set_path(reader, 0, "%s", versions[i].name);
        add(reader, "0x%" PRIx32, versions[i].value);
    }
    for (size_t i = 0; i < profile->extension_count; i++) {
        set_path(reader, 0, "%s", profile->extensions[i]);
        add(reader, "enabled");
    }
    for (size_t i = 0; i < profile->feature_count; i++)
        add_features(reader, &profile->features[i]);
}

static enum vkw_code read_object(struct field_reader *reader, const struct vkw_ref *ref)
{
    if (ref->kind == VKW_KIND_MODULE || reader->depth == VKW_DEPTH_MAX) {
        add(reader, "%.16s", vkw_hash_hex(&ref->name).text);
        return VKW_OK;
    }
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_DECODE_LIMIT};
    struct vkw_object object;
    VKW_TRY(reader->load(reader->context, ref, &bytes, reader->err));
    VKW_TRY(vkw_object_parse(VKW_VIEW(bytes), &object, reader->err));
    if (object.kind == VKW_KIND_PROFILE) {
        struct vkw_profile profile;
        VKW_TRY(vkw_profile_decode(VKW_VIEW(bytes), &arena, &profile, reader->err));
        add_profile(reader, &profile);
        return VKW_OK;
    }
    void *info;
    VKW_TRY(vkw_decode(&object, NULL, &arena, &info, reader->err));
    const struct vkw_object *outer = reader->object;
    reader->object = &object;
    reader->depth++;
    enum vkw_code code = read_struct(reader, vkw_roots[object.kind], info);
    reader->depth--;
    reader->object = outer;
    return code;
}

static int by_path(const void *a, const void *b)
{
    return strverscmp(((const struct listed_field *)a)->path,
                      ((const struct listed_field *)b)->path);
}

enum vkw_code vkw_field_list_read(struct vkw_field_list *list, const struct vkw_ref *root,
                                  vkw_object_loader *load, void *context, struct vkw_error *err)
{
    VKW_TRY(read_object(&(struct field_reader){list, load, context, .err = err}, root));
    if (list->arena.failed || list->fields.failed)
        return vkw_fail_memory(err);
    if (list->fields.size)
        qsort(list->fields.data, VKW_LENGTH(list->fields, struct listed_field),
              sizeof(struct listed_field), by_path);
    return VKW_OK;
}

void vkw_field_list_finish(struct vkw_field_list *list)
{
    vkw_buffer_finish(&list->fields);
    vkw_arena_finish(&list->arena);
}

/* NULL past the end. */
static const struct listed_field *field_at(const struct vkw_field_list *list, size_t at)
{
    return at < VKW_LENGTH(list->fields, struct listed_field)
               ? (const struct listed_field *)list->fields.data + at
               : NULL;
}

size_t vkw_field_list_compare(const struct vkw_field_list *left, const struct vkw_field_list *right,
                              struct vkw_difference *differences, size_t most)
{
    size_t count = 0;
    for (int in_both = 1; in_both >= 0; in_both--) {
        for (size_t i = 0, j = 0; field_at(left, i) || field_at(right, j);) {
            const struct listed_field *a = field_at(left, i), *b = field_at(right, j);
            int order = !a ? 1 : !b ? -1 : by_path(a, b);
            i += order <= 0;
            j += order >= 0;
            if (in_both ? order || strcmp(a->value, b->value) == 0 : !order)
                continue;
            if (count < most)
                differences[count] = (struct vkw_difference){order <= 0 ? a->path : b->path,
                                                             order <= 0 ? a->value : NULL,
                                                             order >= 0 ? b->value : NULL};
            count++;
        }
    }
    return count;
}
