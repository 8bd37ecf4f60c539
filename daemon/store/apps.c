#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "daemon/store/internal.h"
#include "daemon/store/titles.h"
#include "lib/util/log.h"
#include "proto/store.pb-c.h"

struct app *store_apps(struct store *store)
{
    return store->apps;
}

struct app *store_find_app(struct store *store, const char *name)
{
    struct vkw_hash id = vkw_hash_of(vkw_bytes_of(name));
    pthread_mutex_lock(&store->mutex);
    struct app **found = vkw_map_get(&store->apps_by_id, &id);
    struct app *app = found ? *found : NULL;
    pthread_mutex_unlock(&store->mutex);
    return app;
}

static enum vkw_code add_app(struct store *store, const char *name, const struct vkw_hash *id,
                             struct app **app, struct vkw_error *err)
{
    if (store->apps_by_id.count >= STORE_APPS_MAX)
        return vkw_fail(err, VKW_LIMIT, "past the limit of %d apps", STORE_APPS_MAX);
    struct app *made = calloc(1, sizeof *made);
    struct app **slot = made ? vkw_map_put(&store->apps_by_id, id, NULL) : NULL;
    if (!slot) {
        free(made);
        return vkw_fail_memory(err);
    }
    vkw_text_copy(made->name, sizeof made->name, name);
    made->id = *id;
    made->next = store->apps;
    pthread_mutex_init(&made->mutex, NULL);
    store->apps = *slot = *app = made;
    return VKW_OK;
}

enum vkw_code store_app(struct store *store, const char *name, struct app **app,
                        struct vkw_error *err)
{
    VKW_TRY(vkw_app_check(name, err));
    struct vkw_hash id = vkw_hash_of(vkw_bytes_of(name));
    enum vkw_code code = VKW_OK;
    pthread_mutex_lock(&store->mutex);
    struct app **found = vkw_map_get(&store->apps_by_id, &id);
    if (found)
        *app = *found;
    else
        code = add_app(store, name, &id, app, err);
    pthread_mutex_unlock(&store->mutex);
    return code;
}

void app_touch(struct app *app)
{
    app->last_used = (uint64_t)time(NULL);
}

/* Keys and packs carry only the hash of an app's name, so losing its record would orphan them all.
 * The name is therefore in a file too, which that hash checks. */
static struct vkw_path name_path(const struct store *store, const struct app *app)
{
    return vkw_path("%s/names/%s", store->folder, vkw_hash_hex(&app->id).text);
}

static void keep_name(const struct store *store, const struct app *app)
{
    struct vkw_path path = name_path(store, app);
    VKW_AUTO(vkw_buffer) kept = {0};
    if ((vkw_file_read(path.text, VKW_APP_MAX, &kept, NULL) ||
         !vkw_bytes_equal(VKW_VIEW(kept), vkw_bytes_of(app->name))) &&
        vkw_folder_make(vkw_path_parent(path.text).text, 0700, NULL) == VKW_OK)
        vkw_file_write(path.text, vkw_bytes_of(app->name), 0600, NULL);
}

void app_forget_name(const struct store *store, const struct app *app)
{
    struct vkw_path path = name_path(store, app);
    if (unlink(path.text) == 0)
        vkw_folder_sync(vkw_path_parent(path.text).text, NULL);
}

enum vkw_code store_save_app(struct store *store, struct app *app, enum vkw_durability durability,
                             struct vkw_error *err)
{
    uint64_t counters[VKW_COUNTER_COUNT], zeroed[VKW_COUNTER_COUNT];
    Vkw__AppRecord record = VKW__APP_RECORD__INIT;
    VKW_AUTO(vkw_buffer) value = {0};
    VKW_AUTO(vkw_batch) batch = {0};

