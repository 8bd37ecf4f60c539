#include "daemon/store/retired.h"

#include "daemon/store/first_use.h"
#include "daemon/store/internal.h"
#include "daemon/store/sightings.h"
#include "lib/recipe/profile.h"

#define VALUE_VERSION 1
/* A little short of a day, so that each evening counts. */
#define DAY_S (20ULL * 3600)
/* Fewer recipes than this say nothing of a version, and it must keep one in so many. */
#define EVIDENCE_MIN 16
#define KEPT_ONE_IN 10

/* When the latest days of play began, newest first. */
struct __attribute__((packed)) play_days {
    uint8_t version;
    uint64_t began[RETIRE_AFTER_MAX];
};

void store_set_retire_after(struct store *store, uint64_t days)
{
    store->retire_after = VKW_MIN(days, RETIRE_AFTER_MAX);
}

static struct play_days load_days(struct store *store, const struct app *app)
{
    struct play_days days = {VALUE_VERSION};
    VKW_AUTO(vkw_buffer) value = {0};
    if (vkw_db_get(store->db, KEY_PREFIX(KEY_PLAY_DAYS, app), &value, NULL) == VKW_OK &&
        value.size == sizeof days && value.data[0] == VALUE_VERSION)
        memcpy(&days, value.data, sizeof days);
    return days;
}

enum vkw_code store_note_play(struct store *store, const struct app *app, uint64_t time,
                              struct vkw_error *err)
{
    struct play_days old = load_days(store, app), days = {VALUE_VERSION, {time}};
    if (time - old.began[0] < DAY_S)
        return VKW_OK;
    /* Days that are still to come were noted under a wrong clock. */
    for (size_t from = 0, to = 1; from < RETIRE_AFTER_MAX && to < RETIRE_AFTER_MAX; from++)
        if (old.began[from] < time)
            days.began[to++] = old.began[from];
    VKW_AUTO(vkw_batch) batch = {0};
    vkw_batch_put(&batch, KEY_PREFIX(KEY_PLAY_DAYS, app), VKW_BYTES(&days, sizeof days));
    return vkw_db_write(store->db, &batch, VKW_SURVIVE_KILL, err);
}

struct stale_search {
    struct retired *retired;
    uint64_t cutoff;
};

static enum vkw_code add_if_stale(void *context, const struct first_use *use, struct vkw_error *err)
{
    const struct stale_search *search = context;
    if (use->last_asked && use->last_asked + FIRST_USE_PRECISION_S < search->cutoff &&
        !vkw_map_put(&search->retired->recipes, &use->recipe, NULL))
        return vkw_fail_memory(err);
    return VKW_OK;
}

struct version {
    struct vkw_profile profile;
    bool superseded;
    struct vkw_hash successor;
    uint64_t recipes;
    uint64_t kept; /* of the successor's recipes, those that it has too */
};

struct version_search {
    struct store *store;
    struct vkw_arena arena;
    struct vkw_buffer sightings;
    struct vkw_map versions; /* by profile */
    struct vkw_hash recipe;
    struct vkw_buffer profiles; /* of that recipe's uses */
};

static void version_search_finish(struct version_search *search)
{
    vkw_arena_finish(&search->arena);
    vkw_buffer_finish(&search->sightings);
    vkw_map_finish(&search->versions);
    vkw_buffer_finish(&search->profiles);
}

static enum vkw_code add_version(void *context, const struct vkw_hash *name, struct vkw_error *err)
{
    struct version_search *search = context;
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_profile profile;
    if (store_load(search->store, &(struct vkw_ref){VKW_KIND_PROFILE, *name}, &bytes, NULL) ||
        vkw_profile_decode(VKW_VIEW(bytes), &search->arena, &profile, NULL))
        return VKW_OK;
    struct version *version = vkw_map_put(&search->versions, name, NULL);
    if (!version)
        return vkw_fail_memory(err);
    version->profile = profile;
    return VKW_OK;
}

static bool is_later(const struct vkw_profile *a, const struct vkw_profile *b)
{
    return strcmp(a->application, b->application) == 0 && strcmp(a->engine, b->engine) == 0 &&
           a->application_version >= b->application_version &&
           a->engine_version >= b->engine_version &&
           (a->application_version > b->application_version ||
            a->engine_version > b->engine_version);
}

/* Whichever of the application's versions ran last decides. */
static bool find_successor(const struct version_search *search, struct version *version)
{
    const struct sighting *all = (const void *)search->sightings.data;
    for (size_t i = 0; i < VKW_LENGTH(search->sightings, *all); i++) {
        const struct version *seen = vkw_map_get(&search->versions, &all[i].profile);
        if (!seen || strcmp(seen->profile.application, version->profile.application) != 0 ||
            strcmp(seen->profile.engine, version->profile.engine) != 0)
            continue;
        version->successor = all[i].profile;
        return is_later(&seen->profile, &version->profile);
    }
    return false;
}

