/* What a module asks of a device, read without trusting it. */
#ifndef VKW_RECIPE_SPIRV_H
#define VKW_RECIPE_SPIRV_H

#include "lib/util/buffer.h"
#include "lib/util/error.h"

/* A callback's failure ends the scan. */
struct vkw_spirv_needs {
    enum vkw_code (*version)(const void *context, unsigned major, unsigned minor,
                             struct vkw_error *err);
    enum vkw_code (*capability)(const void *context, uint32_t capability, struct vkw_error *err);
    enum vkw_code (*extension)(const void *context, const char *name, struct vkw_error *err);
    const void *context;
};

/* VKW_INVALID unless the bytes are a SPIR-V header and whole instructions. `needs` may be NULL. */
enum vkw_code vkw_spirv_scan(struct vkw_bytes module, const struct vkw_spirv_needs *needs,
                             struct vkw_error *err);

#endif
