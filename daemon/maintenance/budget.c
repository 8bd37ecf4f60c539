#include "daemon/maintenance/budget.h"

#include <stdlib.h>
#include <sys/statvfs.h>
#include <time.h>

#include "daemon/maintenance/drop_retired.h"
#include "daemon/store/pack_set.h"
#include "daemon/store/private_target.h"
#include "daemon/store/recipe_bytes.h"
#include "daemon/store/sightings.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

/* Left on the disk for indexes and the database's log. */
#define HEADROOM (256 * VKW_KIB)
#define DISK_TRUSTED_MS 50
/* A vain search for retired uses is not made again for this many times as long as it took. */
#define SEARCH_REST 20
#define RECENT_SECONDS (30LL * 24 * 3600)

/* Measuring walks the folder. So a use is what was last measured plus all that has been reserved
 * since, and is measured again only when that would pass the limit. */
struct budget {
    const struct vkw_config *config;
    struct store *store;
    struct device_probe *probe;
    pthread_mutex_t mutex;
    uint64_t used;         /* 0 until measured */
    struct vkw_map by_app; /* the same for each app, by its id */
    uint64_t disk_room;    /* what was free, less what has been reserved since */
    uint64_t disk_trusted_until;
    uint64_t search_again_at;
    struct vkw_error problem;
};

/* Of one app, or with NULL of all. Staged blobs first, so that a flush meanwhile is not missed. */
static uint64_t measure(struct store *store, struct app *only)
{
    uint64_t staged = 0;
    for (const struct app *app = store_apps(store); app; app = app->next)
        staged += !only || app == only ? store_app_staged_bytes(app) : 0;
    return staged + (only ? store_app_bytes(store, only) + store_recipe_bytes(store, only)
                          : vkw_folder_usage(store_folder(store)));
}

/* What one app may hold of the disk budget at the others' cost. */
static uint64_t share(const struct budget *budget)
{
    return budget->config->disk_budget ? budget->config->disk_budget / 3 * 2 : UINT64_MAX;
}

static bool is_past_share(struct budget *budget, struct app *app, uint64_t more)
{
    return app && !app->pinned && measure(budget->store, app) + more > share(budget);
}

/* The least is evicted first. */
struct candidate {
    enum {
        OLD_TARGET,
        PACKS,
        WHOLE_APP,
        NOTHING
    } step;
    int64_t age;
    struct app *app;
    struct pack_set *set;
};

static void consider(struct candidate *best, struct candidate other)
{
    if (other.step < best->step || (other.step == best->step && other.age < best->age))
        *best = other;
}

/* Of an app, or with NULL of all. Gives whether that made room. */
static bool evict_retired(struct budget *budget, const struct app *only)
{
    uint64_t start = vkw_now_us();
    bool dropped = false;
    if (start < budget->search_again_at)
        return false;
    struct vkw_error err;
    for (struct app *app = store_apps(budget->store); app && !dropped; app = app->next)
        if (app->listed && (!only || app == only) &&
            drop_retired(budget->store, app, &dropped, &err))
            vkw_log(VKW_LOG_WARNING, "%s: cannot evict what is retired: %s", app->name,
                    err.message);
    if (!dropped)
        budget->search_again_at = start + SEARCH_REST * (vkw_now_us() - start);
    return dropped;
}

/* A driver that the daemon cannot load is not gone while the app runs on it. */
static bool is_gone(struct budget *budget, struct pack_set *set)
{
    const struct vkw_hash *name = pack_set_target(set);
    struct vkw_target target;
    VKW_AUTO(vkw_buffer) list = {0};
    if (device_probe_find_cached(budget->probe, name, &target) ||
        store_sightings(budget->store, pack_set_app(set), &list, NULL))
        return false;
    const struct sighting *seen = (const void *)list.data;
    for (size_t i = 0; i < VKW_LENGTH(list, *seen); i++)
        if (private_target_stands_for(name, &seen[i].target.name) &&
            (!seen[i].local ||
             device_probe_find_cached(budget->probe, &seen[i].target.name, &target)))
            return false;
    return true;
}

