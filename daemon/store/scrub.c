#include "daemon/store/scrub.h"

#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "daemon/store/internal.h"
#include "lib/util/log.h"

struct scrub_run {
    struct store *store;
    struct scrub *scrub;
    bool rebuilt;
    struct vkw_batch batch;
    struct vkw_map bad; /* names of objects that are not what they claim */
    enum key_space space;

    /* For the app at hand. */
    struct app *app;
    uint64_t lost_uses, lost_aliases, lost_links;
    struct vkw_buffer refs; /* of the use at hand */
    bool needs_spirv;
};

static void scrub_run_finish(struct scrub_run *pass)
{
    vkw_batch_finish(&pass->batch);
    vkw_map_finish(&pass->bad);
    vkw_buffer_finish(&pass->refs);
}

void scrub_note(struct scrub *scrub, uint64_t damaged, const char *format, ...)
{
    struct vkw_error problem = {VKW_CORRUPT};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(problem.message, sizeof problem.message, format, arguments);
    va_end(arguments);
    vkw_log(VKW_LOG_WARNING, "%s", problem.message);
    scrub->damaged += damaged;
    if (scrub->problem_count < SCRUB_PROBLEMS_MAX)
        scrub->problems[scrub->problem_count++] = problem;
}

static struct vkw_path mark_path(const struct store *store)
{
    return vkw_path("%s/MENDING", store->folder);
}

bool store_needs_repair(const struct store *store)
{
    return access(mark_path(store).text, F_OK) == 0;
}

enum vkw_code store_mark_repaired(struct store *store, struct vkw_error *err)
{
    VKW_TRY(vkw_db_flush(store->db, err));
    return vkw_folder_remove(mark_path(store).text, err);
}

enum vkw_code store_rebuild(struct store *store, struct vkw_error *err)
{
    VKW_TRY(vkw_file_write(mark_path(store).text, NO_VALUE, 0600, err));
    enum vkw_code code = vkw_db_rebuild(store->db, err);
    store->removals++;
    return vkw_wrap(err, code, "cannot rebuild the database");
}

/* Changes are gathered either way, and written only to repair. */
static enum vkw_code write_batch(struct scrub_run *pass, struct vkw_error *err)
{
    if (pass->scrub->repair)
        return vkw_db_write(pass->store->db, &pass->batch, VKW_SURVIVE_KILL, err);
    vkw_batch_finish(&pass->batch);
    return VKW_OK;
}

static enum vkw_code step(struct scrub_run *pass, struct vkw_error *err)
{
    VKW_TRY(task_progress(pass->scrub->task, "check", pass->scrub->objects, 0, err));
    return pass->batch.bytes < VKW_MIB ? VKW_OK : write_batch(pass, err);
}

static enum vkw_code sweep(struct scrub_run *pass, enum key_space space, vkw_db_visit *visit,
                           struct vkw_error *err)
{
    pass->space = space;
    VKW_TRY(vkw_db_scan(pass->store->db, KEY_PREFIX(space, pass->app), visit, pass, err));
    return write_batch(pass, err);
}

/* An entry that cannot be read is not taken for absent: the next scrub sees to it. */
static bool lacks(const struct scrub_run *pass, struct vkw_bytes key)
{
    return vkw_db_get(pass->store->db, key, NULL, NULL) == VKW_NOT_FOUND;
}

static bool lacks_object(const struct scrub_run *pass, const struct vkw_ref *ref)
{
    enum key_space space = ref->kind == VKW_KIND_MODULE ? KEY_HAS_SPIRV : KEY_OBJECT;
    return vkw_map_get(&pass->bad, &ref->name) || lacks(pass, KEY_OF(space, NULL, &ref->name));
}

static enum vkw_code drop_object(struct scrub_run *pass, struct vkw_bytes name,
                                 struct vkw_error *err)
{
    vkw_batch_delete(&pass->batch, KEY_OF_BYTES(pass->space, NULL, name));
    vkw_batch_delete(&pass->batch, KEY_OF_BYTES(KEY_HAS_SPIRV, NULL, name));
    return vkw_map_put(&pass->bad, name.data, NULL) ? step(pass, err) : vkw_fail_memory(err);
}