static void end_recipe(struct version_search *search)
{
    const struct vkw_hash *names = (const void *)search->profiles.data;
    size_t count = VKW_LENGTH(search->profiles, *names);
    for (size_t i = 0; i < count; i++) {
        struct version *version = vkw_map_get(&search->versions, &names[i]);
        if (!version)
            continue;
        version->recipes++;
        for (size_t j = 0; version->superseded && j < count; j++)
            version->kept += vkw_hash_equal(&names[j], &version->successor);
    }
    vkw_buffer_clear(&search->profiles);
}

static enum vkw_code count_use(void *context, const struct vkw_pipeline_key *use, bool links,
                               struct vkw_error *err)
{
    (void)links;
    struct version_search *search = context;
    if (!vkw_hash_equal(&search->recipe, &use->recipe))
        end_recipe(search);
    search->recipe = use->recipe;
    vkw_buffer_append(&search->profiles, &use->profile, sizeof use->profile);
    return search->profiles.failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code find_profiles(struct store *store, const struct app *app,
                                   struct retired *retired, struct vkw_error *err)
{
    VKW_AUTO(version_search) search = {store, .versions = VKW_MAP(struct vkw_hash, struct version)};
    VKW_TRY(store_sightings(store, app, &search.sightings, err));
    if (search.sightings.size)
        VKW_TRY(store_each_object(store, app, VKW_KIND_PROFILE, add_version, &search, err));
    bool any = false;
    VKW_MAP_EACH (struct version, version, &search.versions) {
        version->superseded = find_successor(&search, version);
        any |= version->superseded;
    }
    if (!any)
        return VKW_OK;
    VKW_TRY(store_each_use(store, app, count_use, &search, err));
    end_recipe(&search);
    VKW_MAP_EACH (struct version, version, &search.versions) {
        const struct version *later =
            version->superseded ? vkw_map_get(&search.versions, &version->successor) : NULL;
        if (later && later->recipes >= EVIDENCE_MIN &&
            version->kept * KEPT_ONE_IN < later->recipes &&
            !vkw_map_put(&retired->profiles, vkw_map_key(&search.versions, version), NULL))
            return vkw_fail_memory(err);
    }
    return VKW_OK;
}

enum vkw_code retired_find(struct store *store, const struct app *app, struct retired *retired,
                           struct vkw_error *err)
{
    *retired = (struct retired){false, VKW_SET(struct vkw_hash), VKW_SET(struct vkw_hash)};
    if (app->pinned || !store->retire_after)
        return VKW_OK;
    struct stale_search search = {retired, load_days(store, app).began[store->retire_after - 1]};
    if (search.cutoff)
        VKW_TRY(store_each_first_use(store, app, add_if_stale, &search, err));
    VKW_TRY(find_profiles(store, app, retired, err));
    retired->any = retired->recipes.count || retired->profiles.count;
    return VKW_OK;
}

bool retired_has(const struct retired *retired, const struct vkw_pipeline_key *use)
{
    return retired->any && (vkw_map_get(&retired->recipes, &use->recipe) ||
                            vkw_map_get(&retired->profiles, &use->profile));
}

void retired_finish(struct retired *retired)
{
    vkw_map_finish(&retired->recipes);
    vkw_map_finish(&retired->profiles);
}

struct use_filter {
    struct retired retired;
    bool wants_retired;
    store_use_visit *visit;
    void *context;
};

static enum vkw_code filter_use(void *context, const struct vkw_pipeline_key *use, bool links,
                                struct vkw_error *err)
{
    const struct use_filter *filter = context;
    return retired_has(&filter->retired, use) == filter->wants_retired
               ? filter->visit(filter->context, use, links, err)
               : VKW_OK;
}

static enum vkw_code each_use(struct store *store, const struct app *app, struct use_filter filter,
                              struct vkw_error *err)
{
    enum vkw_code code = retired_find(store, app, &filter.retired, err);
    if (code == VKW_OK && (filter.retired.any || !filter.wants_retired))
        code = store_each_use(store, app, filter_use, &filter, err);
    retired_finish(&filter.retired);
    return code;
}

enum vkw_code store_each_current_use(struct store *store, const struct app *app,
                                     store_use_visit *visit, void *context, struct vkw_error *err)
{
    return each_use(store, app, (struct use_filter){{0}, false, visit, context}, err);
}

enum vkw_code store_each_retired_use(struct store *store, const struct app *app,
                                     store_use_visit *visit, void *context, struct vkw_error *err)
{
    return each_use(store, app, (struct use_filter){{0}, true, visit, context}, err);
}
