/* RADV keeps custom border colours in a table, gives each new sampler the first free slot, and
 * compiles an immutable sampler's slot into shaders. So the slot is part of a sampler's recipe: a
 * client follows the driver's table, and a worker fills it up to that slot. */
#ifndef VKW_RECIPE_BORDER_H
#define VKW_RECIPE_BORDER_H

#include "lib/recipe/vulkan.h"

#define VKW_BORDER_SLOTS 4096

/* Starts zeroed. */
struct vkw_border_table {
    uint64_t used[VKW_BORDER_SLOTS / 64];
};

/* Whether the driver gives this sampler a slot. */
bool vkw_border_needs_slot(uint32_t driver_id, const VkSamplerCreateInfo *info);
/* VKW_BORDER_SLOTS if the table is full. */
uint32_t vkw_border_first_free(const struct vkw_border_table *table);
/* Does nothing for VKW_BORDER_SLOTS. */
void vkw_border_set_used(struct vkw_border_table *table, uint32_t slot, bool used);

#endif
