/* What an importer needs to know of an app, and what it leaves for its next run. */
#include "daemon/server/call.h"
#include "daemon/store/keys.h"
#include "daemon/store/titles.h"
#include "daemon/sync/sync.h"
#include "lib/recipe/profile.h"

#define PROFILES_MAX 16
#define NOTE_MAX VKW_MIB

struct seen_profiles {
    struct call *call;
    bool partial; /* the kind that is wanted */
    Vkw__Imported *reply;
};

static enum vkw_code offer_profile(void *context, const struct vkw_hash *name,
                                   struct vkw_error *err)
{
    (void)err;
    struct seen_profiles *seen = context;
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile profile;
    struct vkw_ref ref = {VKW_KIND_PROFILE, *name};
    if (seen->reply->n_profiles == PROFILES_MAX ||
        store_load(seen->call->daemon->store, &ref, &bytes, NULL) ||
        vkw_profile_decode(VKW_VIEW(bytes), &arena, &profile, NULL))
        return VKW_OK;
    bool empty = profile.partial && !profile.api_version && !profile.feature_count;
    if (profile.partial == seen->partial && !empty)
        VKW_PUSH(&seen->call->arena, seen->reply, profiles,
                 vkw_binary_copy(&seen->call->arena, name, sizeof *name));
    return VKW_OK;
}

static enum vkw_code keep_title(struct call *call, struct app *app, const char *title,
                                struct vkw_error *err)
{
    struct store *store = call->daemon->store;
    struct vkw_text old = store_title(store, app);
    if (!*title || strcmp(old.text, title) == 0 || (*old.text && !call->client->peer.admin))
        return VKW_OK;
    VKW_TRY(vkw_wrap(err, vkw_app_check(title, err), "the title"));
    store_set_title(store, app, title);
    sync_notice_app(call->daemon->sync);
    return store_save_app(store, app, VKW_SURVIVE_KILL, err);
}

static enum vkw_code keep_note(struct store *store, const struct app *app, struct vkw_bytes note,
                               struct vkw_error *err)
{
    if (note.size > NOTE_MAX)
        return vkw_fail(err, VKW_LIMIT, "the note is past the limit of %zu bytes", NOTE_MAX);
    VKW_AUTO(vkw_batch) batch = {0};
    vkw_batch_put(&batch, KEY_PREFIX(KEY_IMPORT_NOTE, app), note);
    return vkw_db_write(store_db(store), &batch, VKW_SURVIVE_KILL, err);
}

enum vkw_code handle_imports(struct call *call, struct vkw_error *err)
{
    const Vkw__Imports *request = call->request->imports;
    struct store *store = call->daemon->store;
    struct app *app;
    VKW_TRY(call_known_app(call, &app, err));
    VKW_TRY(keep_title(call, app, request->title, err));
    if (request->note.len)
        VKW_TRY(keep_note(store, app, VKW_FIELD(request->note), err));

    struct seen_profiles seen = {call, .reply = call_reply(call, VKW__REPLY__BODY_IMPORTED)};
    if (!seen.reply)
        return vkw_fail_memory(err);
    seen.reply->disabled = app->disabled;
    VKW_AUTO(vkw_buffer) note = {0};
    if (vkw_db_get(store_db(store), KEY_PREFIX(KEY_IMPORT_NOTE, app), &note, NULL) == VKW_OK)
        seen.reply->note = vkw_binary_copy(&call->arena, note.data, note.size);
    VKW_TRY(store_each_object(store, app, VKW_KIND_PROFILE, offer_profile, &seen, err));
    seen.partial = true;
    return seen.reply->n_profiles
               ? VKW_OK
               : store_each_object(store, app, VKW_KIND_PROFILE, offer_profile, &seen, err);
}
