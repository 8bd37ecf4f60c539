/* The variables that a worker starts with. */
#ifndef VKW_WORKER_CLIENT_ENVIRONMENT_H
#define VKW_WORKER_CLIENT_ENVIRONMENT_H

#include "lib/recipe/emulated_gpu.h"
#include "lib/util/file.h"

/* Starts as {0}. */
struct worker_environment {
    struct vkw_buffer list; /* pointers, then NULL */
    struct vkw_path preload;
    struct vkw_path gpu;
};

/* `gpu` is NULL for the machine's own devices. */
void environment_build(bool keeps_driver_cache, const struct vkw_emulated_gpu *gpu,
                       struct worker_environment *environment);
void worker_environment_finish(struct worker_environment *environment);

#endif
