#include "lib/recipe/border.h"

bool vkw_border_needs_slot(uint32_t driver_id, const VkSamplerCreateInfo *info)
{
    const VkSamplerAddressMode border = VK_SAMPLER_ADDRESS_MODE_CLAMP_TO_BORDER;
    return driver_id == VK_DRIVER_ID_MESA_RADV &&
           (info->borderColor == VK_BORDER_COLOR_FLOAT_CUSTOM_EXT ||
            info->borderColor == VK_BORDER_COLOR_INT_CUSTOM_EXT) &&
           (info->addressModeU == border || info->addressModeV == border ||
            info->addressModeW == border);
}

uint32_t vkw_border_first_free(const struct vkw_border_table *table)
{
    for (uint32_t word = 0; word < VKW_BORDER_SLOTS / 64; word++)
        if (~table->used[word])
            return word * 64 + (uint32_t)__builtin_ctzll(~table->used[word]);
    return VKW_BORDER_SLOTS;
}

void vkw_border_set_used(struct vkw_border_table *table, uint32_t slot, bool used)
{
    if (slot >= VKW_BORDER_SLOTS)
        return;
    uint64_t bit = 1ULL << slot % 64;
    table->used[slot / 64] = used ? table->used[slot / 64] | bit : table->used[slot / 64] & ~bit;
}