static struct candidate choose(struct budget *budget, struct app *asking, uint64_t bytes,
                               bool only_its_own)
{
    struct vkw_target target;
    /* Without a probe, every target would look old. */
    bool probed = device_probe_default_cached(budget->probe, &target);
    struct candidate best = {NOTHING};
    bool greedy = is_past_share(budget, asking, bytes);
    for (struct app *app = store_apps(budget->store); app; app = app->next) {
        if (!app->listed || app->pinned || (only_its_own && app != asking))
            continue;
        int64_t age = (int64_t)app->last_used;
        bool spared = app == asking || (greedy && time(NULL) - age < RECENT_SECONDS);
        age -= !spared && is_past_share(budget, app, 0) ? RECENT_SECONDS : 0;
        for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set)) {
            VKW_AUTO(pack_set_view) view = pack_set_view(set);
            if (view.count && probed && is_gone(budget, set))
                consider(&best,
                         (struct candidate){OLD_TARGET, (int64_t)view.packs[0].id, app, set});
            else if (view.count && !spared)
                consider(&best, (struct candidate){PACKS, age, app, set});
        }
        /* Purging would also forget that an app is switched off. */
        if (best.step >= WHOLE_APP && !spared && !app->disabled &&
            !store_has_unshared(budget->store, app))
            consider(&best, (struct candidate){WHOLE_APP, age, app});
    }
    return best;
}

static enum vkw_code evict(struct store *store, struct candidate victim, struct vkw_error *err)
{
    static const char *const what[] = {"its packs for a driver that is gone", "its packs",
                                       "all of it"};
    vkw_log(VKW_LOG_INFO, "%s: evicting %s to stay within the disk budget", victim.app->name,
            what[victim.step]);
    if (victim.step == WHOLE_APP)
        return store_purge_app(store, victim.app, err);
    VKW_TRY(pack_set_drop(victim.set, NULL, err));
    if (victim.step == OLD_TARGET)
        return VKW_OK;
    /* Or the next sync would fetch them again. */
    victim.app->subscribed = false;
    return store_save_app(store, victim.app, VKW_SURVIVE_KILL, err);
}

static enum vkw_code fit(struct budget *budget, struct app *app, bool per_app, uint64_t *used,
                         uint64_t bytes, struct vkw_error *err)
{
    struct store *store = budget->store;
    const struct vkw_config *config = budget->config;
    uint64_t limit = per_app ? config->app_budget : config->disk_budget;
    for (bool flushed = per_app; limit && (!*used || *used + bytes > limit); flushed = true) {
        *used = measure(store, per_app ? app : NULL);
        if (*used + bytes <= limit)
            break;
        /* The database's log is several times the size of what it becomes. */
        if (!flushed) {
            vkw_db_flush(store_db(store), NULL);
            continue;
        }
        if (evict_retired(budget, per_app ? app : NULL))
            continue;
        struct candidate victim =
            bytes <= limit ? choose(budget, app, bytes, per_app) : (struct candidate){NOTHING};
        if (victim.step == NOTHING && !per_app && bytes && is_past_share(budget, app, bytes))
            return vkw_fail(err, VKW_NO_SPACE,
                            "the disk-budget of %s is spent, and \"%s\" has its share of two "
                            "thirds; raise it, or use `vkwarm pin` or `vkwarm purge`",
                            vkw_text_size(limit).text, app->name);
        if (victim.step == NOTHING)
            return vkw_fail(err, VKW_NO_SPACE,
                            "%s of %s is spent, and what is left is pinned, in use or only on this "
                            "machine; raise it, or use `vkwarm purge`",
                            per_app ? "the app-budget" : "the disk-budget",
                            vkw_text_size(limit).text);
        VKW_TRY(evict(store, victim, err));
    }
    *used += *used ? bytes : 0;
    return VKW_OK;
}

