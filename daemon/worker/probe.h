/* Finding the machine's devices. Without a profile it reads nothing that came from a client, so it
 * needs no sandbox; that is how the sandbox learns which files the drivers need. */
#ifndef VKW_DAEMON_WORKER_PROBE_H
#define VKW_DAEMON_WORKER_PROBE_H

#include "lib/util/arena.h"
#include "lib/util/error.h"
#include "proto/worker.pb-c.h"

enum vkw_code probe_devices(const Vkw__Probe *request, struct vkw_arena *arena,
                            Vkw__WorkerReply *reply, struct vkw_error *err);

#endif
