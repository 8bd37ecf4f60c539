/* Finding and reading a shelf's packs, which are STATE/packs/APP/TARGET/ID.pack. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/store/internal.h"
#include "lib/util/log.h"

#define SHELVES_MAX 65536

struct pack_list {
    atomic_uint references;
    struct vkw_buffer packs; /* of struct vkw_pack, whose descriptors it owns */
};

static struct shelf_view view_of(struct pack_list *list)
{
    if (!list)
        return (struct shelf_view){0};
    return (struct shelf_view){(const struct vkw_pack *)(void *)list->packs.data,
                               list->packs.size / sizeof(struct vkw_pack), list};
}

void shelf_view_finish(struct shelf_view *view)
{
    if (view->list && --view->list->references == 0) {
        for (size_t i = 0; i < view->count; i++)
            close(view->packs[i].fd);
        vkw_buffer_finish(&view->list->packs);
        free(view->list);
    }
    *view = (struct shelf_view){0};
}

static struct vkw_path app_folder(const struct store *store, const struct app *app)
{
    return vkw_path("%s/packs/%s", store->folder, vkw_hex(VKW_BYTES(&app->id, KEY_APP_SIZE)).text);
}

struct vkw_path shelf_folder(const struct shelf *shelf)
{
    return vkw_path("%s/%s", app_folder(shelf->store, shelf->app).text,
                    vkw_hash_hex(&shelf->target).text);
}

struct vkw_path shelf_pack_path(const struct shelf *shelf, uint64_t id)
{
    return vkw_path("%s/%016" PRIx64 ".pack", shelf_folder(shelf).text, id);
}

static enum vkw_code add_shelf(struct store *store, struct app *app, const struct vkw_hash *target,
                               struct shelf **shelf, struct vkw_error *err)
{
    if (store->shelf_count >= SHELVES_MAX)
        return vkw_fail(err, VKW_LIMIT, "past the limit of %d pairs of app and target",
                        SHELVES_MAX);
    *shelf = malloc(sizeof **shelf);
    if (!*shelf)
        return vkw_fail_memory(err);
    **shelf = (struct shelf){
        .store = store,
        .app = app,
        .target = *target,
        .next = app->shelves,
        .rewriting = PTHREAD_MUTEX_INITIALIZER,
        .staging = PTHREAD_MUTEX_INITIALIZER,
        .staged_uses = VKW_SET(struct use),
        .staged_modules = VKW_MAP(struct vkw_hash, bool),
        .loading = PTHREAD_MUTEX_INITIALIZER,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
    };
    app->shelves = *shelf;
    store->shelf_count++;
    return VKW_OK;
}

enum vkw_code store_shelf(struct store *store, struct app *app, const struct vkw_hash *target,
                          struct shelf **shelf, struct vkw_error *err)
{
    pthread_mutex_lock(&store->mutex);
    for (*shelf = app->shelves; *shelf && !vkw_hash_equal(&(*shelf)->target, target);)
        *shelf = (*shelf)->next;
    enum vkw_code code = *shelf ? VKW_OK : add_shelf(store, app, target, shelf, err);
    pthread_mutex_unlock(&store->mutex);
    return code;
}

void shelf_destroy(struct shelf *shelf)
{
    struct shelf_view view = view_of(shelf->list);
    shelf_view_finish(&view);
    vkw_pack_writer_destroy(shelf->writer);
    vkw_map_finish(&shelf->staged_uses);
    vkw_map_finish(&shelf->staged_modules);
    vkw_buffer_finish(&shelf->staged_names);
    free(shelf);
}

struct shelf *shelf_next(const struct shelf *shelf)
{
    return shelf->next;
}

struct app *shelf_app(const struct shelf *shelf)
{
    return shelf->app;
}

const struct vkw_hash *shelf_target(const struct shelf *shelf)
{
    return &shelf->target;
}

uint64_t shelf_generation(const struct shelf *shelf)
{
    return shelf->generation;
}

uint64_t shelf_staged(const struct shelf *shelf)
{
    return shelf->staged_count;
}

uint64_t store_app_bytes(const struct store *store, const struct app *app)
{
    return vkw_folder_usage(app_folder(store, app).text);
}

uint64_t store_app_staged_bytes(const struct app *app)
{
    uint64_t bytes = 0;
    for (const struct shelf *shelf = app->shelves; shelf; shelf = shelf->next)
        bytes += shelf->staged_bytes;
    return bytes;
}

