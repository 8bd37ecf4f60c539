#include "daemon/sync/sharing.h"

#include <stdlib.h>
#include <unistd.h>

#include "daemon/sync/state.h"

/* The first slot's folder is the one above all others. */
static struct vkw_path origins_path(const struct sync *sync, const char *name)
{
    return vkw_path("%s/%s", membership_path(&sync->memberships[0], "origins").text, name);
}

static enum vkw_code touch(const char *path, struct vkw_error *err)
{
    if (access(path, F_OK) == 0)
        return VKW_OK;
    VKW_TRY(vkw_folder_make(vkw_path_parent(path).text, 0700, err));
    return vkw_file_write(path, VKW_BYTES("", 0), 0600, err);
}

static enum vkw_code note_origin(const struct sync *sync, const struct app *app,
                                 const struct vkw_hash *fleet, struct vkw_error *err)
{
    struct vkw_path folder = origins_path(sync, vkw_hash_hex(&app->id).text);
    return touch(vkw_path("%s/%s", folder.text, vkw_hash_hex(fleet).text).text, err);
}

enum vkw_code sharing_note_origin(const struct fleet_session *session, const struct app *app,
                                  struct vkw_error *err)
{
    return note_origin(session->sync, app, &session->invite.keys.authority, err);
}

static bool offers(const struct fleet_session *session, const struct app *app)
{
    return session->head && vkw_head_find(session->head, &app->id);
}

/* Notes that cannot be read count as being there. */
static bool was_pulled(struct sync *sync, const struct app *app)
{
    static const enum state_kind kinds[] = {STATE_RECIPES, STATE_BLOBS, STATE_BLOB, STATE_MODULE};
    for (size_t i = 0; i < VKW_COUNT(kinds); i++) {
        struct state_key key = state_key(&sync->memberships[0], app, kinds[i], NULL, 0);
        if (vkw_db_find_prefix(store_db(sync->setup.store), VKW_VIEW(key), NULL) != VKW_NOT_FOUND)
            return true;
    }
    return false;
}

/* Release 1a370af kept no origins. What it pulled came from its fleet if that has the app, and else
 * from one that it had left, for which zeros stand. */
static enum vkw_code infer_origins(const struct sharing *sharing, struct sync *sync,
                                   struct vkw_error *err)
{
    struct vkw_path done = origins_path(sync, "version-1");
    if (access(done.text, F_OK) == 0)
        return VKW_OK;
    const struct fleet_session *first = sharing->count ? sharing->fleets : NULL;
    for (const struct app *app = store_apps(sync->setup.store); app; app = app->next)
        if (app->listed && was_pulled(sync, app))
            VKW_TRY(first && offers(first, app)
                        ? sharing_note_origin(first, app, err)
                        : note_origin(sync, app, &(struct vkw_hash){{0}}, err));
    return touch(done.text, err);
}

enum vkw_code sharing_open(struct sharing *sharing, struct sync *sync, struct task *task,
                           struct vkw_error *err)
{
    sharing->fleets = calloc(SYNC_FLEETS_MAX, sizeof *sharing->fleets);
    if (!sharing->fleets)
        return vkw_fail_memory(err);
    EACH_SLOT (membership, sync) {
        struct fleet_session *session = &sharing->fleets[sharing->count];
        enum vkw_code code = session_resume(session, membership, task, err);
        if (code == VKW_NOT_FOUND)
            continue;
        sharing->count++;
        VKW_TRY(code);
        head_load(session, NULL);
    }
    VKW_TRY(infer_origins(sharing, sync, err));
    /* A fleet that this machine only reads did not get its apps from here, fetched yet or not. */
    for (size_t i = 0; i < sharing->count; i++) {
        const struct fleet_session *session = &sharing->fleets[i];
        for (const struct app *app = store_apps(sync->setup.store); app; app = app->next)
            if (session->invite.role == VKW_ROLE_READER && app->listed && offers(session, app))
                VKW_TRY(sharing_note_origin(session, app, err));
    }
    return VKW_OK;
}

void sharing_finish(struct sharing *sharing)
{
    for (size_t i = 0; i < sharing->count; i++)
        fleet_session_finish(&sharing->fleets[i]);
    free(sharing->fleets);
}

static enum vkw_code refuse_other(void *fleet, const char *folder, const char *name,
                                  struct vkw_error *err)
{
    (void)folder, (void)err;
    struct vkw_hash origin;
    return vkw_hash_parse(name, &origin) && !vkw_hash_equal(&origin, fleet) ? VKW_DENIED : VKW_OK;
}

/* So it is if the origins cannot be read. */
static bool is_from_another(const struct fleet_session *session, const struct app *app)
{
    struct vkw_hash own = session->invite.keys.authority;
    struct vkw_path folder = origins_path(session->sync, vkw_hash_hex(&app->id).text);
    enum vkw_code code = vkw_folder_each(folder.text, refuse_other, &own, NULL);
    return code != VKW_OK && code != VKW_NOT_FOUND;
}

bool sharing_is_chosen(const struct fleet_session *session, const struct app *app)
{
    return !session->record.apps.size || membership_record_names(&session->record, app->name);
}

enum sharing_decision sharing_judge(const struct fleet_session *session, const struct app *app)
{
    if (session->invite.role < VKW_ROLE_REPORTER || !vkw_invite_covers(&session->invite, app->name))
        return SHARING_NOT_INVITED;
    if (!sharing_is_chosen(session, app))
        return SHARING_NOT_CHOSEN;
    if (app->disabled)
        return SHARING_DISABLED;
    return !session->record.apps.size && is_from_another(session, app) ? SHARING_OTHER_FLEET
                                                                       : SHARING_SENT;
}
