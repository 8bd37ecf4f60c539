/* Whether a device can take an object, decided before its driver sees it: drivers assume valid
 * usage, and a recipe often comes from another GPU. Each gives VKW_UNSUPPORTED with what is
 * lacking. */
#ifndef VKW_DAEMON_WORKER_SUPPORT_H
#define VKW_DAEMON_WORKER_SUPPORT_H

#include "daemon/worker/device_caps.h"

enum vkw_code support_module(const struct device_caps *caps, struct vkw_bytes spirv,
                             struct vkw_error *err);
/* `info` is from vkw_decode. */
enum vkw_code support_object(const struct device_caps *caps, enum vkw_kind kind, const void *info,
                             struct vkw_error *err);

#endif