static enum vkw_code check_disk(struct budget *budget, uint64_t bytes, struct vkw_error *err)
{
    const char *folder = store_folder(budget->store);
    if (bytes + HEADROOM > budget->disk_room || vkw_now_us() >= budget->disk_trusted_until) {
        struct statvfs disk;
        budget->disk_room = 0;
        if (statvfs(folder, &disk) != 0)
            return VKW_OK;
        if (disk.f_flag & ST_RDONLY)
            return vkw_fail(err, VKW_NO_SPACE, "the disk of %s is read-only", folder);
        budget->disk_room = disk.f_blocks ? (uint64_t)disk.f_bavail * disk.f_frsize : UINT64_MAX;
        budget->disk_trusted_until = vkw_deadline_in_ms(DISK_TRUSTED_MS);
    }
    if (bytes + HEADROOM > budget->disk_room)
        return vkw_fail(err, VKW_NO_SPACE, "the disk of %s is full", folder);
    budget->disk_room -= bytes;
    return VKW_OK;
}

static enum vkw_code reserve(struct budget *budget, struct app *app, uint64_t bytes,
                             struct vkw_error *err)
{
    VKW_TRY(store_check_folder(budget->store, err));
    if (app && budget->config->app_budget) {
        uint64_t *used = vkw_map_put(&budget->by_app, &app->id, NULL);
        VKW_TRY(used ? fit(budget, app, true, used, bytes, err) : vkw_fail_memory(err));
    }
    VKW_TRY(fit(budget, app, false, &budget->used, bytes, err));
    return check_disk(budget, bytes, err);
}

enum vkw_code budget_reserve(struct budget *budget, struct app *app, uint64_t bytes,
                             struct vkw_error *err)
{
    struct vkw_error problem = {0};
    pthread_mutex_lock(&budget->mutex);
    enum vkw_code code = reserve(budget, app, bytes, &problem);
    if (code && !budget->problem.code)
        vkw_log(VKW_LOG_WARNING, "%s", problem.message);
    budget->problem = code ? problem : (struct vkw_error){0};
    pthread_mutex_unlock(&budget->mutex);
    return code ? vkw_fail(err, code, "%s", problem.message) : VKW_OK;
}

enum vkw_code budget_admit_recipes(struct budget *budget, struct app *app, uint64_t bytes,
                                   struct vkw_error *err)
{
    if (!bytes || app->pinned || store_recipe_bytes(budget->store, app) + bytes <= share(budget))
        return VKW_OK;
    pthread_mutex_lock(&budget->mutex);
    bool made_room = evict_retired(budget, app);
    pthread_mutex_unlock(&budget->mutex);
    if (made_room && store_recipe_bytes(budget->store, app) + bytes <= share(budget))
        return VKW_OK;
    struct vkw_error problem;
    vkw_error_set(&problem, VKW_NO_SPACE,
                  "the recipes of \"%s\" would take more than two thirds of the disk-budget of %s; "
                  "raise it, or use `vkwarm pin` or `vkwarm purge`",
                  app->name, vkw_text_size(budget->config->disk_budget).text);
    pthread_mutex_lock(&budget->mutex);
    if (!budget->problem.code)
        vkw_log(VKW_LOG_WARNING, "%s", problem.message);
    budget->problem = problem;
    pthread_mutex_unlock(&budget->mutex);
    return vkw_fail(err, VKW_NO_SPACE, "%s", problem.message);
}

struct vkw_error budget_problem(struct budget *budget)
{
    pthread_mutex_lock(&budget->mutex);
    struct vkw_error problem = budget->problem;
    pthread_mutex_unlock(&budget->mutex);
    store_check_folder(budget->store, &problem);
    return problem;
}

enum vkw_code budget_create(const struct vkw_config *config, struct store *store,
                            struct device_probe *probe, struct budget **budget,
                            struct vkw_error *err)
{
    *budget = malloc(sizeof **budget);
    if (!*budget)
        return vkw_fail_memory(err);
    **budget = (struct budget){
        config, store, probe, PTHREAD_MUTEX_INITIALIZER, 0, VKW_MAP(struct vkw_hash, uint64_t)};
    return VKW_OK;
}

void budget_destroy(struct budget *budget)
{
    if (budget)
        vkw_map_finish(&budget->by_app);
    free(budget);
}
