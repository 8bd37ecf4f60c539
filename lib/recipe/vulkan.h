/* Vulkan, with the little that vkwarm needs from headers newer than 1.3.239. */
#ifndef VKW_RECIPE_VULKAN_H
#define VKW_RECIPE_VULKAN_H

#include <stdbool.h>
#include <string.h>
#include <vulkan/vulkan_core.h>

/* VkPipelineCreateFlags2CreateInfo */
#define VKW_STYPE_FLAGS2 ((VkStructureType)1000470005)
struct vkw_flags2 {
    VkStructureType sType;
    const void *pNext;
    uint64_t flags;
};

/* Our own struct in a sampler's chain, which no driver sees (border.h). Slot 0 goes without it. */
#define VKW_STYPE_BORDER_SLOT ((VkStructureType)2000000001)
typedef struct vkw_border_slot {
    VkStructureType sType;
    const void *pNext;
    uint32_t slot;
} vkw_border_slot;

#define VKW_PIPELINE_CAPTURE_DATA 0x80000000ULL

/* Non-dispatchable handles are 64 bits everywhere, as a pointer or as an integer. */
#define VKW_HANDLE_BITS(handle) ((uint64_t)(handle))

// NOLINTBEGIN(bugprone-macro-parentheses): `link` is being declared.
#define VKW_CHAIN_EACH(link, chain)                                                                \
    for (const VkBaseInStructure *link = (const void *)(chain); link; link = link->pNext)
// NOLINTEND(bugprone-macro-parentheses)

/* The most structs that a recipe holds for one pNext chain. Those that it passes over do not count,
 * and none may repeat, so a valid chain of any length fits: gen/check.py proves it. */
#define VKW_CHAIN_MAX 64

/* Ends a walk of a chain that loops, and of no other. Starts zeroed. */
struct vkw_chain_guard {
    const void *mark;
    size_t length;
};

static inline bool vkw_chain_loops(struct vkw_chain_guard *guard, const void *link)
{
    if (link == guard->mark)
        return true;
    guard->length++;
    if ((guard->length & (guard->length - 1)) == 0)
        guard->mark = link;
    return false;
}

static inline const void *vkw_chain_find(const void *chain, VkStructureType stype)
{
    struct vkw_chain_guard guard = {0};
    VKW_CHAIN_EACH (link, chain) {
        if (link->sType == stype)
            return link;
        if (vkw_chain_loops(&guard, link))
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
