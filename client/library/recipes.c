/* Tracking handles, submitting pipelines and getting their blobs. */
#include <stdlib.h>

#include "client/core/create_info.h"
#include "client/core/record/submit.h"
#include "client/library/client.h"
#include "lib/util/clock.h"

#define SHUN_MS 30000

enum vkw_code client_pipeline_kind(const vkwarm_client *client, const void *info,
                                   enum vkw_kind *kind, struct vkw_error *err)
{
    VKW_TRY(client_need_device(client, err));
    *kind = info ? info_kind(info) : 0;
    if (!vkw_kind_is_pipeline(*kind))
        return vkw_fail(err, VKW_INVALID, "that is not the create info of a pipeline");
    return VKW_OK;
}

static enum vkw_code track(vkwarm_client *client, uint64_t handle, const void *info,
                           struct vkw_error *err)
{
    VKW_TRY(client_need_device(client, err));
    enum vkw_kind kind = info ? info_kind(info) : 0;
    if (!kind || !handle)
        return vkw_fail(err, VKW_INVALID, "that is no handle and create info that pipelines use");
    if (kind == VKW_KIND_MODULE) {
        const VkShaderModuleCreateInfo *module = info;
        VKW_TRY(source_check(&(vkwarm_source){module->pCode, module->codeSize}, err));
    }
    return device_cache_track(client->device_cache, kind, handle, info, err);
}

vkwarm_result vkwarm_track(vkwarm_client *client, uint64_t handle, const void *create_info)
{
    return client_result(track(client, handle, create_info, client_error()));
}

void vkwarm_forget(vkwarm_client *client, VkObjectType type, uint64_t handle)
{
    static const VkObjectType types[] = {
        [VKW_KIND_MODULE] = VK_OBJECT_TYPE_SHADER_MODULE,
        [VKW_KIND_CONVERSION] = VK_OBJECT_TYPE_SAMPLER_YCBCR_CONVERSION,
        [VKW_KIND_SAMPLER] = VK_OBJECT_TYPE_SAMPLER,
        [VKW_KIND_SET_LAYOUT] = VK_OBJECT_TYPE_DESCRIPTOR_SET_LAYOUT,
        [VKW_KIND_PIPELINE_LAYOUT] = VK_OBJECT_TYPE_PIPELINE_LAYOUT,
        [VKW_KIND_RENDER_PASS] = VK_OBJECT_TYPE_RENDER_PASS,
        [VKW_KIND_GRAPHICS] = VK_OBJECT_TYPE_PIPELINE,
    };
    for (unsigned family = 0; client && client->device_cache && family < VKW_COUNT(types); family++)
        if (types[family] == type)
            handle_map_remove(&client->device_cache->map, family, handle);
}

struct fetch {
    const struct device_cache *device_cache;
    const struct vkw_hash *recipe;
    struct vkw_buffer *out; /* NULL to leave the data with the daemon */
    struct blob_candidate candidate;
};

static enum vkw_code fetch_blob(struct daemon_connection *connection, void *context,
                                struct vkw_error *err)
{
    struct fetch *fetch = context;
    Vkw__Use use = VKW__USE__INIT;
    use.recipe = vkw_binary_hash(fetch->recipe);
    use.profile = vkw_binary_hash(&fetch->device_cache->profile->named.ref.name);
    Vkw__GetBlobs get = VKW__GET_BLOBS__INIT;
    get.n_uses = 1;
    get.uses = &(Vkw__Use *){&use};
    get.without_data = !fetch->out;
    Vkw__Reply *reply;
    VKW_TRY(connection_call(connection, CONNECTION_REQUEST(GET_BLOBS, get_blobs, &get),
                            VKW__REPLY__BODY_BLOBS, &reply, err));
    if (reply->blobs->n_blobs != 1)
        return connection_reject(connection, err);
    const Vkw__Blob *blob = reply->blobs->blobs[0];
    struct blob_candidate found = {.cost_us = blob->cost_us, .exact = blob->exact};
    /* A daemon of the first release always sends the data, and no id. */
    uint32_t size = blob->size ? blob->size : (uint32_t)blob->data.len;
    found.id = (struct blob_id){blob->size ? blob->id : vkw_checksum(blob->data.data, size, 0),
                                size, size};
    if (!fetch->out) {
        fetch->candidate = found;
        return VKW_OK;
    }
    if (!vkw_target_owns(&fetch->device_cache->target, VKW_FIELD(blob->data)))
        return vkw_fail(err, VKW_NOT_FOUND, "there is no blob for this pipeline and driver");
    vkw_buffer_clear(fetch->out);
    vkw_buffer_append(fetch->out, blob->data.data, blob->data.len);
    if (fetch->out->failed)
        return vkw_fail_memory(err);
    found.blob = VKW_VIEW(*fetch->out);
    fetch->candidate = found;
    return VKW_OK;
}

static bool may_wait(const vkwarm_client *client)
{
    return recorder_is_remote(client->device_cache->recorder) &&
           vkw_now_us() >= client->shunned_until;
}

static void shun_after(vkwarm_client *client, enum vkw_code code)
{
    if (code == VKW_TIMEOUT || code == VKW_UNAVAILABLE)
        client->shunned_until = vkw_deadline_in_ms(code == VKW_TIMEOUT ? SHUN_MS : SHUN_MS / 30);
}

static bool find_module_for_create(void *client, const struct vkw_identifier *identifier,
                                   struct vkw_hash *module)
{
    enum vkw_code code = client_find_module(client, identifier, may_wait(client), module, NULL);
    shun_after(client, code);
    return code == VKW_OK;
}

