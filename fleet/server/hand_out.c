/* Answers a builder with the most used pipelines that nobody has built or taken. */
#include "fleet/server/handlers.h"

#include <stdlib.h>

#include "fleet/catalog/work_order.h"
#include "fleet/maintenance/null_device.h"
#include "lib/util/clock.h"

#define QUEUE_MAX 65536
/* Filling a queue reads all of an app's uses, so it is kept this many times as long as it took. */
#define QUEUE_LIFETIME 20

struct open_work {
    struct vkw_pipeline_key use;
    uint64_t weight;
    struct work_place place;
    uint64_t arrival;
};

struct search {
    struct fleet_server *server;
    const struct vkw_hash *app;
    struct vkw_hash target;
    uint64_t blobs; /* a checksum of the two */
    struct work_queue *queue;
    const Vkw__Manifest *manifest;
};

static int by_urgency(const void *left, const void *right)
{
    const struct open_work *a = left, *b = right;
    if (a->weight != b->weight)
        return a->weight > b->weight ? -1 : 1;
    /* A builder starts a worker for each profile of a lease. */
    int order = memcmp(&a->use.profile, &b->use.profile, sizeof a->use.profile);
    order = order ? order : work_place_compare(&a->place, &b->place);
    return order ? order : (a->arrival > b->arrival) - (a->arrival < b->arrival);
}

static void queue_trim(struct work_queue *queue)
{
    size_t count = VKW_LENGTH(queue->jobs, struct open_work);
    if (count)
        qsort(queue->jobs.data, count, sizeof(struct open_work), by_urgency);
    queue->jobs.size = VKW_MIN(count, QUEUE_MAX) * sizeof(struct open_work);
}

static uint64_t key_of(const struct search *search, const struct vkw_pipeline_key *use)
{
    return vkw_checksum(use, sizeof *use, search->blobs);
}

static enum vkw_code is_open(struct search *search, const struct vkw_pipeline_key *use, bool *open,
                             struct vkw_error *err)
{
    uint64_t status, key = key_of(search, use);
    VKW_TRY(index_compile_status(search->server->index, search->app, &search->target, use, &status,
                                 err));
    *open = !status && !leases_is_taken(&search->server->leases, key) &&
            !vkw_manifest_withdraws(search->manifest, use, &search->target);
    return VKW_OK;
}

