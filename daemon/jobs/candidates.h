/* Blobs that may have a pipeline already, though it was never compiled under its own name: those of
 * its recipe under other profiles, and those of recipes that have the same shaders. */
#ifndef VKW_DAEMON_JOBS_CANDIDATES_H
#define VKW_DAEMON_JOBS_CANDIDATES_H

#include "daemon/workers/pool.h"

/* Adds them to a request to compile. `cost_us` gets what the recipe cost under another profile. */
enum vkw_code candidates_add(struct supervisor *supervisor, const struct job_request *request,
                             Vkw__Build *build, uint32_t *cost_us, struct vkw_error *err);

#endif
