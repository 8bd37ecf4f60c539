#include "daemon/worker/sampler.h"

static uint32_t unchain_slot(VkSamplerCreateInfo *info)
{
    for (const void **next = &info->pNext; *next;) {
        vkw_border_slot *link = (vkw_border_slot *)*next;
        if (link->sType == VKW_STYPE_BORDER_SLOT) {
            *next = link->pNext;
            return link->slot;
        }
        next = &link->pNext;
    }
    return 0;
}

VkResult sampler_create(const struct worker_device *gpu, struct vkw_border_table *table,
                        VkSamplerCreateInfo *info, VkSampler *sampler)
{
    uint32_t wanted = unchain_slot(info);
    if (!vkw_border_needs_slot(gpu->target.driver_id, info))
        return vkCreateSampler(gpu->device, info, NULL, sampler);

    /* Copies of the sampler hold the free slots below its own. */
    VkSampler fillers[VKW_BORDER_SLOTS];
    size_t count = 0;
    struct vkw_border_table filled = *table;
    uint32_t slot;
    VkResult result = VK_SUCCESS;
    while ((slot = vkw_border_first_free(&filled)) < wanted && wanted < VKW_BORDER_SLOTS &&
           (result = vkCreateSampler(gpu->device, info, NULL, &fillers[count])) == VK_SUCCESS) {
        vkw_border_set_used(&filled, slot, true);
        count++;
    }
    if (result == VK_SUCCESS)
        result = vkCreateSampler(gpu->device, info, NULL, sampler);
    vkw_border_set_used(table, slot, result == VK_SUCCESS);
    while (count)
        vkDestroySampler(gpu->device, fillers[--count], NULL);
    return result;
}
