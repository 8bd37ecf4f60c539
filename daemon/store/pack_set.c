/* Finding and reading a pack set's packs, which are STATE/packs/APP/TARGET/ID.pack. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/store/internal.h"
#include "lib/util/log.h"

#define PACK_SETS_MAX 65536

struct pack_list {
    atomic_uint references;
    struct vkw_buffer packs; /* of struct vkw_pack, whose descriptors it owns */
};

static struct pack_set_view view_of(struct pack_list *list)
{
    if (!list)
        return (struct pack_set_view){0};
    return (struct pack_set_view){(const struct vkw_pack *)(void *)list->packs.data,
                                  VKW_LENGTH(list->packs, struct vkw_pack), list};
}

void pack_set_view_finish(struct pack_set_view *view)
{
    if (view->list && --view->list->references == 0) {
        for (size_t i = 0; i < view->count; i++)
            close(view->packs[i].fd);
        vkw_buffer_finish(&view->list->packs);
        free(view->list);
    }
    *view = (struct pack_set_view){0};
}

static struct vkw_path app_folder(const struct store *store, const struct app *app)
{
    return vkw_path("%s/packs/%s", store->folder, vkw_hex(VKW_BYTES(&app->id, KEY_APP_SIZE)).text);
}

struct vkw_path pack_set_folder(const struct pack_set *set)
{
    return vkw_path("%s/%s", app_folder(set->store, set->app).text,
                    vkw_hash_hex(&set->target).text);
}

struct vkw_path pack_set_pack_path(const struct pack_set *set, uint64_t id)
{
    return vkw_path("%s/%016" PRIx64 ".pack", pack_set_folder(set).text, id);
}

static enum vkw_code add_pack_set(struct store *store, struct app *app,
                                  const struct vkw_hash *target, struct pack_set **set,
                                  struct vkw_error *err)
{
    if (store->pack_set_count >= PACK_SETS_MAX)
        return vkw_fail(err, VKW_LIMIT, "past the limit of %d pairs of app and target",
                        PACK_SETS_MAX);
    *set = malloc(sizeof **set);
    if (!*set)
        return vkw_fail_memory(err);
    **set = (struct pack_set){
        .store = store,
        .app = app,
        .target = *target,
        .next = app->pack_sets,
        .rewriting = PTHREAD_MUTEX_INITIALIZER,
        .staging = PTHREAD_MUTEX_INITIALIZER,
        .staged_uses = VKW_SET(struct vkw_pipeline_key),
        .staged_modules = VKW_MAP(struct vkw_hash, bool),
        .loading = PTHREAD_MUTEX_INITIALIZER,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
    };
    app->pack_sets = *set;
    store->pack_set_count++;
    return VKW_OK;
}

enum vkw_code store_pack_set(struct store *store, struct app *app, const struct vkw_hash *target,
                             struct pack_set **set, struct vkw_error *err)
{
    pthread_mutex_lock(&store->mutex);
    for (*set = app->pack_sets; *set && !vkw_hash_equal(&(*set)->target, target);)
        *set = (*set)->next;
    enum vkw_code code = *set ? VKW_OK : add_pack_set(store, app, target, set, err);
    pthread_mutex_unlock(&store->mutex);
    return code;
}

void pack_set_destroy(struct pack_set *set)
{
    struct pack_set_view view = view_of(set->list);
    pack_set_view_finish(&view);
    vkw_pack_writer_destroy(set->writer);
    vkw_map_finish(&set->staged_uses);
    vkw_map_finish(&set->staged_modules);
    vkw_buffer_finish(&set->staged_names);
    free(set);
}

struct pack_set *pack_set_next(const struct pack_set *set)
{
    return set->next;
}

struct app *pack_set_app(const struct pack_set *set)
{
    return set->app;
}

const struct vkw_hash *pack_set_target(const struct pack_set *set)
{
    return &set->target;
}

void pack_set_set_base(struct pack_set *set, struct pack_set *base)
{
    set->base = base;
}

struct pack_set *pack_set_base(const struct pack_set *set)
{
    return set->base;
}

uint64_t pack_set_generation(const struct pack_set *set)
{
    const struct pack_set *base = set->base;
    return set->generation + (base ? base->generation : 0);
}

uint64_t pack_set_staged(const struct pack_set *set)
{
    return set->staged_count;
}

uint64_t store_app_bytes(const struct store *store, const struct app *app)
{
    return vkw_folder_usage(app_folder(store, app).text);
}

