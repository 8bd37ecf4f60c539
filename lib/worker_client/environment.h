/* The variables that a worker starts with. */
#ifndef VKW_WORKER_CLIENT_ENVIRONMENT_H
#define VKW_WORKER_CLIENT_ENVIRONMENT_H

#include "lib/util/buffer.h"

/* Appends pointers to them, then NULL. */
void environment_build(bool keeps_driver_cache, struct vkw_buffer *list);

#endif
