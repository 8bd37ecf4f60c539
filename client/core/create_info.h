/* Changed copies of a program's create infos. The program's own memory is never written. */
#ifndef VKW_CLIENT_CORE_CREATE_INFO_H
#define VKW_CLIENT_CORE_CREATE_INFO_H

#include "lib/recipe/codec.h"

union pipeline_info {
    struct vkw_pipeline_head head;
    VkGraphicsPipelineCreateInfo graphics;
    VkComputePipelineCreateInfo compute;
    VkRayTracingPipelineCreateInfoKHR ray_tracing;
};

/* The kind that a create info's sType stands for, or 0. */
enum vkw_kind info_kind(const void *info);
size_t info_size(enum vkw_kind kind);
void info_copy(union pipeline_info *copy, enum vkw_kind kind, const void *info);

struct info_base {
    VkPipeline *handle;
    int32_t *index;
};

struct info_base info_base(union pipeline_info *info, enum vkw_kind kind);
/* Whether it derives from another create info of its batch. */
bool info_derives_by_index(union pipeline_info *info, enum vkw_kind kind);

/* These copy a pNext chain into `arena`, as far as the struct in question. They fail when out of
 * memory, or when a struct of unknown size comes before it. */

bool info_change_flags(union pipeline_info *info, uint64_t set, uint64_t clear,
                       struct vkw_arena *arena);
/* The struct, now writable. It must be in the chain. */
void *chain_edit(const void **chain, VkStructureType stype, struct vkw_arena *arena);
/* The struct need not be in the chain. */
bool chain_remove(const void **chain, VkStructureType stype, struct vkw_arena *arena);

#endif
