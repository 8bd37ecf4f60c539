/* Which extensions and features a worker's device gets: the profile's, less what this device lacks,
 * plus what identifiers and its recipes need. */
#ifndef VKW_DAEMON_WORKER_DEVICE_FEATURES_H
#define VKW_DAEMON_WORKER_DEVICE_FEATURES_H

#include "daemon/worker/device_caps.h"

struct demand {
    uint32_t api_version; /* that both the instance and the device have */
    const bool *needed;   /* by recipes: NULL, or a flag for each extension in `caps` */
    bool essential;       /* leaves out the profile's extensions, but for those that change code */
};

/* Fills in the extensions and the pNext chain of `info`, in `arena`. */
enum vkw_code enable_for_profile(const struct device_caps *caps, const struct vkw_profile *profile,
                                 const struct demand *demand, struct vkw_arena *arena,
                                 VkDeviceCreateInfo *info, struct vkw_error *err);

#endif