static enum vkw_code consider(void *context, struct vkw_bytes key, struct vkw_bytes value,
                              struct vkw_error *err)
{
    struct search *search = context;
    struct open_work job;
    if (key.size != sizeof job.use || value.size != sizeof job.arrival)
        return vkw_fail(err, VKW_CORRUPT, "the index is damaged; stop the server and delete it");
    memcpy(&job.use, key.data, key.size);
    job.arrival = vkw_load64(value.data);
    bool open;
    VKW_TRY(is_open(search, &job.use, &open, err));
    if (!open)
        return VKW_OK;
    VKW_TRY(index_get(search->server->index, search->app, INDEX_WEIGHT, key, &job.weight, err));
    VKW_TRY(work_place_find(search->server->index, search->app, &job.use.recipe, &job.place, err));
    struct vkw_buffer *jobs = &search->queue->jobs;
    vkw_buffer_append(jobs, &job, sizeof job);
    if (jobs->size == 2 * sizeof job * QUEUE_MAX)
        queue_trim(search->queue);
    return jobs->failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code queue_fill(struct search *search, struct vkw_error *err)
{
    uint64_t start = vkw_now_us();
    struct work_queue *queue = search->queue;
    vkw_buffer_clear(&queue->jobs);
    queue->next = 0;
    VKW_TRY(index_scan(search->server->index, search->app, INDEX_USE, consider, search, err));
    queue_trim(queue);
    queue->expires = start + QUEUE_LIFETIME * (vkw_now_us() - start);
    return VKW_OK;
}

static enum vkw_code hand_out(struct http_call *call, struct search *search, uint64_t id,
                              size_t count, Vkw__Lease *lease, struct vkw_error *err)
{
    struct leases *leases = &call->server->leases;
    struct work_queue *queue = search->queue;
    for (; lease->n_uses < count && queue->next < VKW_LENGTH(queue->jobs, struct open_work);
         queue->next++) {
        const struct vkw_pipeline_key *use =
            &((struct open_work *)queue->jobs.data)[queue->next].use;
        bool open;
        VKW_TRY(is_open(search, use, &open, err));
        if (!open)
            continue;
        Vkw__Use *item = vkw_message_create(&vkw__use__descriptor, &call->arena);
        if (!item || !leases_take(leases, id, key_of(search, use)))
            return vkw_fail_memory(err);
        item->recipe = vkw_binary_copy(&call->arena, &use->recipe, VKW_HASH_SIZE);
        item->profile = vkw_binary_copy(&call->arena, &use->profile, VKW_HASH_SIZE);
        VKW_PUSH(&call->arena, lease, uses, item);
    }
    return VKW_OK;
}

static enum vkw_code take(struct http_call *call, const Vkw__LeaseRequest *request, uint64_t id,
                          Vkw__Lease *lease, struct vkw_error *err)
{
    struct fleet_server *server = call->server;
    struct leases *leases = &server->leases;
    VKW_TRY(leases_renew(leases, id, vkw_deadline_in_ms(1000ULL * lease->seconds), err));
    if (!request->count)
        return VKW_OK;

    struct search search = {server, &call->app, *VKW_HASH_AT(request->target)};
    VKW_AUTO(snapshot) snapshot = {0};
    struct app_snapshot view;
    VKW_TRY(catalog_load(server->fleet, &snapshot, err));
    VKW_TRY(app_snapshot_open(&view, server->fleet, &snapshot, &call->app, NULL, err));
    VKW_TRY(null_device_redirect(&view, VKW_HASH_AT(call->member->signer), &search.target, err));
    search.blobs = vkw_checksum(&search.target, VKW_HASH_SIZE, vkw_load64(&call->app));
    const Vkw__Head__App *entry = vkw_head_entry(snapshot.head, &call->app);
    uint64_t missing = vkw_manifest_missing(view.manifest, &search.target);
    if (entry->disabled || entry->evicted || !missing)
        return VKW_OK;
    VKW_TRY(index_follow(server->index, &view, &search.target, err));
    search.manifest = view.manifest;
    search.queue = vkw_map_put(&leases->queues, &search.blobs, NULL);
    if (!search.queue)
        return vkw_fail_memory(err);
    size_t count = VKW_MIN(request->count, VKW_LEASE_MAX);
    /* A queue from before recipes were taken out may hold them. */
    if (search.queue->generation != view.manifest->generation)
        vkw_buffer_clear(&search.queue->jobs);
    search.queue->generation = view.manifest->generation;
    VKW_TRY(hand_out(call, &search, id, count, lease, err));
    const Vkw__Manifest__TargetBlobs *blobs =
        vkw_manifest_target_blobs(view.manifest, &search.target);
    const uint64_t facts[] = {snapshot.head->epoch, view.manifest->use_count,
                              view.manifest->generation, blobs ? blobs->generation : 0,
                              leases->releases};
    uint64_t stamp = vkw_checksum(facts, sizeof facts, 0);
    if (!lease->n_uses && (search.queue->stamp != stamp || search.queue->next == QUEUE_MAX)) {
        VKW_TRY(queue_fill(&search, err));
        search.queue->stamp = stamp;
        VKW_TRY(hand_out(call, &search, id, count, lease, err));
    }
    lease->taken = lease->n_uses ? 0 : missing;
    /* Following the index can take longer than a lease lasts. */
    return leases_renew(leases, id, vkw_deadline_in_ms(1000ULL * lease->seconds), err);
}

enum vkw_code serve_lease(struct http_call *call, struct vkw_error *err)
{
    void *message;
    VKW_TRY(call_parse(call, &vkw__lease_request__descriptor, &message, err));
    const Vkw__LeaseRequest *request = message;
    if (request->target.len != VKW_HASH_SIZE || request->holder.len != VKW_HOLDER_SIZE)
        return vkw_fail(err, VKW_INVALID, "a lease needs a target and a holder");
    struct fleet_server *server = call->server;
    uint64_t id =
        vkw_checksum(request->holder.data, VKW_HOLDER_SIZE, vkw_load64(call->member->signer.data));
    Vkw__Lease lease = VKW__LEASE__INIT;
    lease.shares_blobs = true;
    lease.seconds = (uint32_t)(server->fleet->settings.lease_ms / 1000);

    pthread_mutex_lock(&server->write_lock);
    leases_expire(&server->leases, vkw_now_us());
    enum vkw_code code = request->release ? VKW_OK : take(call, request, id, &lease, err);
    if (request->release)
        leases_release(&server->leases, id);
    pthread_mutex_unlock(&server->write_lock);
    return code == VKW_OK ? call_reply(call, &lease, err) : code;
}
