/* A builder's lease loop on one app and target: lease some uses, compile them, and publish in
 * bundles that are large enough to compress well. Each lease request renews the earlier ones. */
#include <unistd.h>

#include "daemon/sync/build_results.h"
#include "daemon/sync/state.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

/* A lease starts small and grows while it is quick to compile, so that builders share even a small
 * app, and come back to renew long before their time is up. Each end of one splits a blob. */
#define LEASE_FIRST 16
#define LEASE_MOST 1024
#define LEASE_AIM_MS 2000
#define PUBLISH_MS 20000
#define RELEASE_MS 1000
#define WAIT_MS 500
#define WAIT_STEP_MS 50

struct lease_loop {
    struct fleet_session *session;
    struct app *app;
    const struct probed_device *device;
    struct pack_set *set;
    struct totals *totals;
    struct vkw_target listed; /* the device's, with the name that the fleet lists it under */
    uint8_t holder[VKW_HOLDER_SIZE];
    uint64_t published, unfinished, total;
    bool stuck; /* on a use that gave no result */

    struct build_results results;
    struct vkw_map pending; /* the uses in `results` */
    uint64_t publish_due;
};

static void lease_loop_finish(struct lease_loop *build)
{
    build_results_finish(&build->results);
    vkw_map_finish(&build->pending);
}

static enum vkw_code request_lease(struct lease_loop *build, uint32_t count,
                                   struct vkw_arena *arena, Vkw__Lease **lease,
                                   struct vkw_error *err)
{
    Vkw__LeaseRequest request = VKW__LEASE_REQUEST__INIT;
    request.target = vkw_binary_hash(&build->listed.name);
    request.holder = vkw_binary(VKW_BYTES(build->holder, sizeof build->holder));
    request.count = count;
    request.release = count == 0;
    void *reply;
    VKW_TRY(session_post(build->session, build->app, "lease", &request, &vkw__lease__descriptor,
                         arena, &reply, err));
    *lease = reply;
    build->results.shares_blobs = (*lease)->shares_blobs;
    if ((*lease)->n_uses > count)
        return vkw_fail(err, VKW_INVALID, "the fleet leased more than was asked for");
    return VKW_OK;
}

static enum vkw_code publish(struct lease_loop *build, struct vkw_error *err)
{
    build->publish_due = vkw_deadline_in_ms(PUBLISH_MS);
    vkw_map_finish(&build->pending);
    VKW_TRY(session_upload(build->session, build->app, &build->listed, &build->results.body, err));
    /* A loop can last hours, and must not put off revocations. */
    return head_refresh(build->session, err);
}

static enum vkw_code note_signer(void *signer, const struct vkw_blob_entry *entry,
                                 struct vkw_error *err)
{
    (void)err;
    *(struct vkw_hash *)signer = entry->pack->signer;
    return entry->exact ? VKW_OK : VKW_NOT_FOUND;
}

/* A builder signs only what it compiled. So if the fleet lacks a blob that this machine has from
 * another builder, as after a restore, that builder's packs go; a pull brings back the rest. */
static enum vkw_code drop_borrowed(struct lease_loop *build, const struct vkw_pipeline_key *use,
                                   struct vkw_error *err)
{
    struct vkw_hash signer;
    while (pack_set_take_blob(build->set, use, note_signer, &signer, NULL) == VKW_OK &&
           !vkw_hash_equal(&signer, &(struct vkw_hash){{0}})) {
        membership_notice_loss(build->session->membership);
        VKW_TRY(pack_set_drop(build->set, &signer, err));
    }
    return VKW_OK;
}

