#include "lib/recipe/spirv.h"

#include "lib/recipe/object.h"

#define OP_EXTENSION 10
#define OP_CAPABILITY 17

enum vkw_code vkw_spirv_scan(struct vkw_bytes module, const struct vkw_spirv_needs *needs,
                             struct vkw_error *err)
{
    struct vkw_object object;
    if (module.size < 4 || vkw_load32(module.data) != VKW_SPIRV_MAGIC)
        return vkw_fail(err, VKW_INVALID, "not SPIR-V: it does not start with the magic number");
    VKW_TRY(vkw_object_parse(module, &object, err));
    if (needs)
        VKW_TRY(needs->version(needs->context, module.data[6], module.data[5], err));

    for (size_t at = VKW_SPIRV_HEADER_SIZE, size; at < module.size; at += size) {
        uint32_t first = vkw_load32(module.data + at);
        size = 4 * (size_t)(first >> 16);
        if (size == 0 || size > module.size - at)
            return vkw_fail(err, VKW_INVALID, "SPIR-V is cut off or malformed at word %zu", at / 4);
        const uint8_t *operands = module.data + at + 4;
        uint32_t opcode = first & 0xffff;
        if ((opcode == OP_CAPABILITY && size != 8) ||
            (opcode == OP_EXTENSION && !memchr(operands, 0, size - 4)))
            return vkw_fail(err, VKW_INVALID, "SPIR-V has a malformed operand at word %zu", at / 4);
        if (needs && opcode == OP_CAPABILITY)
            VKW_TRY(needs->capability(needs->context, vkw_load32(operands), err));
        if (needs && opcode == OP_EXTENSION)
            VKW_TRY(needs->extension(needs->context, (const char *)operands, err));
    }
    return VKW_OK;
}
