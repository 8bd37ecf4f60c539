/* Removing an app. What refers goes before what is referred to, and the app's record goes last, so
 * that a purge that a crash cuts short leaves a smaller app that can be purged again. */
#include "daemon/store/internal.h"
#include "daemon/store/titles.h"

struct release {
    struct store *store;
    struct app *app;
    struct vkw_batch batch;
};

static bool another_app_has(struct store *store, const struct app *app, const struct vkw_ref *ref)
{
    for (const struct app *other = store->apps; other; other = other->next)
        if (other != app && other->listed &&
            vkw_db_get(store->db, KEY_OF(KEY_MEMBER, other, ref), NULL, NULL) != VKW_NOT_FOUND)
            return true;
    return false;
}

void store_release_object(struct store *store, const struct app *app, const struct vkw_ref *ref,
                          struct vkw_batch *batch)
{
    bool module = ref->kind == VKW_KIND_MODULE;
    if (!another_app_has(store, app, ref)) {
        vkw_batch_delete(batch, KEY_OF(module ? KEY_SPIRV : KEY_OBJECT, NULL, &ref->name));
        if (module)
            vkw_batch_delete(batch, KEY_OF(KEY_HAS_SPIRV, NULL, &ref->name));
    }
    vkw_batch_delete(batch, KEY_OF(KEY_MEMBER, app, ref));
}

static enum vkw_code release_object(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                    struct vkw_error *err)
{
    (void)value;
    struct release *release = context;
    if (key.size == sizeof(struct vkw_ref))
        store_release_object(release->store, release->app, (const void *)key.data, &release->batch);
    else
        vkw_batch_delete(&release->batch, KEY_OF_BYTES(KEY_MEMBER, release->app, key));
    if (release->batch.bytes < VKW_MIB)
        return VKW_OK;
    return vkw_db_write(release->store->db, &release->batch, VKW_SURVIVE_KILL, err);
}

static enum vkw_code purge_keys(struct store *store, struct app *app, struct vkw_error *err)
{
    static const enum key_space spaces[] = {
        KEY_SIGHTING,  KEY_REFUSED_PACK, KEY_REJECTION,    KEY_IMPORT_NOTE,    KEY_RECIPE_BYTES,
        KEY_MISS,      KEY_SYNC_APP,     KEY_UNSHARED_USE, KEY_UNSHARED_ALIAS, KEY_USE,
        KEY_RECIPE_OF, KEY_ALIAS,        KEY_FIRST_USE,    KEY_PLAY_DAYS,      KEY_DROPPED_USES};
    for (size_t i = 0; i < VKW_COUNT(spaces); i++)
        VKW_TRY(vkw_db_delete_all(store->db, KEY_PREFIX(spaces[i], app), err));
    struct release release = {store, app};
    enum vkw_code code =
        vkw_db_scan(store->db, KEY_PREFIX(KEY_MEMBER, app), release_object, &release, err);
    vkw_batch_delete(&release.batch, KEY_PREFIX(KEY_APP, app));
    app_forget_name(store, app);
    if (code == VKW_OK)
        code = vkw_db_write(store->db, &release.batch, VKW_SURVIVE_POWER_LOSS, err);
    vkw_batch_finish(&release.batch);
    return code;
}

enum vkw_code store_purge_app(struct store *store, struct app *app, struct vkw_error *err)
{
    /* Packs first: on a full disk that makes the room that deleting keys needs. */
    for (struct pack_set *set = app->pack_sets; set; set = set->next)
        VKW_TRY(pack_set_drop(set, NULL, err));

    pthread_rwlock_wrlock(&store->purging);
    enum vkw_code code = purge_keys(store, app, err);
    if (code == VKW_OK) {
        app->listed = app->pinned = app->disabled = app->subscribed = false;
        for (size_t i = 0; i < VKW_COUNTER_COUNT; i++)
            app->counters[i] = app->zeroed[i] = 0;
        app->recipe_bytes = 0;
        store_set_title(store, app, "");
    }
    store->removals++;
    pthread_rwlock_unlock(&store->purging);
    if (code == VKW_OK)
        vkw_db_compact(store->db);
    return code;
}