void shelf_suspect(struct shelf *shelf)
{
    shelf->suspect = true;
    shelf->store->events.changed(shelf->store->events.context);
}

bool shelf_is_suspect(const struct shelf *shelf)
{
    return shelf->suspect;
}

void shelf_count_loss(struct shelf *shelf, uint64_t count)
{
    shelf->app->counters[VKW__COUNTER__DAMAGED] += count;
    store_save_app(shelf->store, shelf->app, VKW_SURVIVE_KILL, NULL);
    shelf->store->events.lost(shelf->store->events.context, shelf);
}

struct loading {
    struct shelf *shelf;
    struct pack_list *list;
    uint64_t damaged;
};

static enum vkw_code open_pack(void *context, const char *folder, const char *name,
                               struct vkw_error *err)
{
    struct loading *loading = context;
    char *end;
    uint64_t id = strtoull(name, &end, 16);
    if (end != name + 16 || strcmp(end, ".pack") != 0)
        return VKW_OK;
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    struct vkw_pack pack;
    int fd = open(path.text, O_RDONLY | O_CLOEXEC);
    enum vkw_code code = fd < 0 ? vkw_fail_errno(err, "cannot open it")
                                : vkw_pack_open(fd, &loading->shelf->target, &pack, err);
    if (code == VKW_OK) {
        pack.id = id;
        vkw_buffer_append(&loading->list->packs, &pack, sizeof pack);
        if (!loading->list->packs.failed)
            return VKW_OK;
    } else if (code != VKW_NOT_FOUND) {
        vkw_log(VKW_LOG_WARNING, "%s: %s", path.text, err->message);
        if (code == VKW_CORRUPT && unlink(path.text) == 0)
            loading->damaged++;
    }
    if (fd >= 0)
        close(fd);
    return VKW_OK;
}

static int newest_first(const void *left, const void *right)
{
    const struct vkw_pack *a = left, *b = right;
    return (a->id < b->id) - (a->id > b->id);
}

static bool same_packs(struct shelf_view a, struct shelf_view b)
{
    for (size_t i = 0; i < VKW_MIN(a.count, b.count); i++)
        if (a.packs[i].id != b.packs[i].id)
            return false;
    return a.count == b.count;
}

void shelf_reload(struct shelf *shelf)
{
    struct loading loading = {shelf, calloc(1, sizeof *loading.list)};
    if (!loading.list)
        return;
    loading.list->references = 1;
    struct vkw_error err;

    pthread_mutex_lock(&shelf->loading);
    vkw_folder_each(shelf_folder(shelf).text, open_pack, &loading, &err);
    struct shelf_view fresh = view_of(loading.list);
    if (fresh.count) {
        qsort(loading.list->packs.data, fresh.count, sizeof *fresh.packs, newest_first);
        if (fresh.packs[0].id > shelf->last_id)
            shelf->last_id = fresh.packs[0].id;
    }
    pthread_mutex_lock(&shelf->mutex);
    struct shelf_view old = view_of(shelf->list);
    bool changed = old.list && !same_packs(old, fresh);
    shelf->list = loading.list;
    shelf->generation += changed;
    pthread_mutex_unlock(&shelf->mutex);
    pthread_mutex_unlock(&shelf->loading);

    shelf_view_finish(&old);
    if (changed)
        shelf->store->events.packs_changed(shelf->store->events.context);
    if (loading.damaged)
        shelf_count_loss(shelf, loading.damaged);
}

static struct shelf_view share_list(struct shelf *shelf)
{
    pthread_mutex_lock(&shelf->mutex);
    struct shelf_view view = view_of(shelf->list);
    if (view.list)
        view.list->references++;
    pthread_mutex_unlock(&shelf->mutex);
    return view;
}

struct shelf_view shelf_view(struct shelf *shelf)
{
    struct shelf_view view = share_list(shelf);
    if (view.list)
        return view;
    shelf_reload(shelf);
    return share_list(shelf);
}

void shelf_refresh(struct shelf *shelf)
{
    VKW_AUTO(shelf_view) view = shelf_view(shelf);
    for (size_t i = 0; i < view.count; i++) {
        struct stat status;
        if (fstat(view.packs[i].fd, &status) != 0 || status.st_nlink == 0 ||
            (uint64_t)status.st_size != view.packs[i].size) {
            shelf_reload(shelf);
            return;
        }
    }
}

