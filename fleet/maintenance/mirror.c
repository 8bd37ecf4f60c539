#include "fleet/maintenance/mirror.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "fleet/catalog/view.h"
#include "lib/util/log.h"
#include "lib/util/map.h"

/* Present when apps were chosen, so that an update without --app does not publish the rest. It has
 * a version byte and then their hashes. An empty one stands for the apps in the mirror's head. */
#define CHOSEN_VERSION 1
#define CHOSEN_MARK "v1/chosen"
/* Present while the choice is the published apps. */
#define PUBLISHED_MARK "v1/published"
/* An empty file beside an object says since when no head has needed it. */
#define UNUSED_SUFFIX ".unused"
/* Objects up to this size are read back at every update, and mended. */
#define CHECKED_MAX VKW_MIB

struct app_object {
    struct vkw_hash app;
    struct vkw_hash name;
};

struct mirror {
    const struct fleet *fleet;
    const struct mirror_options *options;
    struct mirror_result *result;
    int lock;
    struct snapshot old; /* the mirror's own head; NULL in a new one */
    struct snapshot source;
    Vkw__Head view;
    struct vkw_map needed; /* places; with a name of zeros, all that the app has */
    struct vkw_buffer bytes;
};

static void mirror_finish(struct mirror *mirror)
{
    if (mirror->lock >= 0)
        close(mirror->lock);
    snapshot_finish(&mirror->old);
    snapshot_finish(&mirror->source);
    vkw_map_finish(&mirror->needed);
    vkw_buffer_finish(&mirror->bytes);
}

static struct vkw_path in_mirror(const struct mirror *mirror, const char *path)
{
    return vkw_path("%s/%s", mirror->options->folder, path);
}

static enum vkw_code open_folder(struct mirror *mirror, struct vkw_error *err)
{
    const char *folder = mirror->options->folder;
    VKW_TRY(vkw_folder_make(folder, 0755, err));
    mirror->lock = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (mirror->lock < 0 || flock(mirror->lock, LOCK_EX | LOCK_NB) != 0)
        return vkw_fail_errno(err, "cannot lock %s (is another update running?)", folder);
    if (access(in_mirror(mirror, "members").text, F_OK) == 0 ||
        access(in_mirror(mirror, "fleet.conf").text, F_OK) == 0)
        return vkw_fail(err, VKW_CONFLICT, "%s holds a fleet's secrets; a mirror is public",
                        folder);
    return vkw_folder_make(in_mirror(mirror, "v1/apps").text, 0755, err);
}

/* One from before a rotation cannot be checked, as its key is gone. */
static enum vkw_code read_old_head(struct mirror *mirror, struct vkw_error *err)
{
    struct snapshot *old = &mirror->old;
    const Vkw__Head *head = mirror->source.head;
    struct vkw_path path = in_mirror(mirror, VKW_HEAD_PATH);
    enum vkw_code code = vkw_file_read(path.text, VKW_METADATA_MAX, &old->bytes, err);
    if (code == VKW_NOT_FOUND)
        return VKW_OK;
    if (code == VKW_OK &&
        (vkw_head_parse(VKW_VIEW(old->bytes), NULL, &old->arena, &old->head, NULL) != VKW_OK ||
         old->head->n_roots >= head->n_roots ||
         !vkw_field_is(old->head->authority, &mirror->fleet->authority))) {
        struct vkw_fleet_keys keys = {mirror->fleet->authority, mirror->source.key.public,
                                      mirror->source.trust.root};
        code = vkw_head_parse(VKW_VIEW(old->bytes), &keys, &old->arena, &old->head, err);
    }
    VKW_TRY(vkw_wrap(err, code, "delete %s to write over this mirror", path.text));
    if (old->head->epoch == head->epoch &&
        vkw_head_descent(head, vkw_head_timeline(old->head), old->head->sequence) == VKW_DIVERGES)
        return vkw_fail(err, VKW_CONFLICT,
                        "the mirror has changes that the fleet has lost, so its readers would "
                        "refuse the fleet; run \"vkwarm-fleet restored\" first");
    return VKW_OK;
}

static enum vkw_code write_choice(const char *path, const struct vkw_buffer *choice,
                                  struct vkw_error *err)
{
    return choice->failed ? vkw_fail_memory(err)
                          : vkw_file_write(path, VKW_VIEW(*choice), 0644, err);
}

