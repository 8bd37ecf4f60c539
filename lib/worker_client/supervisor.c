#include "lib/worker_client/supervisor.h"

#include "lib/net/client.h"
#include "lib/util/clock.h"
#include "lib/worker_client/confinement.h"

#define START_TIMEOUT_MS 60000
#define REFUSAL_MS 1000
#define ATTEMPTS_MAX 4

static bool names_profile(const struct worker_kind *kind)
{
    return !vkw_hash_equal(&kind->profile, &(struct vkw_hash){{0}});
}

bool worker_fits(const struct worker_kind *worker, const struct worker_kind *wanted)
{
    return vkw_hash_equal(&worker->target, &wanted->target) &&
           worker->isolation_id == wanted->isolation_id && worker->idle == wanted->idle &&
           (!names_profile(wanted) || vkw_hash_equal(&worker->profile, &wanted->profile));
}

static enum vkw_code start_worker(struct supervisor *supervisor, struct vkw_error *err)
{
    const struct worker_kind *kind = &supervisor->wanted;
    const struct worker_host *host = device_probe_host(supervisor->probe);
    struct vkw_hash target = kind->target;
    if (host && !host->resolve(host, &kind->target, &(struct vkw_target){0}, &target))
        return vkw_fail(err, VKW_UNAVAILABLE, "a client's worker makes only that client's blobs");
    VKW_AUTO(vkw_buffer) profile = {0};
    if (names_profile(kind))
        VKW_TRY(supervisor->load(supervisor->context,
                                 &(struct vkw_ref){VKW_KIND_PROFILE, kind->profile}, &profile,
                                 err));
    VKW_TRY(device_probe_launch(supervisor->probe, &target, &profile, err));
    struct vkw_hash family = vkw_profile_family(VKW_VIEW(profile));
    struct worker_kind but_for_profile = *kind;
    but_for_profile.profile = supervisor->running.profile;
    bool goes_on = process_takes_family(&supervisor->process, &family) &&
                   worker_fits(&supervisor->running, &but_for_profile);
    Vkw__Confinement confinement = VKW__CONFINEMENT__INIT;
    if (!goes_on) {
        process_finish(&supervisor->process);
        supervisor->process.host = host;
        confinement_describe(supervisor->config, supervisor->probe, &supervisor->process,
                             &supervisor->arena, &confinement);
    }
    if (supervisor->arena.failed)
        return vkw_fail_memory(err);
    Vkw__Start start = VKW__START__INIT;
    start.target = vkw_binary_hash(&target);
    start.profile = vkw_binary(VKW_VIEW(profile));
    start.idle = kind->idle;
    start.confinement = goes_on ? NULL : &confinement;
    Vkw__WorkerRequest request = VKW__WORKER_REQUEST__INIT;
    request.body_case = VKW__WORKER_REQUEST__BODY_START;
    request.start = &start;

    Vkw__WorkerReply *reply;
    supervisor->process.platform = device_probe_platform(supervisor->probe, &target);
    if (!goes_on)
        VKW_TRY(process_spawn(&supervisor->process, err));
    supervisor->process.family = family;
    supervisor->running = *kind;
    return process_call(&supervisor->process, &request, START_TIMEOUT_MS, &supervisor->arena,
                        &reply, err);
}

static enum vkw_code ensure_worker(struct supervisor *supervisor, struct vkw_error *err)
{
    if (supervisor->process.pid && worker_fits(&supervisor->running, &supervisor->wanted))
        return VKW_OK;
    if (vkw_now_us() < supervisor->refused_until &&
        worker_fits(&supervisor->refused, &supervisor->wanted))
        return vkw_fail(err, VKW_UNAVAILABLE, "%s", supervisor->refusal.message);
    enum vkw_code code = VKW_UNAVAILABLE;
    for (int attempt = 0; attempt < 2 && code && code != VKW_CANCELLED; attempt++) {
        if (attempt)
            process_finish(&supervisor->process);
        code = start_worker(supervisor, err);
    }
    if (code == VKW_OK || code == VKW_CANCELLED)
        return code;
    process_finish(&supervisor->process);
    if (code != VKW_UNAVAILABLE)
        vkw_wrap(err, VKW_UNAVAILABLE, "the worker cannot start");
    device_probe_invalidate(supervisor->probe);
    supervisor->refused = supervisor->wanted;
    supervisor->refused_until = vkw_deadline_in_ms(REFUSAL_MS);
    supervisor->refusal = *err;
    return VKW_UNAVAILABLE;
}

enum vkw_code supervisor_call(struct supervisor *supervisor, const Vkw__WorkerRequest *request,
                              Vkw__WorkerReply **reply, struct vkw_error *err)
{
    VKW_TRY(ensure_worker(supervisor, err));
    enum vkw_code code =
        process_call(&supervisor->process, request, supervisor->config->compile_timeout,
                     &supervisor->arena, reply, err);
    if (code == VKW_DRIVER || code == VKW_UNAVAILABLE)
        process_finish(&supervisor->process);
    return code;
}

enum vkw_code supervisor_call_twice(struct supervisor *supervisor,
                                    const Vkw__WorkerRequest *request, Vkw__WorkerReply **reply,
                                    struct vkw_error *err)
{
    unsigned faults = 0;
    for (unsigned attempt = 1;; attempt++) {
        enum vkw_code code = supervisor_call(supervisor, request, reply, err);
        faults += code == VKW_DRIVER;
        if ((code != VKW_DRIVER && code != VKW_UNAVAILABLE) || faults == 2)
            return code;
        if (attempt == ATTEMPTS_MAX)
            return VKW_UNAVAILABLE;
        /* A worker at idle priority can miss its deadline just for want of a processor. */
        if (code == VKW_DRIVER)
            supervisor->wanted.idle = false;
    }
}

void supervisor_tidy(struct supervisor *supervisor)
{
    vkw_arena_clear(&supervisor->arena);
    if (process_is_bloated(&supervisor->process, supervisor->config))
        process_finish(&supervisor->process);
}
