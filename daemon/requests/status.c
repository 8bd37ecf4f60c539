/* The daemon's state, its apps and its settings. */
#include <stdlib.h>

#include "daemon/jobs/prime_targets.h"
#include "daemon/jobs/proof.h"
#include "daemon/maintenance/background_prime.h"
#include "daemon/maintenance/budget.h"
#include "daemon/server/call.h"
#include "daemon/store/recipe_bytes.h"
#include "daemon/store/retired.h"
#include "daemon/store/sightings.h"
#include "daemon/store/titles.h"
#include "daemon/sync/sync.h"
#include "lib/recipe/vulkan.h"

static enum vkw_code describe_devices(struct call *call, Vkw__Status *status, struct vkw_error *err)
{
    struct device_list *list = VKW_ARENA_NEW(&call->arena, struct device_list, 1);
    Vkw__Target *targets = VKW_ARENA_NEW(&call->arena, Vkw__Target, PROBED_DEVICES_MAX);
    status->devices = vkw_message_list(&vkw__device__descriptor, PROBED_DEVICES_MAX, &call->arena);
    if (!list || !targets || !status->devices)
        return vkw_fail_memory(err);
    device_probe_list(call->daemon->probe, list);
    status->n_devices = list->count;
    for (size_t i = 0; i < list->count; i++) {
        targets[i] = vkw_target_message(&list->devices[i].target);
        status->devices[i]->name = vkw_binary_hash(&list->devices[i].target.name);
        status->devices[i]->target = &targets[i];
        status->devices[i]->caches = list->devices[i].caches;
        status->devices[i]->api_version = list->devices[i].api_version;
        status->devices[i]->headers_version = VK_HEADER_VERSION_COMPLETE;
        struct compile_status compile_status;
        if (proof_has_failed(call->daemon->store, &list->devices[i].target.name, NULL,
                             &compile_status))
            status->devices[i]->problem = call_text(call, compile_status.reason);
    }
    if (!list->count)
        status->driver_problem = list->problem.message;
    return VKW_OK;
}

static enum vkw_code describe_fleets(struct call *call, Vkw__Status *status, struct vkw_error *err)
{
    struct fleet_status fleet;
    for (size_t slot = 0; slot < SYNC_FLEETS_MAX; slot++) {
        if (!sync_fleet_status(call->daemon->sync, slot, &fleet))
            continue;
        Vkw__FleetStatus *item = vkw_message_create(&vkw__fleet_status__descriptor, &call->arena);
        if (!item)
            return vkw_fail_memory(err);
        item->id = vkw_binary_copy(&call->arena, &fleet.id, sizeof fleet.id);
        item->url = call_text(call, fleet.url.text);
        item->summary = call_text(call, fleet.fleet.text);
        item->problem = call_text(call, fleet.problem.text);
        item->head_issued = fleet.head_issued_ms / 1000;
        item->head_expires = fleet.head_expires_ms / 1000;
        VKW_PUSH(&call->arena, status, fleets, item);
    }
    return VKW_OK;
}

static Vkw__AppTarget *describe_target(struct call *call, const struct vkw_target *given)
{
    Vkw__AppTarget *described = vkw_message_create(&vkw__app_target__descriptor, &call->arena);
    const struct vkw_target *target = vkw_arena_copy(&call->arena, given, sizeof *target);
    if (!described || !target)
        return NULL;
    Vkw__Target message = vkw_target_message(target);
    described->name = vkw_binary_hash(&target->name);
    described->target = vkw_arena_copy(&call->arena, &message, sizeof message);
    return described;
}