/* A chosen app stays chosen while the fleet lacks it. */
static enum vkw_code keep_chosen(struct mirror *mirror, const char *path, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) choice = {0};
    const Vkw__Head *old = mirror->old.head;
    VKW_TRY(vkw_file_read(path, VKW_METADATA_MAX, &choice, err));
    if (!choice.size && old) {
        vkw_buffer_byte(&choice, CHOSEN_VERSION);
        for (size_t i = 0; i < old->n_apps; i++)
            vkw_buffer_append(&choice, old->apps[i]->app.data, VKW_HASH_SIZE);
        VKW_TRY(write_choice(path, &choice, err));
    }
    if (choice.size % VKW_HASH_SIZE != 1 || choice.data[0] != CHOSEN_VERSION)
        return vkw_fail(err, VKW_INVALID,
                        "this mirror was for chosen apps; give --app again, or --all-apps");
    Vkw__Head *view = &mirror->view;
    size_t kept = 0;
    for (size_t i = 0; i < view->n_apps; i++)
        if (memmem(choice.data + 1, choice.size - 1, view->apps[i]->app.data, VKW_HASH_SIZE))
            view->apps[kept++] = view->apps[i];
    view->n_apps = kept;
    return VKW_OK;
}

static enum vkw_code choose_apps(struct mirror *mirror, struct vkw_error *err)
{
    const struct mirror_options *options = mirror->options;
    const Vkw__Head *head = mirror->source.head;
    struct vkw_arena *arena = &mirror->source.arena;
    struct vkw_path mark = in_mirror(mirror, CHOSEN_MARK);
    struct vkw_path published = in_mirror(mirror, PUBLISHED_MARK);
    VKW_AUTO(vkw_buffer) chosen = {0};
    vkw_buffer_byte(&chosen, CHOSEN_VERSION);
    for (size_t i = 0; i < options->app_count; i++) {
        struct vkw_hash app = vkw_app_hash(options->apps[i]);
        vkw_buffer_append(&chosen, &app, sizeof app);
        if (!vkw_head_find(head, &app))
            return vkw_fail(err, VKW_NOT_FOUND, "the fleet has no app \"%s\"", options->apps[i]);
    }
    /* A new mark is made before the other goes, so that a cut update never chooses more. */
    if (options->app_count || options->published)
        VKW_TRY(write_choice(options->published ? published.text : mark.text, &chosen, err));
    if (options->all_apps || options->published)
        VKW_TRY(vkw_folder_remove(mark.text, err));
    if (options->all_apps || options->app_count)
        VKW_TRY(vkw_folder_remove(published.text, err));
    struct view_choice choice = {options->apps, options->app_count,
                                 access(published.text, F_OK) == 0};
    VKW_TRY(view_make(head, choice, arena, &mirror->view, err));
    if (options->app_count || access(mark.text, F_OK) != 0)
        return VKW_OK;
    return keep_chosen(mirror, mark.text, err);
}

static bool is_intact(struct mirror *mirror, const char *path, ProtobufCBinaryData name)
{
    struct stat status;
    if (stat(path, &status) != 0)
        return false;
    if (!mirror->options->check && (size_t)status.st_size > CHECKED_MAX)
        return true;
    vkw_buffer_clear(&mirror->bytes);
    if (vkw_file_read(path, VKW_BUNDLE_MAX, &mirror->bytes, NULL) != VKW_OK)
        return false;
    struct vkw_hash actual = vkw_hash_of(VKW_VIEW(mirror->bytes));
    return vkw_field_is(name, &actual);
}

static enum vkw_code copy_object(void *context, const struct app_snapshot *view,
                                 ProtobufCBinaryData name, struct vkw_error *err)
{
    struct mirror *mirror = context;
    struct vkw_path path = in_mirror(mirror, vkw_object_path(&view->app, VKW_HASH_AT(name)).text);
    mirror->result->objects++;
    if (!vkw_map_put(&mirror->needed, &(struct app_object){view->app, *VKW_HASH_AT(name)}, NULL))
        return vkw_fail_memory(err);
    if (is_intact(mirror, path.text, name))
        return VKW_OK;
    VKW_TRY(app_snapshot_read(view, name, &mirror->bytes, err));
    VKW_TRY(vkw_folder_make(vkw_path_parent(path.text).text, 0755, err));
    mirror->result->copied++;
    mirror->result->bytes_copied += mirror->bytes.size;
    return vkw_file_write(path.text, VKW_VIEW(mirror->bytes), 0644, err);
}

/* Whether the mirror's head says the same as a new one would, and is not due for renewal. */
static bool is_current(struct mirror *mirror)
{
    const struct fleet *fleet = mirror->fleet;
    const Vkw__Head *old = mirror->old.head;
    if (!old || view_period(fleet, old->issued) != view_period(fleet, catalog_now_ms()))
        return false;
    mirror->view.issued = old->issued;
    mirror->view.expires = old->issued + fleet->settings.head_lifetime_ms;
    vkw_buffer_clear(&mirror->bytes);
    return vkw_metadata_write(&mirror->view, &mirror->source.key, &mirror->bytes, NULL) == VKW_OK &&
           vkw_bytes_equal(VKW_VIEW(mirror->bytes), VKW_VIEW(mirror->old.bytes));
}

/* Web servers make a file's validator from its size and its time in seconds, so a new head must
 * have a later second than the one it replaces. */