/* Sets `uses` to those of the lease that this machine can take in. */
static enum vkw_code prepare(struct lease_loop *build, const Vkw__Lease *lease,
                             struct vkw_pipeline_key *uses, size_t *count, struct vkw_error *err)
{
    struct fleet_session *session = build->session;
    bool pulled = false;
    *count = 0;
    for (size_t i = 0; i < lease->n_uses; i++) {
        struct vkw_pipeline_key *use = &uses[*count];
        if (!vkw_hash_from(&use->recipe, VKW_FIELD(lease->uses[i]->recipe)) ||
            !vkw_hash_from(&use->profile, VKW_FIELD(lease->uses[i]->profile)))
            return vkw_fail(err, VKW_INVALID, "the fleet's lease is malformed");
        if (!pulled && !store_has_use(session->store, build->app, use)) {
            pulled = true;
            VKW_TRY(head_refresh(session, err));
            VKW_TRY(pull_app(session, build->app, NULL, true, err));
        }
        *count += store_has_use(session->store, build->app, use);
    }
    return VKW_OK;
}

/* Moves the uses whose profiles get this target to the front, and gives their number. */
static size_t select_uses(struct lease_loop *build, struct vkw_pipeline_key *uses, size_t count)
{
    size_t taken = 0;
    struct vkw_hash profile;
    bool takes = false;
    for (size_t i = 0; i < count; i++) {
        struct vkw_pipeline_key use = uses[i];
        if (!i || !vkw_hash_equal(&use.profile, &profile))
            takes =
                target_takes_profile(build->session->sync->setup.pool, build->set, &use.profile);
        profile = use.profile;
        if (takes) {
            uses[i] = uses[taken];
            uses[taken++] = use;
        }
    }
    return taken;
}

/* A use with no result stays under this loop's lease, so the loop moves on to others. */
static enum vkw_code build_lease(struct lease_loop *build, const Vkw__Lease *lease,
                                 struct vkw_arena *arena, struct vkw_error *err)
{
    struct fleet_session *session = build->session;
    struct vkw_pipeline_key *uses = VKW_ARENA_NEW(arena, struct vkw_pipeline_key, lease->n_uses);
    Vkw__Outcome *outcomes = VKW_ARENA_NEW(arena, Vkw__Outcome, lease->n_uses);
    if (!uses || !outcomes)
        return vkw_fail_memory(err);
    size_t count, results = 0, repeats = 0;
    VKW_TRY(prepare(build, lease, uses, &count, err));
    size_t taken = select_uses(build, uses, count);
    for (size_t i = 0; i < taken; i++)
        VKW_TRY(drop_borrowed(build, &uses[i], err));
    VKW_TRY(prime_uses(session->sync->setup.pool, build->app, build->device, uses, taken,
                       session->task, outcomes, build->totals, err));
    VKW_TRY(pack_set_flush(build->set, err));
    VKW_TRY(build_results_order(&build->results, uses, taken, arena, err));
    for (size_t i = 0; i < count; i++) {
        /* Another replica, or a server that restarted, may lease us what we have yet to publish. */
        bool again = vkw_map_get(&build->pending, &uses[i]);
        enum vkw_code code =
            again || i >= taken ? VKW_OK : build_results_add(&build->results, &uses[i], err);
        if (!again && i >= taken)
            vkw_record_write(&build->results.body,
                             &(struct vkw_record){VKW_RECORD_COMPILE_STATUS, uses[i].recipe,
                                                  uses[i].profile, VKW_COMPILE_OTHER_TARGET,
                                                  vkw_bytes_of("")});
        if (code != VKW_OK && code != VKW_NOT_FOUND)
            return code;
        if (code == VKW_OK && !vkw_map_put(&build->pending, &uses[i], NULL))
            return vkw_fail_memory(err);
        repeats += again;
        results += code == VKW_OK;
        if (build->results.body.size >= VKW_BUNDLE_FULL)
            VKW_TRY(publish(build, err));
    }
    build->stuck |= results < lease->n_uses;
    build->unfinished += count - results;
    if (count < lease->n_uses)
        session_warn(session, "some recipes of %s are malformed or need a newer vkwarm",
                     build->app->name);
    build->published += results - repeats;
    session->task->build_done += results - repeats;
    VKW_TRY(task_progress(session->task, TASK_COMPILE, 0, 0, err));
    return vkw_now_us() >= build->publish_due ? publish(build, err) : VKW_OK;
}