static enum vkw_code add_if_out_of_reach(struct call *call, struct app *app, Vkw__Status *status,
                                         struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) sightings = {0};
    struct vkw_target known;
    if (!app->listed || store_sightings(call->daemon->store, app, &sightings, NULL) ||
        !sightings.size)
        return VKW_OK;
    const struct sighting *last = (const void *)sightings.data;
    if (last->local || device_probe_find_cached(call->daemon->probe, &last->target.name, &known))
        return VKW_OK;
    Vkw__App *entry = vkw_message_create(&vkw__app__descriptor, &call->arena);
    Vkw__AppTarget *target = describe_target(call, &last->target);
    if (!entry || !target)
        return vkw_fail_memory(err);
    entry->name = app->name;
    VKW_PUSH(&call->arena, entry, targets, target);
    VKW_PUSH(&call->arena, status, out_of_reach, entry);
    return VKW_OK;
}

enum vkw_code handle_status(struct call *call, struct vkw_error *err)
{
    struct daemon *daemon = call->daemon;
    Vkw__Status *status = call_reply(call, VKW__REPLY__BODY_STATUS);
    if (!status)
        return vkw_fail_memory(err);
    VKW_TRY(describe_devices(call, status, err));
    VKW_TRY(describe_fleets(call, status, err));

    /* In the order that work moves, so that none slips between the counts. */
    status->queued = background_prime_backlog(daemon->background_prime);
    struct pool_status pool = pool_status(daemon->pool);
    status->queued += pool.jobs;
    for (struct app *app = store_apps(daemon->store); app; app = app->next) {
        status->apps += app->listed;
        VKW_TRY(add_if_out_of_reach(call, app, status, err));
        for (const struct pack_set *set = app->pack_sets; set; set = pack_set_next(set))
            status->queued += pack_set_staged(set);
    }
    struct sync_status fleet;
    sync_status(daemon->sync, &fleet);
    status->release = VKW_VERSION;
    status->workers = (uint32_t)daemon->config.workers;
    status->workers_running = pool.workers;
    status->compiles = daemon->config.compile;
    status->held_back = call_text(call, pool.held_back);
    status->disk_bytes = vkw_folder_usage(store_folder(daemon->store));
    status->disk_budget = daemon->config.disk_budget;
    status->disk_problem = call_text(call, budget_problem(daemon->budget).message);
    status->fleet = call_text(call, fleet.fleet.text);
    status->fleet_problem = call_text(call, fleet.problem.text);
    status->state_dir = call_text(call, store_folder(daemon->store));
    status->sandbox = call_text(call, process_sandbox_name(&daemon->config));
    return VKW_OK;
}

enum vkw_code handle_try_worker(struct call *call, struct vkw_error *err)
{
    struct probed_device device;
    struct trial trial;
    struct compile_status compile_status;
    VKW_TRY(call_device(call, &device, err));
    VKW_TRY(proof_run_trial(call->daemon->pool, &device.target.name, &call->task, &trial, err));
    Vkw__Trial *reply = call_reply(call, VKW__REPLY__BODY_TRIAL);
    if (!reply)
        return vkw_fail_memory(err);
    reply->refused_calls = call_text(call, trial.refused.names);
    reply->worker_problem = call_text(call, trial.problem.message);
    if (proof_has_failed(call->daemon->store, &device.target.name, NULL, &compile_status))
        reply->cache_problem = call_text(call, compile_status.reason);
    return VKW_OK;
}

static enum vkw_code describe_targets(struct call *call, const struct app_targets *targets,
                                      const struct totals *all, Vkw__App *entry,
                                      struct vkw_error *err)
{
    for (const struct app_target *item = targets->items; item < targets->items + targets->count;
         item++) {
        struct totals totals = {0};
        if (targets->count > 1)
            VKW_TRY(
                count_ready_on(call->daemon->pool, item, 1, &call->task, NULL, NULL, &totals, err));
        Vkw__AppTarget *described = describe_target(call, &item->device.target);
        if (!described)
            return vkw_fail_memory(err);
        described->local = item->local;
        described->seen = item->seen;
        described->caches = item->device.caches;
        described->total = all->total;
        described->ready = targets->count > 1 ? totals.ready : all->ready;
        VKW_PUSH(&call->arena, entry, targets, described);
    }
    uint64_t lacking;
    struct vkw_text why;
    VKW_TRY(count_out_of_reach(call->daemon->pool, targets, &call->task, &lacking, &why, err));
    entry->problem = call_text(call, lacking ? why.text : all->reasons[0].text);
    return VKW_OK;
}

