/* Which extensions and features a worker's device gets: the profile's, less what this device lacks,
 * plus what identifiers need. */
#ifndef VKW_WORKER_ENABLE_H
#define VKW_WORKER_ENABLE_H

#include "daemon/worker/survey.h"

/* Fills in the extensions and the pNext chain of `info`, in `arena`. `api_version` is the one that
 * both the instance and the device have. */
enum vkw_code enable_for_profile(const struct survey *survey, const struct vkw_profile *profile,
                                 uint32_t api_version, struct vkw_arena *arena,
                                 VkDeviceCreateInfo *info, struct vkw_error *err);

#endif