static struct blob_candidate find_blob_for_create(void *context, const struct vkw_hash *recipe,
                                                  struct vkw_buffer *out)
{
    vkwarm_client *client = context;
    struct fetch fetch = {client->device_cache, recipe, out};
    if (may_wait(client))
        shun_after(client, client_run(client, fetch_blob, &fetch, NULL));
    return fetch.candidate;
}

struct sources client_sources(vkwarm_client *client)
{
    return (struct sources){find_module_for_create, find_blob_for_create, client};
}

struct asking {
    vkwarm_client *client;
    enum vkw_code code;
    struct vkw_error *err;
};

static bool ask_for_module(void *context, const struct vkw_identifier *identifier,
                           struct vkw_hash *module)
{
    struct asking *asking = context;
    if (pack_cache_find_module(recorder_pack_cache(asking->client->device_cache->recorder),
                               identifier, module))
        return true;
    if (asking->code == VKW_OK)
        asking->code = client_find_module(asking->client, identifier, true, module, asking->err);
    return asking->code == VKW_OK;
}

static enum vkw_code describe(vkwarm_client *client, const void *info,
                              struct encoded_info *encoding, struct vkw_error *err)
{
    enum vkw_kind kind;
    VKW_TRY(client_pipeline_kind(client, info, &kind, err));
    struct asking asking = {client, VKW_OK, err};
    VKW_TRY(encoded_info_write(encoding, &client->device_cache->map, kind, info, ask_for_module,
                               &asking, err));
    return asking.code;
}

struct submission {
    struct encoded_object *profile;
    struct submit_item *item;
    uint32_t wait_ms;
};

static enum vkw_code send_use(struct daemon_connection *connection, void *context,
                              struct vkw_error *err)
{
    const struct submission *submission = context;
    struct submit_item *item = submission->item;
    struct vkw_error reason = {0};
    struct submitter submitter = {connection, submission->profile, VKW__SUBMIT__PRIMING__BACKGROUND,
                                  &reason};
    VKW_TRY(submit_all(&submitter, item, err));
    if (item->delivered && submission->wait_ms) {
        item->delivered = false;
        submitter.priming = VKW__SUBMIT__PRIMING__WAIT;
        connection->deadline = vkw_deadline_in_ms(submission->wait_ms);
        VKW_TRY(submit_all(&submitter, item, err));
    }
    if (!item->delivered)
        return vkw_fail(err, VKW_NOT_FOUND, "the daemon lacks a module or library; register it");
    if (item->outcome == VKW__OUTCOME__UNSUPPORTED)
        return vkw_fail(err, VKW_UNSUPPORTED, "%s", reason.message);
    if (item->outcome == VKW__OUTCOME__FAILED)
        return vkw_fail(err, VKW_DRIVER, "%s", reason.message);
    if (item->outcome == VKW__OUTCOME__RECORDED && submission->wait_ms)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "it is recorded, but the daemon cannot compile it%s%s",
                        *reason.message ? ": " : "", reason.message);
    return VKW_OK;
}

static enum vkw_code submit(vkwarm_client *client, const void *info, uint32_t wait_ms,
                            struct vkw_error *err)
{
    VKW_AUTO(encoded_info) encoding = {0};
    VKW_TRY(describe(client, info, &encoding, err));
    struct device_cache *device_cache = client->device_cache;
    /* Modules travel with the recorder, and must be there first. */
    device_cache_record_inline_modules(device_cache, &encoding);
    VKW_TRY(recorder_flush(device_cache->recorder, vkw_deadline_in_ms(client->timeout_ms), err));

    struct encoded_object *object = encoded_info_keep(&encoding);
    struct submission submission = {device_cache->profile,
                                    submit_item_create(object, VKW_BYTES(NULL, 0)), wait_ms};
    encoded_object_release(object);
    if (!submission.item)
        return vkw_fail_memory(err);
    enum vkw_code code = client_run(client, send_use, &submission, err);
    submit_items_destroy(submission.item);
    if (!code && wait_ms)
        recorder_flush(device_cache->recorder, vkw_deadline_in_ms(client->timeout_ms), NULL);
    return code;
}

vkwarm_result vkwarm_submit(vkwarm_client *client, const void *pipeline_info, uint32_t wait_ms)
{
    return client_result(submit(client, pipeline_info, wait_ms, client_error()));
}

static enum vkw_code get_blob(vkwarm_client *client, const void *info, void **data, size_t *size,
                              struct vkw_error *err)
{
    if (!data || !size)
        return vkw_fail(err, VKW_INVALID, "`data` or `size` is null");
    *data = NULL;
    *size = 0;
    VKW_AUTO(encoded_info) encoding = {0};
    VKW_TRY(describe(client, info, &encoding, err));
    VKW_AUTO(vkw_blob_reader) reader = {0};
    struct fetch fetch = {client->device_cache, &encoding.named.ref.name, &reader.plain};
    fetch.candidate = pack_cache_find_blob(recorder_pack_cache(client->device_cache->recorder),
                                           fetch.recipe, client->device_cache->variant, 0, &reader);
    if (!vkw_target_owns(&client->device_cache->target, fetch.candidate.blob))
        VKW_TRY(client_run(client, fetch_blob, &fetch, err));
    *data = malloc(fetch.candidate.blob.size);
    if (!*data)
        return vkw_fail_memory(err);
    *size = fetch.candidate.blob.size;
    memcpy(*data, fetch.candidate.blob.data, *size);
    return VKW_OK;
}

vkwarm_result vkwarm_get_blob(vkwarm_client *client, const void *pipeline_info, void **data,
                              size_t *size)
{
    return client_result(get_blob(client, pipeline_info, data, size, client_error()));
}

void vkwarm_free(void *data)
{
    free(data);
}
