#include "lib/recipe/emulated_gpu.h"

#include <strings.h>

#include "lib/util/file.h"
#include "lib/util/text.h"

#define DRIVER_ID_MESA_RADV 3

/* Those of Mesa 25.0 and 26.2, as their shims report them. Players have most of the first ones. */
const struct vkw_emulated_gpu vkw_emulated_gpus[VKW_EMULATED_GPU_COUNT] = {
    {"vangogh", 0x163f},
    {"phoenix", 0x15bf},
    {"rembrandt", 0x1681},
    {"strix1", 0x150e, "STRIX1)"},
    {"gfx1150", 0x150e, "GFX1150)"},
    {"gfx1201", 0x7550},
    {"navi31", 0x744c},
    {"navi33", 0x7480},
    {"navi21", 0x73bf},
    {"navi10", 0x731f},
    {"raphael_mendocino", 0x164e},
    {"renoir", 0x15e7},
    {"raven", 0x15d8, "RAVEN)"},
    {"raven2", 0x15d8, "RAVEN2)"},
    {"vega20", 0x66a1},
    {"vega10", 0x687f},
    {"polaris10", 0x67df},
    {"polaris12", 0x699f},
    {"stoney", 0x98e4},
    {"bonaire", 0x6658},
    {"pitcairn", 0x6818},
};

static enum vkw_code add_name(struct vkw_emulation *emulation, const char *name,
                              struct vkw_error *err)
{
    if (strcasecmp(name, "all") == 0) {
        emulation->wanted = (1U << VKW_EMULATED_GPU_COUNT) - 1;
        return VKW_OK;
    }
    VKW_AUTO(vkw_buffer) known = {0};
    for (size_t i = 0; i < VKW_EMULATED_GPU_COUNT; i++) {
        if (strcasecmp(name, vkw_emulated_gpus[i].name) == 0) {
            emulation->wanted |= 1U << i;
            emulation->named |= 1U << i;
            return VKW_OK;
        }
        vkw_buffer_printf(&known, "%s, ", vkw_emulated_gpus[i].name);
    }
    return vkw_fail(err, VKW_INVALID, "\"%.64s\" is not one of %.*sall", name, (int)known.size,
                    (const char *)known.data);
}

enum vkw_code vkw_emulation_add(struct vkw_emulation *emulation, const char *names,
                                struct vkw_error *err)
{
    for (size_t length; *(names += strspn(names, ", ")); names += length) {
        length = strcspn(names, ", ");
        VKW_TRY(add_name(emulation, vkw_path("%.*s", (int)length, names).text, err));
    }
    return VKW_OK;
}

/* Not the vendor, which a per-game rule can change. */
bool vkw_emulated_gpu_matches(const struct vkw_emulated_gpu *gpu, const struct vkw_target *target)
{
    return target->driver_id == DRIVER_ID_MESA_RADV && target->device_id == gpu->device_id &&
           !vkw_target_is_null(target) &&
           (!gpu->family || strstr(target->device_name, gpu->family));
}

const char *vkw_emulated_gpu_for(const struct vkw_target *target)
{
    for (size_t i = 0; i < VKW_EMULATED_GPU_COUNT; i++)
        if (vkw_emulated_gpu_matches(&vkw_emulated_gpus[i], target))
            return vkw_emulated_gpus[i].name;
    return NULL;
}
