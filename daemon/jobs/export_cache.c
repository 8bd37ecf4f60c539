#include "daemon/jobs/export_cache.h"

#define PART_BYTES (2 * VKW_MIB)

struct merging {
    struct pack_set *set;
    merge_sink *sink;
    void *context;
    struct supervisor *supervisor;
    struct vkw_blob_reader reader;
    Vkw__Merge merge;
};

/* No second try: the cache so far would be lost with the worker. */
static enum vkw_code send_blobs(struct merging *merging, Vkw__WorkerReply **reply,
                                struct vkw_error *err)
{
    Vkw__WorkerRequest request = VKW__WORKER_REQUEST__INIT;
    request.body_case = VKW__WORKER_REQUEST__BODY_MERGE;
    request.merge = &merging->merge;
    if (merging->supervisor->arena.failed)
        return vkw_fail_memory(err);
    enum vkw_code code = supervisor_call(merging->supervisor, &request, reply, err);
    merging->merge.n_blobs = 0;
    return code;
}

static enum vkw_code add_use(void *context, const struct vkw_pipeline_key *use, bool links,
                             struct vkw_error *err)
{
    (void)links;
    struct merging *merging = context;
    struct vkw_arena *arena = &merging->supervisor->arena;
    struct vkw_bytes blob;
    struct vkw_blob_entry entry;
    enum vkw_code code =
        pack_set_read(merging->set, use, &merging->reader, &blob, &entry, NULL, err);
    if (code)
        return code == VKW_NOT_FOUND ? VKW_OK : code;
    VKW_PUSH(arena, &merging->merge, blobs, vkw_binary_copy(arena, blob.data, blob.size));
    if (arena->used < PART_BYTES)
        return VKW_OK;
    Vkw__WorkerReply *reply;
    code = send_blobs(merging, &reply, err);
    vkw_arena_clear(arena);
    return code;
}

static enum vkw_code run(struct supervisor *supervisor, const struct job_request *request,
                         struct result *result, struct vkw_error *err)
{
    (void)result;
    struct merging *merging = request->data;
    Vkw__WorkerReply *reply;
    merging->supervisor = supervisor;
    VKW_TRY(store_each_use(pool_store(supervisor->context), pack_set_app(merging->set), add_use,
                           merging, err));
    if (merging->merge.n_blobs)
        VKW_TRY(send_blobs(merging, &reply, err));
    for (;;) {
        vkw_arena_clear(&supervisor->arena);
        VKW_TRY(send_blobs(merging, &reply, err));
        if (!reply->blob.len)
            return VKW_OK;
        VKW_TRY(merging->sink(merging->context, VKW_FIELD(reply->blob), err));
    }
}

enum vkw_code merge_pack_set(struct pool *pool, struct pack_set *set, struct task *task,
                             merge_sink *sink, void *context, struct vkw_error *err)
{
    static const struct job_type type = {run};
    struct merging merging = {set, sink, context, .merge = VKW__MERGE__INIT};
    struct job_request request = {&type, *pack_set_target(set),
                                  .isolation_id = pool_new_isolation_id(pool), .data = &merging};
    VKW_TRY(pack_set_flush(set, err));
    enum vkw_code code = pool_run(pool, &request, task, err);
    vkw_blob_reader_finish(&merging.reader);
    return code;
}