static void find_blobs(struct shelf *shelf, struct shelf_view view, const struct use *use,
                       bool only_best, struct vkw_blob_choices *choices)
{
    /* A profile that is not stored yet is no nearer to one than to another. */
    struct vkw_variant variant = {vkw_load64(&use->profile)};
    if (view.count)
        store_variant(shelf->store, &use->profile, &variant, NULL);
    if (only_best)
        vkw_packs_find_best_blob(view.packs, view.count, &use->recipe, variant, choices);
    else
        vkw_packs_find_blobs(view.packs, view.count, &use->recipe, variant, choices);
    if (choices->damaged)
        shelf_suspect(shelf);
}

enum shelf_match shelf_has(struct shelf *shelf, const struct use *use)
{
    /* In this order, a blob that is being sealed is seen in one place or the other. */
    if (shelf->staged_count) {
        pthread_mutex_lock(&shelf->staging);
        bool staged = vkw_map_get(&shelf->staged_uses, use);
        pthread_mutex_unlock(&shelf->staging);
        if (staged)
            return SHELF_EXACT;
    }
    VKW_AUTO(shelf_view) view = shelf_view(shelf);
    struct vkw_blob_choices choices;
    find_blobs(shelf, view, use, true, &choices);
    if (!choices.count)
        return SHELF_NONE;
    return choices.entries[0].exact ? SHELF_EXACT : SHELF_OTHER_PROFILE;
}

enum vkw_code shelf_read(struct shelf *shelf, const struct use *use, struct vkw_blob_reader *reader,
                         struct vkw_bytes *blob, struct vkw_blob_entry *entry,
                         struct vkw_hash *signer, struct vkw_error *err)
{
    VKW_AUTO(shelf_view) view = shelf_view(shelf);
    struct vkw_blob_choices choices;
    find_blobs(shelf, view, use, false, &choices);
    for (size_t i = 0; i < choices.count; i++) {
        enum vkw_code code = vkw_blob_read(reader, &choices.entries[i], blob, err);
        if (code == VKW_CORRUPT) {
            shelf_suspect(shelf);
            continue;
        }
        *entry = choices.entries[i];
        if (signer)
            *signer = entry->pack->signer;
        entry->pack = NULL;
        return code;
    }
    return vkw_fail(err, VKW_NOT_FOUND,
                    choices.count || choices.damaged ? "its blob is damaged"
                                                     : "it has no blob for this target");
}

static enum vkw_code remove_draft(void *context, const char *folder, const char *name,
                                  struct vkw_error *err)
{
    (void)context, (void)err;
    if (strncmp(name, VKW_DRAFT_PREFIX, strlen(VKW_DRAFT_PREFIX)) == 0)
        unlink(vkw_path("%s/%s", folder, name).text);
    return VKW_OK;
}

static enum vkw_code find_shelf(void *context, const char *folder, const char *name,
                                struct vkw_error *err)
{
    const struct shelf *like = context;
    struct vkw_hash target;
    struct shelf *shelf;
    if (!vkw_hash_parse(name, &target))
        return VKW_OK;
    vkw_folder_each(vkw_path("%s/%s", folder, name).text, remove_draft, NULL, NULL);
    return store_shelf(like->store, like->app, &target, &shelf, err);
}

static enum vkw_code find_app(void *context, const char *folder, const char *name,
                              struct vkw_error *err)
{
    struct shelf like = {.store = context};
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    for (like.app = like.store->apps; like.app; like.app = like.app->next)
        if (strcmp(name, vkw_hex(VKW_BYTES(&like.app->id, KEY_APP_SIZE)).text) == 0)
            return vkw_folder_each(path.text, find_shelf, &like, err);
    /* The rest of an app that was purged. */
    uint8_t id[KEY_APP_SIZE];
    size_t size;
    if (vkw_hex_parse(name, id, sizeof id, &size) && size == sizeof id)
        vkw_folder_remove(path.text, NULL);
    return VKW_OK;
}

enum vkw_code shelves_load(struct store *store, struct vkw_error *err)
{
    enum vkw_code code =
        vkw_folder_each(vkw_path("%s/packs", store->folder).text, find_app, store, err);
    return code == VKW_NOT_FOUND ? VKW_OK : code;
}
