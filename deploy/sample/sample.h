/* Makes a Fossilize archive of the project's own pipelines, without a driver. Any failure ends the
 * program. */
#ifndef VKW_SAMPLE_H
#define VKW_SAMPLE_H

#include "lib/recipe/codec.h"

#define STYPE(name) .sType = VK_STRUCTURE_TYPE_##name

/* These write an object, unless it was written before, and return a handle for later create infos.
 */
uint64_t sample_add(enum vkw_kind kind, const void *info);
#define SAMPLE_ADD(type, kind, info) ((type)sample_add(VKW_KIND_##kind, info))
VkPipelineShaderStageCreateInfo sample_stage(VkShaderStageFlagBits stage, struct vkw_bytes spirv);
#define SAMPLE_STAGE(stage, words)                                                                 \
    sample_stage(VK_SHADER_STAGE_##stage, VKW_BYTES(words, sizeof(words)))
/* One set: `first` at binding 0, and a storage buffer at 1. Also a matrix of push constants. */
VkPipelineLayout sample_layout(VkDescriptorType first, const VkSampler *immutable);
/* Constants that differ for each variant. Valid until the next call. */
const VkSpecializationInfo *sample_constants(unsigned variant);

void sample_graphics(unsigned variant);
void sample_basic(void);
void sample_ycbcr(void);
void sample_libraries(void);
void sample_mesh(void);
void sample_rays(void);

#endif