static enum vkw_code write_head(struct mirror *mirror, struct vkw_error *err)
{
    if (is_current(mirror))
        return VKW_OK;
    vkw_buffer_clear(&mirror->bytes);
    VKW_TRY(view_sign(mirror->fleet, &mirror->source.key, &mirror->view, &mirror->bytes, err));
    struct vkw_path path = in_mirror(mirror, VKW_HEAD_PATH);
    struct stat before = {0};
    stat(path.text, &before);
    time_t now = time(NULL);
    struct timespec times[2] = {{.tv_nsec = UTIME_OMIT}, {VKW_MAX(now, before.st_mtime + 1)}};
    VKW_AUTO(vkw_atomic_file) atomic_file = {0};
    VKW_TRY(vkw_atomic_file_open(&atomic_file, in_mirror(mirror, "v1").text, 0644, err));
    if (!vkw_write_all(atomic_file.fd, mirror->bytes.data, mirror->bytes.size))
        return vkw_fail_errno(err, "cannot write %s", path.text);
    futimens(atomic_file.fd, times);
    return vkw_atomic_file_commit(&atomic_file, path.text, err);
}

struct mirror_sweep {
    struct mirror *mirror;
    struct app_object place;
    bool hidden; /* the app is left out, so nothing of it may linger */
};

static enum vkw_code sweep_object(void *context, const char *folder, const char *name,
                                  struct vkw_error *err)
{
    struct mirror_sweep *sweep = context;
    struct mirror *mirror = sweep->mirror;
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    struct vkw_path mark = vkw_path("%s" UNUSED_SUFFIX, path.text);
    if (strncmp(name, VKW_ATOMIC_FILE_PREFIX, strlen(VKW_ATOMIC_FILE_PREFIX)) == 0)
        return vkw_folder_remove(path.text, err);
    if (!vkw_hash_parse(name, &sweep->place.name))
        return VKW_OK;
    if (vkw_map_get(&mirror->needed, &sweep->place))
        return vkw_folder_remove(mark.text, err);
    uint64_t keep = sweep->hidden ? 0 : mirror->options->keep_seconds;
    struct stat status;
    if (keep && stat(mark.text, &status) != 0)
        return vkw_file_write(mark.text, VKW_BYTES(NULL, 0), 0644, err);
    if (keep && time(NULL) - status.st_mtime < (time_t)keep)
        return VKW_OK;
    mirror->result->removed++;
    VKW_TRY(vkw_folder_remove(mark.text, err));
    return vkw_folder_remove(path.text, err);
}

static enum vkw_code sweep_app(void *context, const char *folder, const char *name,
                               struct vkw_error *err)
{
    struct mirror_sweep sweep = {context};
    if (!vkw_hash_parse(name, &sweep.place.app) || vkw_map_get(&sweep.mirror->needed, &sweep.place))
        return VKW_OK;
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    sweep.hidden = !vkw_head_find(&sweep.mirror->view, &sweep.place.app);
    VKW_TRY(vkw_folder_each(path.text, sweep_object, &sweep, err));
    return sweep.hidden ? vkw_folder_remove(path.text, err) : VKW_OK;
}

/* A damaged app stays as the mirror has it, and holds up neither the others nor a revocation. */
static enum vkw_code copy_apps(struct mirror *mirror, struct vkw_error *err)
{
    Vkw__Head *view = &mirror->view;
    size_t kept = 0;
    for (size_t i = 0; i < view->n_apps; i++) {
        Vkw__Head__App *entry = view->apps[i];
        const struct vkw_hash *app = VKW_HASH_AT(entry->app);
        enum vkw_code code =
            catalog_walk_app(mirror->fleet, mirror->source.head, app, copy_object, mirror, err);
        if (code == VKW_CORRUPT) {
            vkw_log(VKW_LOG_WARNING, "leaving an app as the mirror has it: %s", err->message);
            mirror->result->damaged++;
            const Vkw__Head__App *old =
                mirror->old.head ? vkw_head_entry(mirror->old.head, app) : NULL;
            if (!old)
                continue;
            entry->manifest = old->manifest;
            if (!vkw_map_put(&mirror->needed, &(struct app_object){*app}, NULL))
                return vkw_fail_memory(err);
        } else {
            VKW_TRY(code);
        }
        view->apps[kept++] = entry;
    }
    mirror->result->apps = view->n_apps = kept;
    return VKW_OK;
}

enum vkw_code mirror_update(const struct fleet *fleet, const struct mirror_options *options,
                            struct mirror_result *result, struct vkw_error *err)
{
    VKW_AUTO(mirror) mirror = {fleet, options, result, -1, .needed = VKW_SET(struct app_object)};
    *result = (struct mirror_result){0};
    VKW_TRY(open_folder(&mirror, err));
    VKW_TRY(catalog_load(fleet, &mirror.source, err));
    VKW_TRY(read_old_head(&mirror, err));
    VKW_TRY(choose_apps(&mirror, err));
    VKW_TRY(copy_apps(&mirror, err));
    VKW_TRY(write_head(&mirror, err));
    return vkw_folder_each(in_mirror(&mirror, "v1/apps").text, sweep_app, &mirror, err);
}
