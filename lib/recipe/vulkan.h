/* Vulkan, with the little that vkwarm needs from headers newer than 1.3.239. */
#ifndef VKW_RECIPE_VULKAN_H
#define VKW_RECIPE_VULKAN_H

#include <string.h>
#include <vulkan/vulkan_core.h>

/* VkPipelineCreateFlags2CreateInfo */
#define VKW_STYPE_FLAGS2 ((VkStructureType)1000470005)
struct vkw_flags2 {
    VkStructureType sType;
    const void *pNext;
    uint64_t flags;
};

#define VKW_PIPELINE_CAPTURE_DATA 0x80000000ULL

/* Non-dispatchable handles are 64 bits everywhere, as a pointer or as an integer. */
#define VKW_HANDLE_BITS(handle) ((uint64_t)(handle))

// NOLINTBEGIN(bugprone-macro-parentheses): `link` is being declared.
#define VKW_CHAIN_EACH(link, chain)                                                                \
    for (const VkBaseInStructure *link = (const void *)(chain); link; link = link->pNext)
// NOLINTEND(bugprone-macro-parentheses)

/* The longest pNext chain of a recipe. A search gives up there, so that it survives a cycle. */
#define VKW_CHAIN_MAX 64

static inline const void *vkw_chain_find(const void *chain, VkStructureType stype)
{
    unsigned length = 0;
    VKW_CHAIN_EACH (link, chain) {
        if (link->sType == stype)
            return link;
        if (++length == VKW_CHAIN_MAX)
            break;
    }
    return NULL;
}

/* What the three pipeline create infos begin with. */
struct vkw_pipeline_head {
    VkStructureType sType;
    const void *pNext;
    VkPipelineCreateFlags flags;
};

/* The flags in force: flags2 if it is chained. */
static inline uint64_t vkw_pipeline_flags(const void *create_info)
{
    struct vkw_pipeline_head head;
    memcpy(&head, create_info, sizeof head);
    const struct vkw_flags2 *wide = vkw_chain_find(head.pNext, VKW_STYPE_FLAGS2);
    return wide ? wide->flags : head.flags;
}

#endif
