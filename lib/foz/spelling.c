#include "lib/foz/format.h"

#include <ctype.h>
#include <inttypes.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>

#include "lib/util/text.h"

_Static_assert(sizeof(struct foz_header) == 56, "headers are stored as they are");

const struct foz_kind foz_kinds[VKW_KIND_END] = {
    [VKW_KIND_MODULE] = {FOZ_MODULE, "shaderModules"},
    [VKW_KIND_PROFILE] = {FOZ_APPLICATION},
    [VKW_KIND_SAMPLER] = {FOZ_SAMPLER, "samplers"},
    [VKW_KIND_SET_LAYOUT] = {FOZ_SET_LAYOUT, "setLayouts"},
    [VKW_KIND_PIPELINE_LAYOUT] = {FOZ_PIPELINE_LAYOUT, "pipelineLayouts"},
    [VKW_KIND_RENDER_PASS] = {FOZ_RENDER_PASS, "renderPasses"},
    [VKW_KIND_RENDER_PASS2] = {FOZ_RENDER_PASS, "renderPasses2"},
    [VKW_KIND_GRAPHICS] = {FOZ_GRAPHICS, "graphicsPipelines"},
    [VKW_KIND_COMPUTE] = {FOZ_COMPUTE, "computePipelines"},
    [VKW_KIND_RAY_TRACING] = {FOZ_RAY_TRACING, "raytracingPipelines"},
};

/* Every other member has Vulkan's name, without a pointer's "p". */
static const char *const renamed[][2] = {
    {"pDynamicStates", "dynamicState"},
    {"pVertexAttributeDescriptions", "attributes"},
    {"pVertexBindingDescriptions", "bindings"},
};

struct foz_key foz_field_key(const struct vkw_field *field)
{
    const char *name = field->name;
    if (name[0] == 'p' && isupper((unsigned char)name[1])) {
        name++;
        for (size_t i = 0; i < VKW_COUNT(renamed); i++)
            if (strcmp(field->name, renamed[i][0]) == 0)
                name = renamed[i][1];
    }
    struct foz_key key;
    vkw_text_copy(key.text, sizeof key.text, name);
    key.text[0] = (char)tolower((unsigned char)key.text[0]);
    return key;
}

struct foz_key foz_bits_key(const struct vkw_field *field)
{
    struct foz_key key = foz_field_key(field);
    size_t length = strlen(key.text);
    vkw_text_copy(key.text + length, sizeof key.text - length, "Bits");
    return key;
}

enum foz_style foz_field_style(const struct vkw_struct *type, const struct vkw_field *field)
{
    if (field->type != VKW_TYPE_STRUCT)
        return FOZ_STYLE_USUAL;
    if (strcmp(type->name, "VkRect2D") == 0)
        return FOZ_STYLE_FLAT;
    if (type == vkw_roots[VKW_KIND_CONVERSION])
        return FOZ_STYLE_TUPLE;
    if (strcmp(field->name, "pMutableDescriptorTypeLists") == 0)
        return FOZ_STYLE_BARE;
    return FOZ_STYLE_USUAL;
}

struct foz_key foz_hash_text(uint64_t hash)
{
    struct foz_key key;
    snprintf(key.text, sizeof key.text, "%016" PRIx64, hash);
    return key;
}

bool foz_hash_parse(const char *text, size_t length, uint64_t *hash)
{
    *hash = 0;
    for (size_t i = 0; i < length; i++) {
        unsigned char digit = text[i];
        if (!isxdigit(digit))
            return false;
        *hash = *hash << 4 | (isdigit(digit) ? digit - '0' : tolower(digit) - 'a' + 10);
    }
    return length && length <= 16;
}

bool foz_hash_get(json_object *value, uint64_t *hash)
{
    return json_object_is_type(value, json_type_string) &&
           foz_hash_parse(json_object_get_string(value), json_object_get_string_len(value), hash);
}

uint64_t foz_number(json_object *object, const char *key)
{
    json_object *value = json_object_object_get(object, key);
    return json_object_is_type(value, json_type_int) ? json_object_get_uint64(value) : 0;
}

json_object *foz_base64(struct vkw_bytes bytes)
{
    unsigned char *text = malloc(bytes.size / 3 * 4 + 5);
    if (!text)
        return NULL;
    int length = EVP_EncodeBlock(text, bytes.data, (int)bytes.size);
    json_object *value = json_object_new_string_len((char *)text, length);
    free(text);
    return value;
}

bool foz_base64_get(json_object *value, struct vkw_arena *arena, struct vkw_bytes *bytes)
{
    if (!json_object_is_type(value, json_type_string))
        return false;
    const char *text = json_object_get_string(value);
    int length = json_object_get_string_len(value);
    uint8_t *data = vkw_arena_take(arena, length / 4 * 3 + 3);
    int size = data ? EVP_DecodeBlock(data, (const unsigned char *)text, length) : -1;
    /* OpenSSL counts the padding as zeros. */
    for (int i = 1; i <= 2 && size > 0 && text[length - i] == '='; i++)
        size--;
    *bytes = VKW_BYTES(data, VKW_MAX(size, 0));
    return size >= 0;
}
