#include "client/core/create_info.h"

#include <vulkan/vk_layer.h>

#include "lib/recipe/features.h"

enum vkw_kind info_kind(const void *info)
{
    uint32_t stype = vkw_load32(info);
    if (stype == VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO)
        return VKW_KIND_MODULE;
    for (int kind = 0; kind < VKW_KIND_END; kind++)
        if (vkw_roots[kind] && vkw_roots[kind]->stype == stype)
            return kind;
    return 0;
}

size_t info_size(enum vkw_kind kind)
{
    return vkw_roots[kind]->size;
}

void info_copy(union pipeline_info *copy, enum vkw_kind kind, const void *info)
{
    memcpy(copy, info, info_size(kind));
}

struct info_base info_base(union pipeline_info *info, enum vkw_kind kind)
{
#define BASE(member)                                                                               \
    ((struct info_base){&info->member.basePipelineHandle, &info->member.basePipelineIndex})
    if (kind == VKW_KIND_GRAPHICS)
        return BASE(graphics);
    return kind == VKW_KIND_COMPUTE ? BASE(compute) : BASE(ray_tracing);
}

bool info_derives_by_index(union pipeline_info *info, enum vkw_kind kind)
{
    return (vkw_pipeline_flags(info) & VK_PIPELINE_CREATE_DERIVATIVE_BIT) &&
           *info_base(info, kind).index >= 0;
}

/* Those that neither recipes nor profiles describe. */
static const struct {
    VkStructureType stype;
    size_t size;
} other_structs[] = {
    {VKW_STYPE_FLAGS2, sizeof(struct vkw_flags2)},
    {VK_STRUCTURE_TYPE_PIPELINE_CREATION_FEEDBACK_CREATE_INFO,
     sizeof(VkPipelineCreationFeedbackCreateInfo)},
    {VK_STRUCTURE_TYPE_DEBUG_UTILS_OBJECT_NAME_INFO_EXT, sizeof(VkDebugUtilsObjectNameInfoEXT)},
    {VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO, sizeof(VkShaderModuleCreateInfo)},
    {VK_STRUCTURE_TYPE_LOADER_DEVICE_CREATE_INFO, sizeof(VkLayerDeviceCreateInfo)},
    {VK_STRUCTURE_TYPE_DEVICE_GROUP_DEVICE_CREATE_INFO, sizeof(VkDeviceGroupDeviceCreateInfo)},
    {VK_STRUCTURE_TYPE_DEVICE_PRIVATE_DATA_CREATE_INFO, sizeof(VkDevicePrivateDataCreateInfo)},
    {VK_STRUCTURE_TYPE_DEVICE_MEMORY_OVERALLOCATION_CREATE_INFO_AMD,
     sizeof(VkDeviceMemoryOverallocationCreateInfoAMD)},
    {VK_STRUCTURE_TYPE_DEVICE_DIAGNOSTICS_CONFIG_CREATE_INFO_NV,
     sizeof(VkDeviceDiagnosticsConfigCreateInfoNV)},
    {VK_STRUCTURE_TYPE_DEVICE_DEVICE_MEMORY_REPORT_CREATE_INFO_EXT,
     sizeof(VkDeviceDeviceMemoryReportCreateInfoEXT)},
#ifdef VK_KHR_pipeline_binary
    {VK_STRUCTURE_TYPE_DEVICE_PIPELINE_BINARY_INTERNAL_CACHE_CONTROL_KHR,
     sizeof(VkDevicePipelineBinaryInternalCacheControlKHR)},
#endif
};

static size_t struct_size(VkStructureType stype)
{
    for (size_t i = 0; i < VKW_COUNT(other_structs); i++)
        if (other_structs[i].stype == stype)
            return other_structs[i].size;
    const struct vkw_struct *type;
    if (vkw_pnext_entry_find(stype, &type, NULL) == VKW_OK && type)
        return type->size;
    const struct vkw_feature_struct *features = vkw_feature_struct_find(stype);
    return features ? sizeof(VkBaseInStructure) + features->count * sizeof(VkBool32) : 0;
}

static void *copy_struct(const void *link, struct vkw_arena *arena)
{
    size_t size = struct_size(vkw_load32(link));
    /* A feature struct's size leaves out the padding at its end, which others may copy. */
    void *copy = size ? vkw_arena_array(arena, 1, size + sizeof(void *)) : NULL;
    return copy ? memcpy(copy, link, size) : NULL;
}

static const void **next_of(const void *link)
{
    return (const void **)((const uint8_t *)link + offsetof(VkBaseInStructure, pNext));
}

/* The pointer to the struct, in memory that may be written. */
static const void **own_until(const void **chain, VkStructureType stype, struct vkw_arena *arena)
{
    while (vkw_load32(*chain) != (uint32_t)stype) {
        const void *copy = copy_struct(*chain, arena);
        if (!copy)
            return NULL;
        *chain = copy;
        chain = next_of(copy);
    }
    return chain;
}

void *chain_edit(const void **chain, VkStructureType stype, struct vkw_arena *arena)
{
    chain = own_until(chain, stype, arena);
    void *copy = chain ? copy_struct(*chain, arena) : NULL;
    if (copy)
        *chain = copy;
    return copy;
}

bool chain_remove(const void **chain, VkStructureType stype, struct vkw_arena *arena)
{
    if (!vkw_chain_find(*chain, stype))
        return true;
    chain = own_until(chain, stype, arena);
    if (chain)
        *chain = *next_of(*chain);
    return chain;
}

bool info_change_flags(union pipeline_info *info, uint64_t set, uint64_t clear,
                       struct vkw_arena *arena)
{
    uint64_t before = vkw_pipeline_flags(info);
    uint64_t flags = (before | set) & ~clear;
    if (flags == before)
        return true;
    if (!vkw_chain_find(info->head.pNext, VKW_STYPE_FLAGS2)) {
        info->head.flags = (VkPipelineCreateFlags)flags;
        return true;
    }
    struct vkw_flags2 *wide = chain_edit(&info->head.pNext, VKW_STYPE_FLAGS2, arena);
    if (wide)
        wide->flags = flags;
    return wide;
}
