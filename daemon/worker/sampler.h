#ifndef VKW_DAEMON_WORKER_SAMPLER_H
#define VKW_DAEMON_WORKER_SAMPLER_H

#include "daemon/worker/device.h"
#include "lib/recipe/border.h"

/* Creates a decoded sampler, with its border colour in the slot that the recipe names. `table`
 * follows the device's live samplers. Takes the slot out of the chain of `info`. */
VkResult sampler_create(const struct worker_device *gpu, struct vkw_border_table *table,
                        VkSamplerCreateInfo *info, VkSampler *sampler);

#endif