uint64_t store_app_staged_bytes(const struct app *app)
{
    uint64_t bytes = 0;
    for (const struct pack_set *set = app->pack_sets; set; set = set->next)
        bytes += set->staged_bytes;
    return bytes;
}

void pack_set_suspect(struct pack_set *set)
{
    set->suspect = true;
    set->store->events.changed(set->store->events.context);
}

bool pack_set_is_suspect(const struct pack_set *set)
{
    return set->suspect;
}

void pack_set_count_loss(struct pack_set *set, uint64_t count)
{
    set->app->counters[VKW__COUNTER__DAMAGED] += count;
    store_save_app(set->store, set->app, VKW_SURVIVE_KILL, NULL);
    set->store->events.lost(set->store->events.context, set);
}

struct pack_loading {
    struct pack_set *set;
    struct pack_list *list;
    uint64_t damaged;
};

static enum vkw_code open_pack(void *context, const char *folder, const char *name,
                               struct vkw_error *err)
{
    struct pack_loading *loading = context;
    char *end;
    uint64_t id = strtoull(name, &end, 16);
    if (end != name + 16 || strcmp(end, ".pack") != 0)
        return VKW_OK;
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    struct vkw_pack pack;
    int fd = open(path.text, O_RDONLY | O_CLOEXEC);
    enum vkw_code code = fd < 0 ? vkw_fail_errno(err, "cannot open it")
                                : vkw_pack_open(fd, &loading->set->target, &pack, err);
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

static bool same_packs(struct pack_set_view a, struct pack_set_view b)
{
    for (size_t i = 0; i < VKW_MIN(a.count, b.count); i++)
        if (a.packs[i].id != b.packs[i].id)
            return false;
    return a.count == b.count;
}

void pack_set_reload(struct pack_set *set)
{
    struct pack_loading loading = {set, calloc(1, sizeof *loading.list)};
    if (!loading.list)
        return;
    loading.list->references = 1;
    struct vkw_error err;

    pthread_mutex_lock(&set->loading);
    vkw_folder_each(pack_set_folder(set).text, open_pack, &loading, &err);
    struct pack_set_view fresh = view_of(loading.list);
    if (fresh.count) {
        qsort(loading.list->packs.data, fresh.count, sizeof *fresh.packs, newest_first);
        if (fresh.packs[0].id > set->last_id)
            set->last_id = fresh.packs[0].id;
    }
    pthread_mutex_lock(&set->mutex);
    struct pack_set_view old = view_of(set->list);
    bool changed = old.list && !same_packs(old, fresh);
    set->list = loading.list;
    set->generation += changed;
    pthread_mutex_unlock(&set->mutex);
    pthread_mutex_unlock(&set->loading);

    pack_set_view_finish(&old);
    if (changed)
        set->store->events.packs_changed(set->store->events.context);
    if (loading.damaged)
        pack_set_count_loss(set, loading.damaged);
}

static struct pack_set_view share_list(struct pack_set *set)
{
    pthread_mutex_lock(&set->mutex);
    struct pack_set_view view = view_of(set->list);
    if (view.list)
        view.list->references++;
    pthread_mutex_unlock(&set->mutex);
    return view;
}

struct pack_set_view pack_set_view(struct pack_set *set)
{
    struct pack_set_view view = share_list(set);
    if (view.list)
        return view;
    pack_set_reload(set);
    return share_list(set);
}

void pack_set_refresh(struct pack_set *set)
{
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    for (size_t i = 0; i < view.count; i++) {
        struct stat status;
        if (fstat(view.packs[i].fd, &status) != 0 || status.st_nlink == 0 ||
            (uint64_t)status.st_size != view.packs[i].size) {
            pack_set_reload(set);
            return;
        }
    }
}

static void find_blobs(struct pack_set *set, struct pack_set_view view,
                       const struct vkw_pipeline_key *use, bool only_best,
                       struct vkw_blob_choices *choices)
{
    /* A profile that is not stored yet is no nearer to one than to another. */
    struct vkw_variant variant = {vkw_load64(&use->profile)};
    if (view.count)
        store_variant(set->store, &use->profile, &variant, NULL);
    if (only_best)
        vkw_packs_find_best_blob(view.packs, view.count, &use->recipe, variant, choices);
    else
        vkw_packs_find_blobs(view.packs, view.count, &use->recipe, variant, choices);
    if (choices->damaged)
        pack_set_suspect(set);
}

static enum pack_set_match has_itself(struct pack_set *set, const struct vkw_pipeline_key *use)
{
    /* In this order, a blob that is being flushed is seen in one place or the other. */
    if (set->staged_count) {
        pthread_mutex_lock(&set->staging);
        bool staged = vkw_map_get(&set->staged_uses, use);
        pthread_mutex_unlock(&set->staging);
        if (staged)
            return PACK_SET_EXACT;
    }
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    struct vkw_blob_choices choices;
    find_blobs(set, view, use, true, &choices);
    if (!choices.count)
        return PACK_SET_NONE;
    return choices.entries[0].exact ? PACK_SET_EXACT : PACK_SET_OTHER_PROFILE;
}

enum pack_set_match pack_set_has(struct pack_set *set, const struct vkw_pipeline_key *use)
{
    enum pack_set_match own = has_itself(set, use);
    if (own == PACK_SET_EXACT || !set->base)
        return own;
    enum pack_set_match below = has_itself(set->base, use);
    return VKW_MAX(own, below);
}

enum vkw_code pack_set_take_blob(struct pack_set *set, const struct vkw_pipeline_key *use,
                                 pack_set_blob_taker *take, void *context, struct vkw_error *err)
{
    if (set->base && has_itself(set->base, use) > has_itself(set, use))
        set = set->base;
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    struct vkw_blob_choices choices;
    find_blobs(set, view, use, false, &choices);
    for (size_t i = 0; i < choices.count; i++) {
        enum vkw_code code = take(context, &choices.entries[i], err);
        if (code != VKW_CORRUPT)
            return code;
        pack_set_suspect(set);
    }
    return vkw_fail(err, VKW_NOT_FOUND,
                    choices.count || choices.damaged ? "its blob is damaged"
                                                     : "it has no blob for this target");
}

struct blob_read {
    struct vkw_blob_reader *reader;
    struct vkw_bytes *blob;
    struct vkw_blob_entry *entry;
    struct vkw_hash *signer;
};

static enum vkw_code read_blob(void *context, const struct vkw_blob_entry *entry,
                               struct vkw_error *err)
{
    const struct blob_read *read = context;
    VKW_TRY(vkw_blob_read(read->reader, entry, read->blob, err));
    *read->entry = *entry;
    read->entry->pack = NULL;
    if (read->signer)
        *read->signer = entry->pack->signer;
    return VKW_OK;
}

enum vkw_code pack_set_read(struct pack_set *set, const struct vkw_pipeline_key *use,
                            struct vkw_blob_reader *reader, struct vkw_bytes *blob,
                            struct vkw_blob_entry *entry, struct vkw_hash *signer,
                            struct vkw_error *err)
{
    return pack_set_take_blob(set, use, read_blob, &(struct blob_read){reader, blob, entry, signer},
                              err);
}

static enum vkw_code remove_draft(void *context, const char *folder, const char *name,
                                  struct vkw_error *err)
{
    (void)context, (void)err;
    if (strncmp(name, VKW_ATOMIC_FILE_PREFIX, strlen(VKW_ATOMIC_FILE_PREFIX)) == 0)
        unlink(vkw_path("%s/%s", folder, name).text);
    return VKW_OK;
}

static enum vkw_code find_pack_set(void *context, const char *folder, const char *name,
                                   struct vkw_error *err)
{
    const struct pack_set *like = context;
    struct vkw_hash target;
    struct pack_set *set;
    if (!vkw_hash_parse(name, &target))
        return VKW_OK;
    vkw_folder_each(vkw_path("%s/%s", folder, name).text, remove_draft, NULL, NULL);
    return store_pack_set(like->store, like->app, &target, &set, err);
}

static enum vkw_code find_app(void *context, const char *folder, const char *name,
                              struct vkw_error *err)
{
    struct pack_set like = {.store = context};
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    for (like.app = like.store->apps; like.app; like.app = like.app->next)
        if (strcmp(name, vkw_hex(VKW_BYTES(&like.app->id, KEY_APP_SIZE)).text) == 0)
            return vkw_folder_each(path.text, find_pack_set, &like, err);
    /* The rest of an app that was purged. */
    uint8_t id[KEY_APP_SIZE];
    size_t size;
    if (vkw_hex_parse(name, id, sizeof id, &size) && size == sizeof id)
        vkw_folder_remove(path.text, NULL);
    return VKW_OK;
}

enum vkw_code pack_sets_load(struct store *store, struct vkw_error *err)
{
    enum vkw_code code =
        vkw_folder_each(vkw_path("%s/packs", store->folder).text, find_app, store, err);
    return code == VKW_NOT_FOUND ? VKW_OK : code;
}