static enum vkw_code wait_for_others(struct lease_loop *build, uint64_t taken,
                                     struct vkw_error *err)
{
    for (unsigned waited = 0; waited < WAIT_MS; waited += WAIT_STEP_MS) {
        VKW_TRY(task_progress(build->session->task, "other builders",
                              build->total - VKW_MIN(taken, build->total), build->total, err));
        usleep(WAIT_STEP_MS * 1000);
    }
    return VKW_OK;
}

/* A command waits until the others have published their shares, or have lost them to this builder.
 * One that is stuck does not, or two could each wait for what the other holds. */
static enum vkw_code build_all(struct lease_loop *build, struct vkw_error *err)
{
    struct fleet_session *session = build->session;
    VKW_AUTO(vkw_arena) arena = {0};
    Vkw__Lease *lease;
    /* Takes back what this machine held when it was last killed. */
    VKW_TRY(request_lease(build, 0, &arena, &lease, err));
    for (uint32_t count = LEASE_FIRST;;) {
        vkw_arena_clear(&arena);
        VKW_TRY(request_lease(build, count, &arena, &lease, err));
        if (!lease->n_uses && build->results.body.size) {
            VKW_TRY(publish(build, err));
            continue;
        }
        if (!lease->n_uses && (!lease->taken || build->stuck || session->task->background)) {
            if (lease->taken && !build->stuck)
                session->retry_in_ms = 1000ULL * VKW_MAX(lease->seconds, 1);
            return head_refresh(session, err);
        }
        if (!lease->n_uses) {
            VKW_TRY(wait_for_others(build, lease->taken, err));
            continue;
        }
        uint64_t aim = vkw_deadline_in_ms(VKW_MIN(LEASE_AIM_MS, 1000ULL * lease->seconds / 16));
        VKW_TRY(build_lease(build, lease, &arena, err));
        count = vkw_now_us() < aim ? VKW_MIN(4 * count, LEASE_MOST)
                                   : VKW_MAX(count * 3 / 4, LEASE_FIRST);
    }
}

/* Even a cancelled loop gives its leases back, so that the next need not wait them out. */
static void release(struct lease_loop *build)
{
    struct fleet_session *session = build->session;
    VKW_AUTO(vkw_arena) arena = {0};
    Vkw__Lease *lease;
    session->grace_until = vkw_deadline_in_ms(RELEASE_MS);
    request_lease(build, 0, &arena, &lease, NULL);
    session->grace_until = 0;
}

static enum vkw_code build_target(struct remote_app *remote, const struct app_target *target,
                                  struct totals *totals, struct vkw_error *err)
{
    struct fleet_session *session = remote->session;
    const struct vkw_hash *name = &target->device.target.name;
    VKW_AUTO(lease_loop)
    build = {session,         pack_set_app(target->set),
             &target->device, target->set,
             totals,          .pending = VKW_SET(struct vkw_pipeline_key)};
    build.results = (struct build_results){session->store, &target->device.target, target->set,
                                           .named = VKW_SET(struct vkw_ref)};
    build.listed = target->device.target;
    build.listed.name = *vkw_manifest_list_name(remote->manifest, &target->device.target);
    build.total = vkw_manifest_missing(remote->manifest, &build.listed.name);
    if (!build.total)
        return VKW_OK;
    session->task->app = build.app->name;
    session->task->build_total =
        VKW_MAX(session->task->build_total, session->task->build_done + build.total);
    VKW_TRY(state_machine(session->store, build.holder, err));
    for (size_t i = 0; i < sizeof build.holder; i++)
        build.holder[i] ^= build.app->id.bytes[i] ^ name->bytes[i];
    build.publish_due = vkw_deadline_in_ms(PUBLISH_MS);
    enum vkw_code code = build_all(&build, err);
    release(&build);
    VKW_TRY(code);
    /* With the new manifest at hand, the next sync needs only its one request. */
    VKW_TRY(remote_app_open(remote, session, &build.app->id, err));
    if (build.published)
        vkw_log(VKW_LOG_INFO, "published %llu pipelines of %s", (unsigned long long)build.published,
                build.app->name);
    if (!build.unfinished)
        return VKW_OK;
    return vkw_fail(err, VKW_DRIVER, "%llu pipelines gave neither a blob nor a reason%s%s",
                    (unsigned long long)build.unfinished, totals->reason_count ? ": " : "",
                    totals->reason_count ? totals->reasons[totals->reason_count - 1].text : "");
}