    pthread_mutex_lock(&app->mutex);
    for (size_t i = 0; i < VKW_COUNTER_COUNT; i++) {
        zeroed[i] = app->zeroed[i];
        counters[i] = app->counters[i];
    }
    struct vkw_text title = store_title(store, app);
    record.title = title.text;
    record.name = app->name;
    record.pinned = app->pinned;
    record.disabled = app->disabled;
    record.subscribed = app->subscribed;
    record.last_used = app->last_used;
    record.n_counters = record.n_zeroed = VKW_COUNTER_COUNT;
    record.zeroed = zeroed;
    record.counters = counters;
    vkw_message_pack(&record, &value);
    vkw_batch_put(&batch, KEY_PREFIX(KEY_APP, app), VKW_VIEW(value));
    enum vkw_code code =
        value.failed ? vkw_fail_memory(err) : vkw_db_write(store->db, &batch, durability, err);
    if (code == VKW_OK && !atomic_exchange(&app->listed, true))
        keep_name(store, app);
    pthread_mutex_unlock(&app->mutex);
    return code;
}

static enum vkw_code load_app(void *store, struct vkw_bytes key, struct vkw_bytes value,
                              struct vkw_error *err)
{
    (void)key;
    VKW_AUTO(vkw_arena) arena = {0};
    const Vkw__AppRecord *record = vkw_message_unpack(&vkw__app_record__descriptor, value, &arena);
    /* apps_recall brings it back. */
    if (!record || vkw_app_check(record->name, NULL))
        return VKW_OK;
    struct app *app;
    VKW_TRY(store_app(store, record->name, &app, err));
    app->listed = true;
    app->pinned = record->pinned;
    app->disabled = record->disabled;
    app->subscribed = record->subscribed;
    app->last_used = record->last_used;
    for (size_t i = 0; i < VKW_MIN(record->n_counters, VKW_COUNTER_COUNT); i++)
        app->counters[i] = record->counters[i];
    for (size_t i = 0; i < VKW_MIN(record->n_zeroed, VKW_COUNTER_COUNT); i++)
        app->zeroed[i] = record->zeroed[i];
    store_set_title(store, app, record->title);
    return VKW_OK;
}

enum vkw_code apps_load(struct store *store, struct vkw_error *err)
{
    return vkw_db_scan(store->db, KEY_PREFIX(KEY_APP, NULL), load_app, store, err);
}

static enum vkw_code recall_app(void *store, const char *folder, const char *name,
                                struct vkw_error *err)
{
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    VKW_AUTO(vkw_buffer) text = {0};
    if (vkw_file_read(path.text, VKW_APP_MAX, &text, NULL))
        return VKW_OK;
    struct vkw_hash id = vkw_hash_of(VKW_VIEW(text));
    vkw_buffer_byte(&text, 0);
    if (text.failed)
        return vkw_fail_memory(err);
    if (strcmp(vkw_hash_hex(&id).text, name) != 0) {
        unlink(path.text);
        return VKW_OK;
    }
    struct app *app;
    if (store_app(store, (const char *)text.data, &app, NULL) || app->listed)
        return VKW_OK;
    vkw_log(VKW_LOG_WARNING, "%s: its record was lost; pin, disable or prefetch it again",
            app->name);
    app->listed = true;
    app_touch(app);
    store_save_app(store, app, VKW_SURVIVE_KILL, NULL);
    return VKW_OK;
}

enum vkw_code apps_recall(struct store *store, struct vkw_error *err)
{
    enum vkw_code code =
        vkw_folder_each(vkw_path("%s/names", store->folder).text, recall_app, store, err);
    for (const struct app *app = store->apps; app; app = app->next)
        keep_name(store, app);
    return code == VKW_NOT_FOUND ? VKW_OK : code;
}

void apps_destroy(struct store *store)
{
    for (struct app *app = store->apps, *next; app; app = next) {
        next = app->next;
        for (struct pack_set *set = app->pack_sets, *after; set; set = after) {
            after = set->next;
            pack_set_destroy(set);
        }
        free(app);
    }
    vkw_map_finish(&store->apps_by_id);
}
