/* A module's words follow its JSON as varints. The oldest archives have them in base64 instead. */
#include "lib/foz/format.h"
#include "lib/recipe/spirv.h"

/* Not vkw_reader_varint, which insists on the shortest spelling. */
static bool read_words(struct vkw_bytes from, uint32_t *words, size_t count)
{
    size_t at = 0;
    for (size_t i = 0; i < count; i++) {
        uint32_t word = 0;
        for (unsigned shift = 0;; shift += 7) {
            if (at == from.size || shift > 28)
                return false;
            uint8_t byte = from.data[at++];
            word |= (byte & 0x7fU) << shift;
            if (byte < 0x80)
                break;
        }
        words[i] = word;
    }
    return at == from.size;
}

enum vkw_code foz_parse_module(json_object *value, struct vkw_bytes tail, struct vkw_buffer *spirv,
                               struct vkw_error *err)
{
    uint64_t size = foz_number(value, "codeSize");
    if (size > VKW_MODULE_MAX)
        return vkw_fail(err, VKW_LIMIT, "it is past the limit of %zu bytes", VKW_MODULE_MAX);
    if (!size || size % sizeof(uint32_t))
        return vkw_fail(err, VKW_INVALID, "its codeSize is not a number of words");
    vkw_buffer_clear(spirv);
    uint32_t *words = vkw_buffer_extend(spirv, (size_t)size);
    if (!words)
        return vkw_fail_memory(err);

    if (json_object_object_get(value, "varintSize")) {
        uint64_t offset = foz_number(value, "varintOffset");
        uint64_t length = foz_number(value, "varintSize");
        if (!length || offset > tail.size || length > tail.size - offset ||
            !read_words(VKW_BYTES(tail.data + offset, length), words, spirv->size / sizeof *words))
            return vkw_fail(err, VKW_INVALID, "its varints do not make codeSize bytes");
    } else {
        VKW_AUTO(vkw_arena) arena = {0};
        struct vkw_bytes code;
        if (!foz_base64_get(json_object_object_get(value, "code"), &arena, &code) ||
            code.size < size)
            return vkw_fail(err, VKW_INVALID, "its code is not codeSize bytes of base64");
        memcpy(words, code.data, spirv->size);
    }
    return vkw_spirv_scan(VKW_VIEW(*spirv), NULL, err);
}

json_object *foz_print_module(struct vkw_bytes spirv, struct vkw_buffer *tail)
{
    for (size_t at = 0; at + sizeof(uint32_t) <= spirv.size; at += sizeof(uint32_t))
        vkw_buffer_varint(tail, vkw_load32(spirv.data + at));
    json_object *out = json_object_new_object();
    vkw_json_number(out, "varintOffset", 0);
    vkw_json_number(out, "varintSize", tail->size);
    vkw_json_number(out, "codeSize", spirv.size);
    vkw_json_number(out, "flags", 0);
    return out;
}