/* Whether all profiles get the device's own target, and the fleet lacks nothing for that. Otherwise
 * it takes the recipes to tell. */
static bool is_complete(const Vkw__Manifest *manifest, const struct vkw_hash *target)
{
    const Vkw__Manifest__TargetBlobs *blobs = vkw_manifest_target_blobs(manifest, target);
    return !vkw_manifest_missing(manifest, target) && !(blobs && blobs->coverage->other_target);
}

uint64_t build_count_missing(struct fleet_session *session, const struct vkw_hash *id,
                             const struct device_list *devices)
{
    VKW_AUTO(remote_app) remote = {0};
    struct vkw_error ignored;
    uint64_t missing = 0;
    if (remote_app_open(&remote, session, id, &ignored))
        return 0;
    const struct app *app = store_find_app(session->store, remote.manifest->name);
    for (size_t i = 0; i < devices->count && !(app && app->disabled); i++)
        missing += vkw_manifest_missing(
            remote.manifest, vkw_manifest_list_name(remote.manifest, &devices->devices[i].target));
    return missing;
}

enum vkw_code build_app(struct fleet_session *session, const struct vkw_hash *id,
                        const struct probed_device *device, struct totals *totals,
                        struct vkw_error *err)
{
    VKW_AUTO(remote_app) remote = {0};
    VKW_TRY(remote_app_open(&remote, session, id, err));
    const struct vkw_hash *own = &device->target.name;
    struct app *app = store_find_app(session->store, remote.manifest->name);
    if (is_complete(remote.manifest, vkw_manifest_list_name(remote.manifest, &device->target)) ||
        (app && app->disabled)) {
        if (!app || !app_is_followed(app))
            remote_app_tidy(&remote);
        return VKW_OK;
    }
    VKW_TRY(store_app(session->store, remote.manifest->name, &app, err));
    VKW_TRY(pull_app(session, app, NULL, false, err));
    const struct target_choice choice = {.prefix = VKW_BYTES(own, sizeof *own),
                                         .for_builder = true};
    struct app_targets targets;
    VKW_TRY(app_targets_find(session->sync->setup.pool, app, &choice, &targets, err));
    /* The device's own target goes last, as it is the one that is_complete looks at. */
    struct vkw_error first = {VKW_OK};
    for (int last = 0; last < 2; last++) {
        for (const struct app_target *item = targets.items; item < targets.items + targets.count;
             item++) {
            if (vkw_hash_equal(&item->device.target.name, own) != last)
                continue;
            enum vkw_code code = build_target(&remote, item, totals, err);
            /* A card with another layout may have taken the base name meanwhile. */
            if (code == VKW_CONFLICT && (code = head_refresh(session, err)) == VKW_OK &&
                (code = remote_app_open(&remote, session, id, err)) == VKW_OK)
                code = build_target(&remote, item, totals, err);
            if (vkw_wrap(err, code, "cannot build %s", app->name) != VKW_DRIVER)
                VKW_TRY(code);
            else if (!first.code)
                first = *err;
        }
    }
    return first.code ? vkw_fail(err, VKW_DRIVER, "%s", first.message) : VKW_OK;
}