static enum vkw_code check_object(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                  struct vkw_error *err)
{
    struct scrub_run *pass = context;
    struct vkw_hash name = vkw_hash_of(value);
    if (key.size != sizeof name)
        return VKW_OK;
    pass->scrub->objects++;
    if (memcmp(key.data, &name, sizeof name) != 0)
        return drop_object(pass, key, err);
    if (pass->space == KEY_SPIRV && lacks(pass, KEY_OF(KEY_HAS_SPIRV, NULL, &name)))
        vkw_batch_put(&pass->batch, KEY_OF(KEY_HAS_SPIRV, NULL, &name), NO_VALUE);
    return step(pass, err);
}

static enum vkw_code check_spirv_mark(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                      struct vkw_error *err)
{
    (void)value;
    struct scrub_run *pass = context;
    if (key.size == VKW_HASH_SIZE && lacks(pass, KEY_OF_BYTES(KEY_SPIRV, NULL, key)))
        return drop_object(pass, key, err);
    return step(pass, err);
}

static enum vkw_code load_part(void *context, const struct vkw_ref *ref, struct vkw_buffer *out,
                               struct vkw_error *err)
{
    const struct scrub_run *pass = context;
    if (vkw_map_get(&pass->bad, &ref->name))
        return VKW_NOT_FOUND;
    return vkw_db_get(pass->store->db, KEY_OF(KEY_OBJECT, NULL, &ref->name), out, err);
}

static enum vkw_code visit_part(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                                struct vkw_error *err)
{
    (void)bytes;
    struct scrub_run *pass = context;
    if (ref->kind == VKW_KIND_MODULE && pass->needs_spirv && lacks_object(pass, ref))
        return VKW_NOT_FOUND;
    vkw_buffer_append(&pass->refs, ref, sizeof *ref);
    return pass->refs.failed ? vkw_fail_memory(err) : VKW_OK;
}

static void restore_link(struct scrub_run *pass, struct vkw_bytes key)
{
    if (!lacks(pass, key))
        return;
    vkw_batch_put(&pass->batch, key, NO_VALUE);
    pass->lost_links++;
}

static enum vkw_code check_use(void *context, struct vkw_bytes key, struct vkw_bytes value,
                               struct vkw_error *err)
{
    (void)value;
    struct scrub_run *pass = context;
    const struct vkw_pipeline_key *use = (const void *)key.data;
    if (key.size != sizeof *use)
        return VKW_OK;
    struct vkw_ref profile = {VKW_KIND_PROFILE, use->profile};
    struct vkw_bytes unshared = KEY_OF(KEY_UNSHARED_USE, pass->app, use);
    pass->needs_spirv = !pass->scrub->fleet_has_spirv || (pass->rebuilt && !lacks(pass, unshared));
    vkw_buffer_clear(&pass->refs);
    vkw_buffer_append(&pass->refs, &profile, sizeof profile);
    struct vkw_walk walk = {load_part, visit_part, NULL, pass};
    enum vkw_code code =
        lacks_object(pass, &profile) ? VKW_NOT_FOUND : vkw_object_walk(&walk, &use->recipe, err);
    if (code == VKW_NOT_FOUND) {
        pass->lost_uses++;
        vkw_batch_delete(&pass->batch, KEY_OF(KEY_USE, pass->app, use));
        vkw_batch_delete(&pass->batch, unshared);
        return step(pass, err);
    }
    VKW_TRY(code);
    const struct vkw_ref *refs = (const void *)pass->refs.data;
    for (size_t i = 0; i < VKW_LENGTH(pass->refs, *refs); i++) {
        restore_link(pass, KEY_OF(KEY_MEMBER, pass->app, &refs[i]));
        if (refs[i].kind == VKW_KIND_MODULE)
            restore_link(pass, KEY_OF_TWO(KEY_RECIPE_OF, pass->app, &refs[i].name, &use->recipe));
    }
    return step(pass, err);
}

static bool lacks_prefix(const struct scrub_run *pass, struct vkw_bytes prefix)
{
    return vkw_db_find_prefix(pass->store->db, prefix, NULL) == VKW_NOT_FOUND;
}

