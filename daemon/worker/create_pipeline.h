/* Creating one pipeline, with all that it needs, as proto/worker.proto describes. */
#ifndef VKW_DAEMON_WORKER_CREATE_PIPELINE_H
#define VKW_DAEMON_WORKER_CREATE_PIPELINE_H

#include "daemon/worker/kept.h"

/* These fill in `reply`, in `arena`. */
enum vkw_code build_pipeline(struct worker_device *gpu, struct kept *kept,
                             const Vkw__Build *request, struct vkw_arena *arena,
                             Vkw__WorkerReply *reply, struct vkw_error *err);
enum vkw_code build_identifier(const struct worker_device *gpu, struct vkw_bytes spirv,
                               struct vkw_arena *arena, Vkw__WorkerReply *reply,
                               struct vkw_error *err);

#endif
