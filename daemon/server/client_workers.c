#include "daemon/server/client_workers.h"

#include "daemon/server/private_set.h"
#include "daemon/store/private_target.h"
#include "daemon/store/sightings.h"
#include "lib/recipe/options.h"

static enum vkw_code start(const struct worker_host *host, int socket, bool is_32_bit,
                           struct vkw_error *err)
{
    const struct client_workers *workers = (const struct client_workers *)host;
    Vkw__StartWorker body = VKW__START_WORKER__INIT;
    body.is_32_bit = is_32_bit;
    Vkw__Reply reply = VKW__REPLY__INIT;
    reply.body_case = VKW__REPLY__BODY_START_WORKER;
    reply.start_worker = &body;
    return call_stream_fd(workers->call, &reply, socket, err);
}

static bool resolve(const struct worker_host *host, const struct vkw_hash *name,
                    struct vkw_target *target, struct vkw_hash *real_name)
{
    const struct app_targets *targets = &((const struct client_workers *)host)->targets;
    for (const struct app_target *item = targets->items; item < targets->items + targets->count;
         item++) {
        if (vkw_hash_equal(&item->device.target.name, name)) {
            *target = item->device.target;
            *real_name = *client_target_real_name(item);
            return true;
        }
    }
    return false;
}

static enum vkw_code add_target(struct client_workers *workers, struct app *app,
                                struct app_target item, struct vkw_error *err)
{
    struct call *call = workers->call;
    struct pack_set *shared;
    VKW_TRY(call_pack_set(call, app, &item.device.target.name, &shared, err));
    VKW_TRY(call_private_set(call, shared, &item.set, err));
    store_note_target(call->daemon->store, &item.device.target, NULL);
    private_target_make(&item.device.target, &call->client->peer.owner, app);
    item.serving = item.set;
    workers->targets.items[workers->targets.count++] = item;
    return VKW_OK;
}

enum vkw_code client_workers_open(struct client_workers *workers, struct call *call,
                                  struct app *app, struct vkw_error *err)
{
    const char *options = call->request->options;
    VKW_TRY(call_check_owner(call, err));
    if (strlen(options) >= VKW_OPTIONS_MAX || !vkw_options_are_plain(options))
        return vkw_fail(err, VKW_INVALID, "the launch options are too long, or not plain words");
    workers->host = (struct worker_host){start, resolve, &call->task, options};
    workers->call = call;
    workers->config = call->daemon->config;
    workers->config.compile = true;
    workers->config.emulation = (struct vkw_emulation){0};
    VKW_TRY(device_probe_create_hosted(&workers->config, &workers->host, &workers->probe, err));
    VKW_TRY(pool_create_child(call->daemon->pool, &workers->config, workers->probe,
                              call->client->peer.id, &workers->pool, err));

    struct target_choice choice;
    struct app_targets found;
    VKW_TRY(call_target_choice(call, app, &choice, err));
    VKW_TRY(app_targets_list(workers->pool, app, &choice, &found, err));
    for (size_t i = 0; i < found.count; i++)
        VKW_TRY(add_target(workers, app, found.items[i], err));
    return VKW_OK;
}

void client_workers_finish(struct client_workers *workers)
{
    pool_destroy(workers->pool);
    device_probe_destroy(workers->probe);
}

void client_workers_keep(struct client_workers *workers, const struct app_targets *wanted)
{
    struct app_targets *targets = &workers->targets;
    size_t kept = 0;
    for (size_t i = 0; i < targets->count; i++)
        for (size_t j = 0; j < wanted->count; j++)
            if (vkw_hash_equal(client_target_real_name(&targets->items[i]),
                               &wanted->items[j].device.target.name)) {
                targets->items[kept++] = targets->items[i];
                break;
            }
    targets->count = kept;
}
