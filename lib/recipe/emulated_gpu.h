/* The GPUs that a daemon can compile for without having them. Mesa's DRM shim for amdgpu answers
 * from dumps of these real devices; its other shims make theirs up, and are left out. */
#ifndef VKW_RECIPE_EMULATED_GPU_H
#define VKW_RECIPE_EMULATED_GPU_H

#include "lib/recipe/target.h"

#define VKW_EMULATION_SHIM "libamdgpu_noop_drm_shim.so"
#define VKW_EMULATED_GPU_COUNT 21

struct vkw_emulated_gpu {
    const char *name; /* as AMDGPU_GPU_ID takes it */
    uint32_t device_id;
    const char *family; /* as in RADV's name for the device, if the ID alone does not tell */
};

extern const struct vkw_emulated_gpu vkw_emulated_gpus[VKW_EMULATED_GPU_COUNT];

/* Starts as {0}. A bit for each entry of the table. */
struct vkw_emulation {
    uint32_t wanted;
    uint32_t named; /* those that must be there, unlike what "all" brings */
};

/* Adds names, or "all", with commas between them. */
enum vkw_code vkw_emulation_add(struct vkw_emulation *emulation, const char *names,
                                struct vkw_error *err);
/* Whether the target is RADV on a device of this model. */
bool vkw_emulated_gpu_matches(const struct vkw_emulated_gpu *gpu, const struct vkw_target *target);
/* The name for --emulate that stands for the target's device, or NULL. */
const char *vkw_emulated_gpu_for(const struct vkw_target *target);

#endif