/* Whether an entry of the app refers to something that is gone. */
static bool dangles(const struct scrub_run *pass, struct vkw_bytes key, struct vkw_bytes value)
{
    struct vkw_ref ref = {VKW_KIND_MODULE};
    switch (pass->space) {
    case KEY_MEMBER:
        memcpy(&ref, key.data, VKW_MIN(key.size, sizeof ref));
        return (ref.kind != VKW_KIND_MODULE || !pass->scrub->fleet_has_spirv) &&
               lacks_object(pass, &ref);
    case KEY_RECIPE_OF:
        return key.size != sizeof(struct vkw_pipeline_key) ||
               lacks_prefix(pass, KEY_VIEW(KEY_USE, pass->app, key.data + VKW_HASH_SIZE,
                                           VKW_HASH_SIZE, NULL, 0));
    case KEY_UNSHARED_USE:
        return lacks(pass, KEY_OF_BYTES(KEY_USE, pass->app, key));
    case KEY_UNSHARED_ALIAS:
        return lacks(pass, KEY_OF_BYTES(KEY_ALIAS, pass->app, key));
    default:
        vkw_hash_from(&ref.name, VKW_BYTES(value.data, VKW_MIN(value.size, VKW_HASH_SIZE)));
        return !pass->scrub->fleet_has_spirv && lacks_object(pass, &ref);
    }
}

static enum vkw_code check_link(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                struct vkw_error *err)
{
    struct scrub_run *pass = context;
    if (key.size <= VKW_ALIAS_MAX && dangles(pass, key, value)) {
        vkw_batch_delete(&pass->batch, KEY_OF_BYTES(pass->space, pass->app, key));
        pass->lost_aliases += pass->space == KEY_ALIAS;
        pass->lost_uses += pass->space == KEY_UNSHARED_USE;
    }
    return step(pass, err);
}

static enum vkw_code check_app(struct scrub_run *pass, struct vkw_error *err)
{
    static const enum key_space links[] = {KEY_ALIAS, KEY_UNSHARED_ALIAS, KEY_UNSHARED_USE,
                                           KEY_RECIPE_OF, KEY_MEMBER};
    struct scrub *scrub = pass->scrub;
    struct app *app = pass->app;
    pass->lost_uses = pass->lost_aliases = pass->lost_links = 0;
    VKW_TRY(sweep(pass, KEY_USE, check_use, err));
    for (size_t i = 0; i < (scrub->repair ? VKW_COUNT(links) : 1); i++)
        VKW_TRY(sweep(pass, links[i], check_link, err));
    uint64_t lost = pass->lost_uses + pass->lost_aliases;
    if (lost)
        scrub_note(scrub, lost,
                   "%s: %ju recipes and %ju aliases have lost a part; %srunning or importing the "
                   "app again brings them back",
                   app->name, (uintmax_t)pass->lost_uses, (uintmax_t)pass->lost_aliases,
                   scrub->fleet_has_spirv
                       ? "the fleet restores those that it has, and for the rest "
                       : "");
    /* A purge that a crash cut short leaves none of these: it removes the uses first. */
    if (pass->lost_links)
        scrub_note(scrub, 1, "%s: its index is incomplete; that loses nothing", app->name);
    if (!scrub->repair || !(lost || pass->rebuilt))
        return VKW_OK;
    app->counters[VKW__COUNTER__DAMAGED] += lost;
    /* Its modules' identifiers may be among the losses. */
    app->modules_added++;
    return store_save_app(pass->store, app, VKW_SURVIVE_KILL, err);
}

static enum vkw_code check_all(struct scrub_run *pass, struct vkw_error *err)
{
    VKW_TRY(sweep(pass, KEY_OBJECT, check_object, err));
    VKW_TRY(sweep(pass, KEY_SPIRV, check_object, err));
    VKW_TRY(sweep(pass, KEY_HAS_SPIRV, check_spirv_mark, err));
    if (pass->bad.count)
        scrub_note(pass->scrub, pass->bad.count, "%zu objects are lost, or do not match their hash",
                   pass->bad.count);
    for (pass->app = pass->store->apps; pass->app; pass->app = pass->app->next)
        if (pass->app->listed)
            VKW_TRY(check_app(pass, err));
    return VKW_OK;
}

enum vkw_code store_scrub(struct store *store, struct scrub *scrub, struct vkw_error *err)
{
    VKW_AUTO(scrub_run)
    pass = {store, scrub, store_needs_repair(store), .bad = VKW_SET(struct vkw_hash)};
    /* Transactions only add whole things, so they need to wait only for a repair. */
    (scrub->repair ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&store->purging);
    enum vkw_code code = check_all(&pass, err);
    store->removals += scrub->repair;
    pthread_rwlock_unlock(&store->purging);
    return code;
}
