/* vkwarm-worker: the only program of vkwarm's that loads a driver. It answers proto/worker.proto on
 * descriptor 3 until that closes. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/worker/create_pipeline.h"
#include "daemon/worker/priority.h"
#include "daemon/worker/probe.h"
#include "daemon/worker/proof.h"
#include "daemon/worker/sandbox.h"
#include "lib/net/channel.h"
#include "lib/util/clock.h"

#define CHANNEL_FD 3
#define MERGED_PART (4 * VKW_MIB)
#define MEMORY_AGE_US 10000

struct worker {
    struct worker_device gpu;
    bool started;
    struct kept kept;
    VkPipelineCache merged;
    struct vkw_buffer merged_data;
    size_t merged_sent;
    uint64_t peak_memory;
    uint64_t measured_at;
};

static enum vkw_code start(struct worker *worker, const Vkw__Start *request, struct vkw_error *err)
{
    priority_set(request->idle);
    if (request->confinement)
        VKW_TRY(sandbox_enter(request->confinement, err));
    struct vkw_hash target;
    if (!vkw_hash_from(&target, VKW_FIELD(request->target)))
        return vkw_fail(err, VKW_INVALID, "no target was named");
    VKW_TRY(gpu_init(&worker->gpu, &target, VKW_FIELD(request->profile), err));
    worker->started = true;
    return VKW_OK;
}

static void end_device(struct worker *worker)
{
    if (worker->merged)
        vkDestroyPipelineCache(worker->gpu.device, worker->merged, NULL);
    worker->merged = VK_NULL_HANDLE;
    vkw_buffer_finish(&worker->merged_data);
    worker->merged_sent = 0;
    kept_clear(&worker->kept, &worker->gpu);
    worker_device_finish(&worker->gpu);
    worker->started = false;
}

/* For another version of the profile. The loader unloads a driver with its last instance. */
static enum vkw_code start_again(struct worker *worker, const Vkw__Start *request,
                                 struct vkw_error *err)
{
    VkInstance keeping = worker->gpu.device_caps_instance;
    worker->gpu.device_caps_instance = VK_NULL_HANDLE;
    end_device(worker);
    enum vkw_code code = start(worker, request, err);
    vkDestroyInstance(keeping, NULL);
    return code;
}

static enum vkw_code merge(struct worker *worker, const Vkw__Merge *request,
                           Vkw__WorkerReply *reply, struct vkw_error *err)
{
    const struct worker_device *gpu = &worker->gpu;
    if (!worker->merged)
        VKW_TRY(gpu_create_cache(gpu, (struct vkw_bytes){0}, &worker->merged, err));
    for (size_t i = 0; i < request->n_blobs; i++) {
        VkPipelineCache cache;
        VKW_TRY(gpu_create_cache(gpu, VKW_FIELD(request->blobs[i]), &cache, err));
        VkResult result = vkMergePipelineCaches(gpu->device, worker->merged, 1, &cache);
        vkDestroyPipelineCache(gpu->device, cache, NULL);
        VKW_TRY(gpu_result(result, "merged cache", err));
    }
    if (request->n_blobs)
        return VKW_OK;
    if (!worker->merged_data.data)
        VKW_TRY(gpu_read_cache(gpu, worker->merged, SIZE_MAX, &worker->merged_data, err));
    reply->blob.data = worker->merged_data.data + worker->merged_sent;
    reply->blob.len = VKW_MIN(worker->merged_data.size - worker->merged_sent, MERGED_PART);
    worker->merged_sent += reply->blob.len;
    return VKW_OK;
}

static enum vkw_code answer(struct worker *worker, const Vkw__WorkerRequest *request,
                            struct vkw_arena *arena, Vkw__WorkerReply *reply, struct vkw_error *err)
{
    if (!worker->started && request->body_case == VKW__WORKER_REQUEST__BODY_PROBE)
        return probe_devices(request->probe, arena, reply, err);
    if (!worker->started && request->body_case == VKW__WORKER_REQUEST__BODY_START)
        return start(worker, request->start, err);
    switch (worker->started ? request->body_case : VKW__WORKER_REQUEST__BODY__NOT_SET) {
    case VKW__WORKER_REQUEST__BODY_START:
        return start_again(worker, request->start, err);
    case VKW__WORKER_REQUEST__BODY_BUILD:
        return build_pipeline(&worker->gpu, &worker->kept, request->build, arena, reply, err);
    case VKW__WORKER_REQUEST__BODY_NAME_MODULES:
        for (size_t i = 0; i < request->name_modules->n_modules; i++)
            VKW_TRY(build_identifier(&worker->gpu, VKW_FIELD(request->name_modules->modules[i]),
                                     arena, reply, err));
        return VKW_OK;
    case VKW__WORKER_REQUEST__BODY_MERGE:
        return merge(worker, request->merge, reply, err);
    case VKW__WORKER_REQUEST__BODY_PROVE:
        return proof_answer(&worker->gpu, VKW_FIELD(request->prove->blob), arena, reply, err);
    default:
        return vkw_fail(err, VKW_UNAVAILABLE, "the worker does not expect this request");
    }
}

/* It is not measured after every small pipeline. Growing by much takes longer than the age. */
static uint64_t peak_memory(struct worker *worker)
{
    struct rusage usage;
    uint64_t now = vkw_now_us();
    if (now - worker->measured_at >= MEMORY_AGE_US && getrusage(RUSAGE_SELF, &usage) == 0) {
        worker->peak_memory = (uint64_t)usage.ru_maxrss * VKW_KIB;
        worker->measured_at = now;
    }
    return worker->peak_memory;
}

static void serve(struct worker *worker, struct vkw_channel *channel)
{
    VKW_AUTO(vkw_arena) arena = {0};
    Vkw__WorkerRequest *request;
    while (vkw_channel_receive(channel, &vkw__worker_request__descriptor, &arena, &request,
                               VKW_NEVER, NULL) == VKW_OK) {
        Vkw__WorkerReply reply = VKW__WORKER_REPLY__INIT;
        Vkw__Error error = VKW__ERROR__INIT;
        struct vkw_error err;
        error.code = answer(worker, request, &arena, &reply, &err);
        if (error.code) {
            error.message = err.message;
            reply.error = &error;
        }
        reply.peak_memory = peak_memory(worker);
        if (vkw_channel_send(channel, &reply, VKW_NEVER, NULL) != VKW_OK)
            return;
        vkw_arena_clear(&arena);
    }
}

int main(void)
{
    struct stat status;
    if (fstat(CHANNEL_FD, &status) != 0 || !S_ISSOCK(status.st_mode)) {
        fputs("vkwarm-worker is started by vkwarmd, not by hand\n", stderr);
        return 2;
    }
    /* A worker that hangs in the driver would not notice its socket closing. */
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    setvbuf(stdout, NULL, _IOLBF, 0);

    struct worker worker = {.kept = KEPT_INIT};
    struct vkw_channel channel = {.fd = CHANNEL_FD};
    serve(&worker, &channel);
    end_device(&worker);
    /* Not exit(): drivers' and sanitizers' exit handlers need calls that the sandbox refuses. */
    fflush(stdout);
    _exit(0);
}
