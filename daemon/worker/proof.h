/* The worker's half of daemon/jobs/proof.h: one small pipeline of our own. */
#ifndef VKW_DAEMON_WORKER_PROOF_H
#define VKW_DAEMON_WORKER_PROOF_H

#include "daemon/worker/device.h"
#include "proto/worker.pb-c.h"

/* Without a blob, compiles it and sets reply->blob, in `arena`. With one, sets reply->hit. */
enum vkw_code proof_answer(const struct worker_device *gpu, struct vkw_bytes blob,
                           struct vkw_arena *arena, Vkw__WorkerReply *reply, struct vkw_error *err);

#endif
