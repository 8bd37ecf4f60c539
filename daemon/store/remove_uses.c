/* Removing some of an app's uses. A program that finds a module's identifier in a pack does not
 * send the module, so the packs lose it first. Then one batch changes the database. */
#include <stdlib.h>

#include "daemon/store/internal.h"
#include "daemon/store/recipe_bytes.h"

struct use_removal {
    struct store *store;
    struct app *app;
    const struct vkw_pipeline_key *uses;
    size_t count;
    struct vkw_map seen;       /* refs: at first those that stay, then also those that go */
    struct vkw_map recipes;    /* of the removed uses, those that keep another */
    struct vkw_hash recipe;    /* in hand */
    struct vkw_buffer modules; /* names of those that go */
    struct vkw_batch batch;
    uint64_t bytes;
};

static void use_removal_finish(struct use_removal *removal)
{
    vkw_map_finish(&removal->seen);
    vkw_map_finish(&removal->recipes);
    vkw_buffer_finish(&removal->modules);
    vkw_batch_finish(&removal->batch);
    removal->bytes = 0;
}

static enum vkw_code load(void *context, const struct vkw_ref *ref, struct vkw_buffer *out,
                          struct vkw_error *err)
{
    return store_load(((struct use_removal *)context)->store, ref, out, err);
}

static enum vkw_code pass_over(void *context, const struct vkw_ref *ref, struct vkw_error *err)
{
    (void)context, (void)ref, (void)err;
    return VKW_OK;
}

static int by_use(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(struct vkw_pipeline_key));
}

static int by_recipe(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(struct vkw_hash));
}

static enum vkw_code keep_use(void *context, const struct vkw_pipeline_key *use, bool links,
                              struct vkw_error *err)
{
    (void)links;
    struct use_removal *removal = context;
    if (bsearch(use, removal->uses, removal->count, sizeof *use, by_use))
        return VKW_OK;
    if (bsearch(use, removal->uses, removal->count, sizeof *use, by_recipe) &&
        !vkw_map_put(&removal->recipes, &use->recipe, NULL))
        return vkw_fail_memory(err);
    const struct vkw_walk walk = {load, NULL, pass_over, removal, .seen = &removal->seen};
    return vkw_object_walk(&walk, &use->recipe, err);
}

static enum vkw_code keep_alias(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                struct vkw_error *err)
{
    (void)key;
    struct use_removal *removal = context;
    if (value.size != sizeof(struct alias_value))
        return VKW_OK;
    struct vkw_ref module = {VKW_KIND_MODULE, *(const struct vkw_hash *)value.data};
    return vkw_map_put(&removal->seen, &module, NULL) ? VKW_OK : vkw_fail_memory(err);
}

static enum vkw_code release_unless_kept(void *context, const struct vkw_ref *ref,
                                         struct vkw_bytes bytes, struct vkw_error *err)
{
    (void)bytes;
    struct use_removal *removal = context;
    bool module = ref->kind == VKW_KIND_MODULE, added;
    if (module)
        vkw_batch_delete(&removal->batch,
                         KEY_OF_TWO(KEY_RECIPE_OF, removal->app, &ref->name, &removal->recipe));
    if (!vkw_map_put(&removal->seen, ref, &added))
        return vkw_fail_memory(err);
    if (!added)
        return VKW_OK;
    if (module)
        vkw_buffer_append(&removal->modules, &ref->name, sizeof ref->name);
    removal->bytes += store_object_bytes(removal->store, ref);
    store_release_object(removal->store, removal->app, ref, &removal->batch);
    return removal->modules.failed ? vkw_fail_memory(err) : VKW_OK;
}

/* Fills `modules`, `batch` and `bytes`, and changes nothing. */
static enum vkw_code plan(struct use_removal *removal, struct vkw_error *err)
{
    struct store *store = removal->store;
    use_removal_finish(removal);
    VKW_TRY(store_each_use(store, removal->app, keep_use, removal, err));
    VKW_TRY(vkw_db_scan(store->db, KEY_PREFIX(KEY_ALIAS, removal->app), keep_alias, removal, err));
    const struct vkw_walk walk = {load, release_unless_kept, pass_over, removal};
    for (size_t i = 0; i < removal->count; i++) {
        const struct vkw_pipeline_key *use = &removal->uses[i];
        vkw_batch_delete(&removal->batch, KEY_OF(KEY_UNSHARED_USE, removal->app, use));
        vkw_batch_delete(&removal->batch, KEY_OF(KEY_USE, removal->app, use));
        removal->bytes += STORE_BYTES_PER_NAME;
        removal->recipe = use->recipe;
        if (!vkw_map_get(&removal->recipes, &use->recipe))
            VKW_TRY(vkw_object_walk(&walk, &use->recipe, err));
    }
    return VKW_OK;
}

uint64_t store_dropped_uses(struct store *store, const struct app *app)
{
    VKW_AUTO(vkw_buffer) value = {0};
    vkw_db_get(store->db, KEY_PREFIX(KEY_DROPPED_USES, app), &value, NULL);
    return value.size == sizeof(uint64_t) ? vkw_load64(value.data) : 0;
}

/* It plans again, as uses may have come meanwhile that need some of the objects. */
static enum vkw_code commit(struct use_removal *removal, struct vkw_error *err)
{
    struct store *store = removal->store;
    VKW_TRY(plan(removal, err));
    uint64_t dropped = store_dropped_uses(store, removal->app) + removal->count;
    vkw_batch_put(&removal->batch, KEY_PREFIX(KEY_DROPPED_USES, removal->app),
                  VKW_BYTES(&dropped, sizeof dropped));
    store_add_recipe_bytes(store, &removal->batch, removal->app, -(int64_t)removal->bytes);
    return vkw_db_write(store->db, &removal->batch, VKW_SURVIVE_POWER_LOSS, err);
}

enum vkw_code store_remove_uses(struct store *store, struct app *app,
                                const struct vkw_pipeline_key *uses, size_t count,
                                uint64_t *unshared, struct vkw_error *err)
{
    VKW_AUTO(use_removal)
    removal = {store, app, uses, count, VKW_SET(struct vkw_ref), VKW_SET(struct vkw_hash)};
    *unshared = 0;
    for (size_t i = 0; i < count; i++)
        *unshared +=
            vkw_db_get(store->db, KEY_OF(KEY_UNSHARED_USE, app, &uses[i]), NULL, NULL) == VKW_OK;
    VKW_TRY(plan(&removal, err));
    const struct pack_set_removal from_packs = {uses, count, (const void *)removal.modules.data,
                                                VKW_LENGTH(removal.modules, struct vkw_hash)};
    for (struct pack_set *set = app->pack_sets; set; set = set->next)
        VKW_TRY(pack_set_remove(set, &from_packs, err));

    pthread_rwlock_wrlock(&store->purging);
    enum vkw_code code = commit(&removal, err);
    store->removals++;
    pthread_rwlock_unlock(&store->purging);
    if (code == VKW_OK)
        vkw_db_compact(store->db);
    return code;
}