static enum vkw_code count_retired(void *count, const struct vkw_pipeline_key *use, bool links,
                                   struct vkw_error *err)
{
    (void)use, (void)links, (void)err;
    ++*(uint64_t *)count;
    return VKW_OK;
}

static enum vkw_code describe_app(struct call *call, struct app *app, Vkw__Apps *reply,
                                  struct vkw_error *err)
{
    struct store *store = call->daemon->store;
    struct app_targets targets = {0};
    struct totals totals = {0};
    enum vkw_code code = call_app_targets(call, app, &targets, err);
    if (code == VKW_DRIVER) {
        /* Without a device the app is still listed, with nothing ready. */
        struct pack_set *set;
        VKW_TRY(store_pack_set(store, app, &(struct vkw_hash){{0}}, &set, err));
        VKW_TRY(count_ready(store, set, &call->task, NULL, NULL, &totals, err));
    } else {
        VKW_TRY(code);
        VKW_TRY(count_ready_on(call->daemon->pool, targets.items, targets.count, &call->task, NULL,
                               NULL, &totals, err));
    }
    Vkw__App *entry = vkw_message_create(&vkw__app__descriptor, &call->arena);
    if (!entry)
        return vkw_fail_memory(err);
    entry->name = app->name;
    entry->title = call_text(call, store_title(call->daemon->store, app).text);
    entry->total = totals.total;
    entry->ready = totals.ready;
    entry->bytes = store_app_bytes(call->daemon->store, app);
    entry->recipe_bytes = store_recipe_bytes(call->daemon->store, app);
    entry->pinned = app->pinned;
    entry->disabled = app->disabled;
    entry->subscribed = app->subscribed;
    entry->last_used = app->last_used;
    VKW_TRY(store_each_retired_use(store, app, count_retired, &entry->retired, err));
    VKW_PUSH(&call->arena, reply, apps, entry);
    return describe_targets(call, &targets, &totals, entry, err);
}

static int by_name(const void *a, const void *b)
{
    return strcmp((*(Vkw__App *const *)a)->name, (*(Vkw__App *const *)b)->name);
}

enum vkw_code handle_apps(struct call *call, struct vkw_error *err)
{
    Vkw__Apps *reply = call_reply(call, VKW__REPLY__BODY_APPS);
    if (!reply)
        return vkw_fail_memory(err);
    for (struct app *app = store_apps(call->daemon->store); app; app = app->next)
        if (app->listed && (!*call->request->app || strcmp(app->name, call->request->app) == 0))
            VKW_TRY(describe_app(call, app, reply, err));
    if (reply->n_apps)
        qsort(reply->apps, reply->n_apps, sizeof(Vkw__App *), by_name);
    return VKW_OK;
}

enum vkw_code handle_settings(struct call *call, struct vkw_error *err)
{
    Vkw__Settings *reply = call_reply(call, VKW__REPLY__BODY_SETTINGS);
    struct vkw_setting_text text;
    for (size_t i = 0;
         reply && vkw_settings_describe(&call->daemon->config.settings, i, &call->arena, &text);
         i++) {
        Vkw__Setting *setting = vkw_message_create(&vkw__setting__descriptor, &call->arena);
        if (!setting)
            return vkw_fail_memory(err);
        setting->name = (char *)text.name;
        setting->value = (char *)text.value;
        setting->origin = call_text(call, text.origin);
        VKW_PUSH(&call->arena, reply, settings, setting);
    }
    if (!reply)
        return vkw_fail_memory(err);
    const struct vkw_config *config = &call->daemon->config;
    bool system = strcmp(config->state_dir, VKW_SYSTEM_STATE) == 0;
    reply->file = (char *)config->file;
    reply->own_file = call_text(call, vkw_config_file_to_change(config->file, system).text);
    return VKW_OK;
}
