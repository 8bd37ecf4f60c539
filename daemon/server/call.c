#include "daemon/server/call.h"

#include "daemon/server/connection.h"
#include "daemon/server/private_set.h"
#include "daemon/store/sightings.h"
#include "daemon/store/titles.h"

static const struct route {
    call_handler *handle;
    enum exec_context runs_on;
    bool grants_trust;      /* so an admin's sandbox may not do it */
    const char *admin_only; /* what others may not do */
} routes[] = {
    [VKW__REQUEST__BODY_LOOKUP] = {handle_lookup, EXEC_CONTEXT_LOOP},
    [VKW__REQUEST__BODY_SUBMIT] = {handle_submit, EXEC_CONTEXT_LOOP},
    [VKW__REQUEST__BODY_IMPORTS] = {handle_imports, EXEC_CONTEXT_POOL},
    [VKW__REQUEST__BODY_FIRST_USES] = {handle_first_uses, EXEC_CONTEXT_POOL},
    [VKW__REQUEST__BODY_GET_FIRST_USES] = {handle_get_first_uses, EXEC_CONTEXT_POOL},
    [VKW__REQUEST__BODY_RUN] = {handle_run, EXEC_CONTEXT_POOL},
    [VKW__REQUEST__BODY_EXPLAIN] = {handle_explain, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_GET_BLOBS] = {handle_get_blobs, EXEC_CONTEXT_POOL},
    [VKW__REQUEST__BODY_PUT_BLOB] = {handle_put_blob, EXEC_CONTEXT_POOL},
    [VKW__REQUEST__BODY_OPEN_PACKS] = {handle_open_packs, EXEC_CONTEXT_POOL},
    [VKW__REQUEST__BODY_REPORT] = {handle_report, EXEC_CONTEXT_LOOP},
    [VKW__REQUEST__BODY_STATUS] = {handle_status, EXEC_CONTEXT_POOL},
    [VKW__REQUEST__BODY_APPS] = {handle_apps, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_STATS] = {handle_stats, EXEC_CONTEXT_LOOP},
    [VKW__REQUEST__BODY_SETTINGS] = {handle_settings, EXEC_CONTEXT_LOOP},
    [VKW__REQUEST__BODY_PRIME] = {handle_prime, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_VERIFY] = {handle_verify, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_TRY_WORKER] = {handle_try_worker, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_EXPORT_APP] = {handle_export, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_JOIN] = {handle_join, EXEC_CONTEXT_THREAD, .admin_only = "join a fleet",
                                 .grants_trust = true},
    [VKW__REQUEST__BODY_PLAN_JOIN] = {handle_plan_join, EXEC_CONTEXT_THREAD,
                                      .admin_only = "join a fleet"},
    [VKW__REQUEST__BODY_LEAVE] = {handle_leave, EXEC_CONTEXT_THREAD, .admin_only = "leave a fleet"},
    [VKW__REQUEST__BODY_FETCH] = {handle_fetch, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_FLEET_APPS] = {handle_fleet_apps, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_SYNC] = {handle_sync, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_PREFETCH] = {handle_prefetch, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_MANAGE] = {handle_manage, EXEC_CONTEXT_THREAD,
                                   .admin_only = "pause, purge, pin or disable"},
    [VKW__REQUEST__BODY_CHECK] = {handle_check, EXEC_CONTEXT_THREAD,
                                  .admin_only = "check the store"},
    [VKW__REQUEST__BODY_QUARANTINE] = {handle_quarantine, EXEC_CONTEXT_THREAD},
    [VKW__REQUEST__BODY_CREDENTIAL] = {handle_credential, EXEC_CONTEXT_THREAD,
                                       .admin_only = "issue or revoke credentials",
                                       .grants_trust = true},
};

enum vkw_code call_check_admin(const struct call *call, const char *doing, struct vkw_error *err)
{
    if (call->client->peer.admin)
        return VKW_OK;
    return vkw_fail(err, VKW_DENIED, "only %s may %s",
                    call->client->peer.remote ? "an admin's credential"
                                              : "the daemon's owner and its admin-group",
                    doing);
}

static enum vkw_code route_call(struct call *call, struct vkw_error *err)
{
    size_t body = call->request->body_case;
    const struct route *route = body < VKW_COUNT(routes) ? &routes[body] : NULL;
    if (!route || !route->handle)
        return vkw_fail(err, VKW_UNSUPPORTED, "vkwarmd " VKW_VERSION " does not know this request");
    if (route->admin_only)
        VKW_TRY(call_check_admin(call, route->admin_only, err));
    if (call->runs_on < route->runs_on)
        return call_escalate(call, route->runs_on);
    if (route->grants_trust)
        VKW_TRY(call_check_unsandboxed(call, route->admin_only, err));
    return route->handle(call, err);
}

