/* What a worker's sandbox lets it reach. */
#ifndef VKW_WORKER_CLIENT_CONFINEMENT_H
#define VKW_WORKER_CLIENT_CONFINEMENT_H

#include "lib/worker_client/device_probe.h"
#include "lib/worker_client/process.h"

/* Afterwards, arena->failed tells of a failure. */
void confinement_describe(const struct vkw_config *config, struct device_probe *probe,
                          const struct process *process, struct vkw_arena *arena,
                          Vkw__Confinement *confinement);
/* The same for a caller without a probe. `files` is as device_probe_files gives it. */
void confinement_for_files(const struct vkw_config *config, struct vkw_bytes files,
                           const struct process *process, struct vkw_arena *arena,
                           Vkw__Confinement *confinement);

#endif
