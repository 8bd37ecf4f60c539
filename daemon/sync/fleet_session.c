#include "daemon/sync/fleet_session.h"

#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "daemon/sync/address.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define REPLY_MAX (4 * VKW_MIB)

static bool is_cancelled(void *context)
{
    struct fleet_session *session = context;
    if (session->grace_until)
        return vkw_now_us() >= session->grace_until;
    return session->task->cancelled || session->aborted || session->sync->stopping;
}

enum vkw_code session_open(struct fleet_session *session, struct sync *sync,
                           struct membership *membership, struct task *task,
                           struct vkw_bytes record, struct vkw_error *err)
{
    session->sync = sync;
    session->membership = membership;
    session->store = sync->setup.store;
    session->task = task;
    session->transfer.rate_limit = sync->rate_limit.bytes_per_second ? &sync->rate_limit : NULL;
    session->transfer.cancelled = is_cancelled;
    session->transfer.context = session;

    vkw_buffer_append(&session->record_bytes, record.data, record.size);
    if (session->record_bytes.failed)
        return vkw_fail_memory(err);
    VKW_TRY(membership_record_parse(VKW_VIEW(session->record_bytes), &session->record, err));
    struct vkw_invite *invite = &session->invite;
    VKW_TRY(vkw_invite_parse(session->record.invite, invite, err));
    /* A builder is leased recipes that a mirror may not have yet. */
    if (invite->role != VKW_ROLE_BUILDER) {
        session->mirror = session->record.mirror;
        if (!session->mirror.text[0] && invite->mirror)
            VKW_TRY(vkw_url_parse_mirror(invite->mirror, &session->mirror, err));
    }
    return address_open(session, err);
}

enum vkw_code session_resume(struct fleet_session *session, struct membership *membership,
                             struct task *task, struct vkw_error *err)
{
    struct sync *sync = membership->sync;
    VKW_AUTO(vkw_buffer) record = {0};
    pthread_mutex_lock(&sync->mutex);
    vkw_buffer_append(&record, membership->record.data, membership->record.size);
    session->joins = membership->joins;
    pthread_mutex_unlock(&sync->mutex);
    if (record.failed)
        return vkw_fail_memory(err);
    if (!record.size)
        return vkw_fail(err, VKW_NOT_FOUND, "the daemon has left the fleet");
    return session_open(session, sync, membership, task, VKW_VIEW(record), err);
}

void fleet_session_finish(struct fleet_session *session)
{
    if (session->reads != session->server)
        vkw_http_destroy(session->reads);
    vkw_http_destroy(session->server);
    vkw_invite_finish(&session->invite);
    vkw_arena_finish(&session->head_arena);
    vkw_buffer_finish(&session->record_bytes);
}

uint64_t session_head_version(const struct fleet_session *session)
{
    const Vkw__Head *head = session->head;
    const uint64_t numbers[] = {head->epoch, head->sequence, head->position};
    return vkw_checksum(numbers, sizeof numbers, 0);
}

void session_warn(struct fleet_session *session, const char *format, ...)
{
    struct vkw_text line;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line.text, sizeof line.text, format, arguments);
    va_end(arguments);
    if (strcmp(line.text, session->warning.text) != 0)
        vkw_log(session->task->background ? VKW_LOG_DEBUG : VKW_LOG_WARNING, "%s", line.text);
    if (!session->warning.text[0])
        session->warning = line;
}

enum vkw_code session_post(struct fleet_session *session, const struct app *app, const char *action,
                           const void *message, const ProtobufCMessageDescriptor *reply_type,
                           struct vkw_arena *arena, void **reply, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) body = {0};
    VKW_AUTO(vkw_buffer) answer = {0};
    vkw_message_pack(message, &body);
    if (body.failed)
        return vkw_fail_memory(err);
    struct vkw_path path = app ? vkw_path("v1/apps/%s/%s", vkw_hash_hex(&app->id).text, action)
                               : vkw_path("v1/%s", action);
    struct vkw_request request = {path.text, &VKW_VIEW(body), &answer, REPLY_MAX};
    VKW_TRY(vkw_http_send(session->server, &request, err));
    if (!reply_type)
        return VKW_OK;
    *reply = vkw_fleet_unpack(reply_type, VKW_VIEW(answer), arena);
    return *reply ? VKW_OK : vkw_fail(err, VKW_INVALID, "the fleet's reply is malformed");
}