void call_fail(struct call *call)
{
    call->error = (Vkw__Error)VKW__ERROR__INIT;
    call->error.code = call->err.code;
    call->error.message = call->err.message;
    call->reply.body_case = VKW__REPLY__BODY_ERROR;
    call->reply.error = &call->error;
}

void call_run(struct call *call)
{
    call->moves_to = call->runs_on;
    call->err.message[0] = '\0';
    call->err.code = route_call(call, &call->err);
    if (call->moves_to != call->runs_on)
        return;
    if (call->err.code == VKW_OK && call->arena.failed)
        vkw_error_set(&call->err, VKW_NO_MEMORY, "out of memory");
    if (call->err.code)
        call_fail(call);
}

enum vkw_code call_escalate(struct call *call, enum exec_context runs_on)
{
    call->moves_to = runs_on;
    return VKW_UNAVAILABLE;
}

void *call_reply(struct call *call, Vkw__Reply__BodyCase body)
{
    const ProtobufCFieldDescriptor *field =
        protobuf_c_message_descriptor_get_field(&vkw__reply__descriptor, body);
    void *message = vkw_message_create(field->descriptor, &call->arena);
    call->reply.body_case = body;
    call->reply.error = message; /* the bodies are a union */
    return message;
}

char *call_text(struct call *call, const char *text)
{
    return vkw_arena_string(&call->arena, vkw_bytes_of(text));
}

enum vkw_code call_reply_done(struct call *call, const char *text, struct vkw_error *err)
{
    Vkw__Done *done = call_reply(call, VKW__REPLY__BODY_DONE);
    if (!done)
        return vkw_fail_memory(err);
    done->text = call_text(call, text);
    return VKW_OK;
}

enum vkw_code call_reply_totals(struct call *call, const struct totals *totals,
                                struct vkw_error *err)
{
    call->reply.body_case = VKW__REPLY__BODY_TOTALS;
    call->reply.totals = totals_message(totals, &call->arena);
    return call->reply.totals ? VKW_OK : vkw_fail_memory(err);
}

const char *call_app_name(const struct call *call)
{
    return *call->request->app ? call->request->app : call->client->app;
}

enum vkw_code call_any_app(struct call *call, struct app **app, struct vkw_error *err)
{
    enum vkw_code code = store_find_titled(call->daemon->store, call_app_name(call), app, err);
    /* A program whose name happens to be two games' title is an app of its own. */
    if (code == VKW_OK || (code == VKW_CONFLICT && *call->request->app))
        return code;
    if (!store_find_app(call->daemon->store, call_app_name(call)))
        VKW_TRY(admit_name(call->daemon->server, &call->client->peer, err));
    return store_app(call->daemon->store, call_app_name(call), app, err);
}

enum vkw_code call_pack_set(struct call *call, struct app *app, const struct vkw_hash *target,
                            struct pack_set **set, struct vkw_error *err)
{
    for (*set = app->pack_sets; *set; *set = pack_set_next(*set))
        if (vkw_hash_equal(pack_set_target(*set), target))
            return VKW_OK;
    VKW_TRY(admit_name(call->daemon->server, &call->client->peer, err));
    return store_pack_set(call->daemon->store, app, target, set, err);
}

enum vkw_code call_known_app(struct call *call, struct app **app, struct vkw_error *err)
{
    VKW_TRY(vkw_app_check(call_app_name(call), err));
    return store_find_titled(call->daemon->store, call_app_name(call), app, err);
}

static enum vkw_code find_choice(struct call *call, struct app *app, struct vkw_target *own,
                                 struct target_choice *choice, struct vkw_error *err)
{
    struct pack_set *set;
    *choice = (struct target_choice){.prefix = VKW_FIELD(call->request->target)};
    if (choice->prefix.size || !call->client->has_target)
        return VKW_OK;
    choice->exact = own;
    VKW_TRY(call_target(call, own, err));
    return call_pack_set(call, app, &own->name, &set, err);
}

enum vkw_code call_target_choice(struct call *call, struct app *app, struct target_choice *choice,
                                 struct vkw_error *err)
{
    struct vkw_target *own = VKW_ARENA_NEW(&call->arena, struct vkw_target, 1);
    return own ? find_choice(call, app, own, choice, err) : vkw_fail_memory(err);
}

