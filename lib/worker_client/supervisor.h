/* Starts the worker that the job in hand needs, keeps it while it fits,
 * and tells a request's fault from the machine's. For one thread. */
#ifndef VKW_WORKER_CLIENT_SUPERVISOR_H
#define VKW_WORKER_CLIENT_SUPERVISOR_H

#include "lib/recipe/object.h"
#include "lib/worker_client/device_probe.h"
#include "lib/worker_client/process.h"

/* A worker cannot change any of these, but for another version of its profile. It cannot leave idle
 * priority either. */
struct worker_kind {
    struct vkw_hash target;
    struct vkw_hash profile;
    uint64_t isolation_id;
    bool idle;
};

/* Set the first four, and the rest with SUPERVISOR_INIT. */
struct supervisor {
    const struct vkw_config *config;
    struct device_probe *probe;
    vkw_object_loader *load; /* of profiles */
    void *context;
    struct vkw_arena arena; /* cleared between jobs */
    struct worker_kind wanted;
    struct worker_kind running;
    struct process process;
    /* A worker that cannot start is not tried again for every job. */
    struct worker_kind refused;
    uint64_t refused_until;
    struct vkw_error refusal;
};

#define SUPERVISOR_INIT .arena.limit = 2 * VKW_MESSAGE_MEMORY, .process = PROCESS_INIT

bool worker_fits(const struct worker_kind *worker, const struct worker_kind *wanted);

/* Sends a request to a worker of the `wanted` kind. The reply lives in the arena. VKW_UNAVAILABLE
 * if the machine is at fault, VKW_UNSUPPORTED if the device lacks something, VKW_DRIVER if the
 * request may be. */
enum vkw_code supervisor_call(struct supervisor *supervisor, const Vkw__WorkerRequest *request,
                              Vkw__WorkerReply **reply, struct vkw_error *err);
/* The same, and after a failure again in a clean worker. VKW_DRIVER means that it failed twice. */
enum vkw_code supervisor_call_twice(struct supervisor *supervisor,
                                    const Vkw__WorkerRequest *request, Vkw__WorkerReply **reply,
                                    struct vkw_error *err);
/* After a job: frees its memory, and ends a worker that has grown large. */
void supervisor_tidy(struct supervisor *supervisor);

#endif
