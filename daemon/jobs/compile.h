/* The job that gives a use its blob, or its recipe a compile status. */
#ifndef VKW_DAEMON_JOBS_COMPILE_H
#define VKW_DAEMON_JOBS_COMPILE_H

#include "daemon/workers/pool.h"

struct job_request compile_request(struct pack_set *set, const struct vkw_pipeline_key *use,
                                   struct shaders shaders);

#endif
