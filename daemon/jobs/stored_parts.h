/* A request to a worker, with its parts from the store. */
#ifndef VKW_DAEMON_JOBS_STORED_PARTS_H
#define VKW_DAEMON_JOBS_STORED_PARTS_H

#include "daemon/workers/pool.h"
#include "lib/worker_client/build_request.h"

/* Made in the supervisor's arena. Modules are given by identifier where `algorithm`, which may be
 * NULL, has one. Libraries come with their blobs where there are any. To verify, the pipeline must
 * have one, and `cost_us`, which may be NULL, gets what compiling it took. */
enum vkw_code build_request_from_store(struct build_request *work, struct supervisor *supervisor,
                                       const struct job_request *request, Vkw__Build__Mode mode,
                                       const uint8_t *algorithm, uint32_t *cost_us,
                                       struct vkw_error *err);
/* The same without what the worker has kept. The reply may ask to start over. */
enum vkw_code build_request_resume(struct build_request *work, struct supervisor *supervisor,
                                   const struct job_request *request, Vkw__Build__Mode mode,
                                   const uint8_t *algorithm, uint32_t *cost_us,
                                   struct vkw_error *err);

#endif
