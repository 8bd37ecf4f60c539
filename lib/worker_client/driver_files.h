/* The files whose change may mean other targets: a list of paths, each with a NUL. */
#ifndef VKW_WORKER_CLIENT_DRIVER_FILES_H
#define VKW_WORKER_CLIENT_DRIVER_FILES_H

#include "lib/util/buffer.h"

void driver_files_add(struct vkw_buffer *paths, const char *path);
/* Where the loader looks for drivers and layers. */
void driver_files_add_manifests(struct vkw_buffer *paths);
/* Changes when one of them does. */
uint64_t driver_files_fingerprint(const struct vkw_buffer *paths);

#endif