enum vkw_code session_upload(struct fleet_session *session, const struct app *app,
                             const struct vkw_target *target, struct vkw_buffer *body,
                             struct vkw_error *err)
{
    if (!body->size && !body->failed)
        return VKW_OK;
    const struct vkw_invite *invite = &session->invite;
    struct vkw_signing_context signing = {invite->keys.authority, app->id,
                                          .signer = invite->signing_key.public};
    Vkw__Upload upload = VKW__UPLOAD__INIT;
    Vkw__Target described;
    if (target) {
        signing.target = target->name;
        described = vkw_target_message(target);
        upload.target = &described;
    }
    VKW_AUTO(vkw_bundle) bundle = {0};
    VKW_AUTO(vkw_buffer) file = {0};
    VKW_TRY(vkw_bundle_add(&bundle, body, target ? &signing : NULL, &invite->signing_key, err));
    vkw_buffer_clear(body);
    VKW_TRY(vkw_bundle_write(&bundle, &file, err));
    upload.app_name = (char *)app->name;
    upload.bundle = vkw_binary(VKW_VIEW(file));
    session->wrote = true;
    return session_post(session, app, target ? "blobs" : "recipes", &upload, NULL, NULL, NULL, err);
}

enum vkw_code remote_app_open(struct remote_app *remote, struct fleet_session *session,
                              const struct vkw_hash *app, struct vkw_error *err)
{
    const struct vkw_hash *name = vkw_head_find(session->head, app);
    if (!name)
        return vkw_fail(err, VKW_NOT_FOUND, "the %s does not have this app",
                        session->mirror.text[0] ? "mirror" : "fleet");
    vkw_arena_clear(&remote->arena);
    remote->session = session;
    remote->folder = vkw_path("%s/%s", membership_path(session->membership, "cache").text,
                              vkw_hash_hex(app).text);
    remote->source = (struct vkw_source){session->reads, remote->folder.text, *app};
    remote->epoch = session->head->epoch;
    remote->name = *name;
    /* Without the folder, as on a full disk, everything is just fetched again. */
    vkw_folder_make(remote->folder.text, 0700, NULL);
    return vkw_source_manifest(&remote->source, name, &remote->arena, &remote->manifest, err);
}

void remote_app_finish(struct remote_app *remote)
{
    vkw_arena_finish(&remote->arena);
}

static enum vkw_code prune_file(void *keep, const char *folder, const char *name,
                                struct vkw_error *err)
{
    (void)err;
    struct vkw_hash hash;
    if (vkw_hash_parse(name, &hash) && !vkw_map_get(keep, &hash))
        unlink(vkw_path("%s/%s", folder, name).text);
    return VKW_OK;
}

void remote_app_prune(const struct vkw_source *source, const struct vkw_map *keep)
{
    vkw_folder_each(source->folder, prune_file, (void *)keep, NULL);
}

void remote_app_tidy(const struct remote_app *remote)
{
    const Vkw__Manifest *manifest = remote->manifest;
    VKW_AUTO(vkw_map) keep = VKW_SET(struct vkw_hash);
    vkw_map_put(&keep, &remote->name, NULL);
    if (manifest->recipes.len)
        vkw_map_put(&keep, manifest->recipes.data, NULL);
    for (size_t i = 0; i < manifest->n_targets; i++)
        vkw_map_put(&keep, manifest->targets[i]->list.data, NULL);
    remote_app_prune(&remote->source, &keep);
}