enum vkw_code call_app_targets(struct call *call, struct app *app, struct app_targets *targets,
                               struct vkw_error *err)
{
    struct vkw_target own;
    struct target_choice choice;
    VKW_TRY(find_choice(call, app, &own, &choice, err));
    VKW_TRY(app_targets_find(call->daemon->pool, app, &choice, targets, err));
    for (size_t i = 0; i < targets->count; i++)
        targets->items[i].serving = call_serving_set(call, targets->items[i].set);
    return VKW_OK;
}

/* That of the app that the call names, if it names one. */
static enum vkw_code find_first_target(struct call *call, struct app_target *first,
                                       struct vkw_error *err)
{
    struct app *app = store_find_app(call->daemon->store, call_app_name(call));
    struct vkw_bytes name = VKW_FIELD(call->request->target);
    struct vkw_target own;
    if (app && app->listed) {
        struct app_targets targets;
        VKW_TRY(call_app_targets(call, app, &targets, err));
        *first = targets.items[0];
        return VKW_OK;
    }
    if (!name.size && call->client->has_target) {
        VKW_TRY(call_target(call, &own, err));
        name = VKW_BYTES(&own.name, VKW_HASH_SIZE);
    }
    first->local = true;
    return device_probe_find(call->daemon->probe, name, &first->device, err);
}

enum vkw_code call_device(struct call *call, struct probed_device *device, struct vkw_error *err)
{
    struct app_target first;
    VKW_TRY(find_first_target(call, &first, err));
    *device = first.device;
    return first.local ? VKW_OK
                       : vkw_fail(err, VKW_NOT_FOUND, "the daemon has no device with target %.12s",
                                  vkw_hash_hex(&device->target.name).text);
}

enum vkw_code call_target(struct call *call, struct vkw_target *target, struct vkw_error *err)
{
    if (!call->request->target.len && call->client->has_target) {
        *target = call->client->target;
        if (!vkw_target_lacks_layout(target))
            return VKW_OK;
        if (call->runs_on == EXEC_CONTEXT_LOOP)
            return call_escalate(call, EXEC_CONTEXT_POOL);
        device_probe_add_layout(call->daemon->probe, target);
        return VKW_OK;
    }
    if (call->runs_on == EXEC_CONTEXT_LOOP)
        return !call->request->target.len &&
                       device_probe_default_cached(call->daemon->probe, target)
                   ? VKW_OK
                   : call_escalate(call, EXEC_CONTEXT_POOL);
    struct app_target first;
    VKW_TRY(find_first_target(call, &first, err));
    *target = first.device.target;
    return VKW_OK;
}

void call_note_sighting(struct call *call, struct app *app, const struct vkw_hash *profile)
{
    const struct client_info *client = call->client;
    struct sighting sighting;
    struct vkw_target probed;
    struct pack_set *set;
    profile = client->has_profile ? &client->profile : profile;
    if (!profile || !client->has_target || call->request->target.len || !app->listed ||
        call_target(call, &sighting.target, NULL) ||
        call_pack_set(call, app, &sighting.target.name, &set, NULL))
        return;
    sighting.profile = *profile;
    sighting.local = device_probe_find_cached(call->daemon->probe, &sighting.target.name, &probed);
    store_add_sighting(call->daemon->store, app, &sighting, NULL);
}

enum vkw_code call_check_enabled(const struct app *app, struct vkw_error *err)
{
    if (!app->disabled)
        return VKW_OK;
    return vkw_fail(err, VKW_DENIED, "\"%s\" is disabled; `vkwarm enable` switches it on",
                    app->name);
}

enum vkw_code call_check_batch(size_t count, struct vkw_error *err)
{
    if (count <= VKW_BATCH_MAX)
        return VKW_OK;
    return vkw_fail(err, VKW_LIMIT, "a batch of %zu is past the limit of %d", count, VKW_BATCH_MAX);
}

enum vkw_code call_parse_hash(ProtobufCBinaryData field, struct vkw_hash *hash,
                              struct vkw_error *err)
{
    if (vkw_hash_from(hash, VKW_FIELD(field)))
        return VKW_OK;
    return vkw_fail(err, VKW_INVALID, "a hash has 32 bytes, not %zu", field.len);
}

enum vkw_code call_parse_use(const Vkw__Use *message, struct vkw_pipeline_key *use,
                             struct vkw_error *err)
{
    VKW_TRY(call_parse_hash(message->recipe, &use->recipe, err));
    return call_parse_hash(message->profile, &use->profile, err);
}
