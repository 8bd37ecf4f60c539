#include "daemon/store/transaction.h"

#include "daemon/store/internal.h"
#include "daemon/store/recipe_bytes.h"
#include "lib/recipe/codec.h"
#include "lib/recipe/spirv.h"

struct fresh {
    size_t offset; /* in fresh_bytes */
    size_t size;
    bool unheard_of; /* no key names it yet, so none need be looked for */
};

enum vkw_code transaction_begin(struct transaction *txn, struct store *store, struct app *app,
                                uint64_t owner, bool admin, uint64_t bytes, struct vkw_error *err)
{
    *txn = (struct transaction){
        .app = app,
        .owner = owner,
        .admin = admin,
        .missing = VKW_SET(struct vkw_hash),
        .marked = VKW_SET(struct vkw_ref),
        .recipes = VKW_SET(struct vkw_hash),
        .fresh = VKW_MAP(struct vkw_hash, struct fresh),
    };
    if (store->events.admit_recipes)
        VKW_TRY(store->events.admit_recipes(store->events.context, app, bytes, err));
    /* Making room can purge, so it comes before the lock. */
    VKW_TRY(store->events.reserve(store->events.context, app, bytes, err));
    pthread_rwlock_rdlock(&store->purging);
    txn->store = store;
    if (app->listed)
        return VKW_OK;
    app_touch(app);
    return store_save_app(store, app, VKW_SURVIVE_KILL, err);
}

static void unlock_aliases(struct transaction *txn)
{
    if (txn->aliases_locked)
        pthread_mutex_unlock(&txn->app->mutex);
    txn->aliases_locked = false;
}

void transaction_finish(struct transaction *txn)
{
    unlock_aliases(txn);
    if (txn->store)
        pthread_rwlock_unlock(&txn->store->purging);
    txn->store = NULL;
    vkw_batch_finish(&txn->batch);
    vkw_map_finish(&txn->missing);
    vkw_map_finish(&txn->marked);
    vkw_map_finish(&txn->recipes);
    vkw_map_finish(&txn->fresh);
    vkw_buffer_finish(&txn->fresh_bytes);
}

static bool is_stored(const struct transaction *txn, struct vkw_bytes key)
{
    return vkw_db_get(txn->store->db, key, NULL, NULL) == VKW_OK;
}

static bool is_member(const struct transaction *txn, const struct vkw_ref *ref)
{
    return vkw_map_get(&txn->marked, ref) || is_stored(txn, KEY_OF(KEY_MEMBER, txn->app, ref));
}

/* Putting a key that is there does no harm, and costs less than a search of a large database. */
static enum vkw_code put_member(struct transaction *txn, const struct vkw_ref *ref,
                                struct vkw_error *err)
{
    vkw_batch_put(&txn->batch, KEY_OF(KEY_MEMBER, txn->app, ref), NO_VALUE);
    txn->modules_added |= ref->kind == VKW_KIND_MODULE;
    return vkw_map_put(&txn->marked, ref, NULL) ? VKW_OK : vkw_fail_memory(err);
}

static enum vkw_code add_member(struct transaction *txn, const struct vkw_ref *ref,
                                struct vkw_error *err)
{
    if (!is_member(txn, ref)) {
        txn->recipe_bytes += store_object_bytes(txn->store, ref);
        return put_member(txn, ref, err);
    }
    return vkw_map_put(&txn->marked, ref, NULL) ? VKW_OK : vkw_fail_memory(err);
}

static enum vkw_code keep_fresh(struct transaction *txn, const struct vkw_hash *name,
                                struct vkw_bytes bytes, bool unheard_of, struct vkw_error *err)
{
    size_t offset = txn->fresh_bytes.size;
    vkw_buffer_append(&txn->fresh_bytes, bytes.data, bytes.size);
    struct fresh *fresh = txn->fresh_bytes.failed ? NULL : vkw_map_put(&txn->fresh, name, NULL);
    if (!fresh)
        return vkw_fail_memory(err);
    *fresh = (struct fresh){offset, bytes.size, unheard_of};
    return VKW_OK;
}

static bool is_unheard_of(const struct transaction *txn, const struct vkw_hash *recipe)
{
    const struct fresh *fresh = vkw_map_get(&txn->fresh, recipe);
    return fresh && fresh->unheard_of;
}

enum vkw_code transaction_object(struct transaction *txn, struct vkw_bytes bytes,
                                 struct vkw_error *err)
{
    struct vkw_object object;
    VKW_TRY(vkw_object_check(bytes, &object, err));
    bool module = object.kind == VKW_KIND_MODULE;
    if (module)
        VKW_TRY(vkw_spirv_scan(bytes, NULL, err));
    struct vkw_ref ref = {(uint8_t)object.kind, vkw_hash_of(bytes)};
    if (vkw_map_get(&txn->fresh, &ref.name))
        return VKW_OK;
    /* Testing the object itself, not a mark, lets a second import replace a damaged one. */
    struct vkw_bytes key = KEY_OF(module ? KEY_SPIRV : KEY_OBJECT, NULL, &ref.name);
    enum vkw_code stored = vkw_db_get(txn->store->db, key, NULL, NULL);
    if (stored == VKW_OK && (!module || store_has_spirv(txn->store, &ref.name)))
        return add_member(txn, &ref, err);
    txn->recipe_bytes += vkw_map_get(&txn->marked, &ref) ? 0 : bytes.size;
    vkw_batch_put(&txn->batch, key, bytes);
    if (module)
        vkw_batch_put(&txn->batch, KEY_OF(KEY_HAS_SPIRV, NULL, &ref.name), NO_VALUE);
    else
        VKW_TRY(keep_fresh(txn, &ref.name, bytes, stored == VKW_NOT_FOUND, err));
    return put_member(txn, &ref, err);
}

static enum vkw_code note_missing(struct transaction *txn, const struct vkw_hash *name,
                                  struct vkw_error *err)
{
    return vkw_map_put(&txn->missing, name, NULL) ? VKW_OK : vkw_fail_memory(err);
}

static bool module_is_known(const struct transaction *txn, const struct vkw_ref *module)
{
    return txn->owner == TRANSACTION_FLEET || is_member(txn, module) ||
           store_has_spirv(txn->store, &module->name);
}

enum vkw_code transaction_module(struct transaction *txn, const struct vkw_hash *module,
                                 struct vkw_error *err)
{
    struct vkw_ref ref = {VKW_KIND_MODULE, *module};
    return module_is_known(txn, &ref) ? add_member(txn, &ref, err) : note_missing(txn, module, err);
}

enum vkw_code transaction_alias(struct transaction *txn, struct vkw_bytes alias,
                                const struct vkw_hash *module, struct vkw_error *err)
{
    if (alias.size == 0 || alias.size > VKW_ALIAS_MAX)
        return vkw_fail(err, VKW_INVALID, "an alias has 1 to %d bytes, not %zu", VKW_ALIAS_MAX,
                        alias.size);
    VKW_TRY(transaction_module(txn, module, err));
    if (vkw_map_get(&txn->missing, module))
        return VKW_OK;

    /* Held until the commit, so that two users cannot both find an alias free. */
    if (!txn->aliases_locked)
        pthread_mutex_lock(&txn->app->mutex);
    txn->aliases_locked = true;

    struct vkw_bytes key = KEY_OF_BYTES(KEY_ALIAS, txn->app, alias);
    struct alias_value value;
    VKW_AUTO(vkw_buffer) old = {0};
    if (vkw_db_get(txn->store->db, key, &old, NULL) == VKW_OK && old.size == sizeof value) {
        memcpy(&value, old.data, sizeof value);
        bool others = value.owner != txn->owner;
        if (vkw_hash_equal(&value.module, module) || (others && txn->owner == TRANSACTION_FLEET))
            return VKW_OK;
        if (others && !txn->admin)
            return vkw_fail(err, VKW_DENIED, "the alias belongs to %s, and names another module",
                            value.owner == TRANSACTION_FLEET ? "the fleet" : "another user");
    }
    txn->recipe_bytes += old.size ? 0 : STORE_BYTES_PER_NAME;
    value = (struct alias_value){*module, txn->owner};
    vkw_batch_put(&txn->batch, key, VKW_BYTES(&value, sizeof value));
    if (txn->owner != TRANSACTION_FLEET)
        vkw_batch_put(&txn->batch, KEY_OF_BYTES(KEY_UNSHARED_ALIAS, txn->app, alias),
                      VKW_BYTES(module, sizeof *module));
    return VKW_OK;
}

/* All that one use needs. */
struct closure {
    struct transaction *txn;
    struct vkw_buffer refs; /* the pipeline itself comes last */
    bool incomplete;
};

static enum vkw_code closure_load(void *context, const struct vkw_ref *ref, struct vkw_buffer *out,
                                  struct vkw_error *err)
{
    const struct transaction *txn = ((struct closure *)context)->txn;
    const struct fresh *fresh = vkw_map_get(&txn->fresh, &ref->name);
    if (!fresh)
        return store_load(txn->store, ref, out, err);
    vkw_buffer_append(out, txn->fresh_bytes.data + fresh->offset, fresh->size);
    return out->failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code closure_missing(void *context, const struct vkw_ref *ref,
                                     struct vkw_error *err)
{
    struct closure *closure = context;
    closure->incomplete = true;
    return note_missing(closure->txn, &ref->name, err);
}

static enum vkw_code closure_visit(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                                   struct vkw_error *err)
{
    (void)bytes;
    struct closure *closure = context;
    if (ref->kind == VKW_KIND_MODULE && !module_is_known(closure->txn, ref))
        return closure_missing(closure, ref, err);
    vkw_buffer_append(&closure->refs, ref, sizeof *ref);
    return closure->refs.failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code gather(struct closure *closure, const struct vkw_pipeline_key *use,
                            struct vkw_error *err)
{
    struct vkw_ref profile = {VKW_KIND_PROFILE, use->profile};
    if (!vkw_map_get(&closure->txn->marked, &profile)) {
        VKW_AUTO(vkw_buffer) bytes = {0};
        struct vkw_object object;
        enum vkw_code code = closure_load(closure, &profile, &bytes, err);
        if (code == VKW_OK &&
            (vkw_object_parse(VKW_VIEW(bytes), &object, NULL) || object.kind != VKW_KIND_PROFILE))
            return vkw_fail(err, VKW_INVALID, "a use's profile is another kind of object");
        VKW_TRY(code == VKW_NOT_FOUND ? closure_missing(closure, &profile, err) : code);
        if (code == VKW_OK)
            VKW_TRY(add_member(closure->txn, &profile, err));
    }
    struct vkw_walk walk = {closure_load, closure_visit, closure_missing, closure};
    return vkw_object_walk(&walk, &use->recipe, err);
}

static bool has_recipe(const struct transaction *txn, const struct vkw_hash *recipe,
                       const struct vkw_ref *refs, size_t count)
{
    if (vkw_map_get(&txn->recipes, recipe))
        return true;
    if (is_unheard_of(txn, recipe))
        return false;
    /* A filter can rule out one key, but a scan has to look into every level. */
    for (size_t i = 0; i < count; i++)
        if (refs[i].kind == VKW_KIND_MODULE)
            return is_stored(txn, KEY_OF_TWO(KEY_RECIPE_OF, txn->app, &refs[i].name, recipe));
    return vkw_db_find_prefix(txn->store->db, KEY_OF(KEY_USE, txn->app, recipe), NULL) == VKW_OK;
}

static enum vkw_code link_use(struct transaction *txn, const struct vkw_pipeline_key *use,
                              const struct vkw_ref *refs, size_t count, struct vkw_error *err)
{
    uint8_t links = 0;
    for (size_t i = 0; i < count; i++) {
        VKW_TRY(add_member(txn, &refs[i], err));
        links |= i + 1 < count && vkw_kind_is_pipeline(refs[i].kind);
        if (refs[i].kind == VKW_KIND_MODULE)
            vkw_batch_put(&txn->batch,
                          KEY_OF_TWO(KEY_RECIPE_OF, txn->app, &refs[i].name, &use->recipe),
                          NO_VALUE);
    }
    txn->recipe_bytes += STORE_BYTES_PER_NAME;
    vkw_batch_put(&txn->batch, KEY_OF(KEY_USE, txn->app, use), VKW_BYTES(&links, 1));
    if (txn->owner != TRANSACTION_FLEET)
        vkw_batch_put(&txn->batch, KEY_OF(KEY_UNSHARED_USE, txn->app, use), VKW_BYTES(&links, 1));
    return vkw_map_put(&txn->recipes, &use->recipe, NULL) ? VKW_OK : vkw_fail_memory(err);
}

enum vkw_code transaction_use(struct transaction *txn, const struct vkw_pipeline_key *use,
                              enum transaction_result *result, struct vkw_error *err)
{
    *result = TRANSACTION_KNOWN_RECIPE;
    if (!is_unheard_of(txn, &use->recipe) && store_has_use(txn->store, txn->app, use))
        return VKW_OK;

    struct closure closure = {txn};
    enum vkw_code code = gather(&closure, use, err);
    if (code == VKW_OK && closure.incomplete) {
        *result = TRANSACTION_INCOMPLETE;
    } else if (code == VKW_OK) {
        const struct vkw_ref *refs = (const void *)closure.refs.data;
        size_t count = VKW_LENGTH(closure.refs, *refs);
        if (!has_recipe(txn, &use->recipe, refs, count)) {
            *result = TRANSACTION_NEW_RECIPE;
            txn->added++;
        }
        code = link_use(txn, use, refs, count, err);
    }
    vkw_buffer_finish(&closure.refs);
    return code;
}

enum vkw_code transaction_commit(struct transaction *txn, enum vkw_durability durability,
                                 struct vkw_error *err)
{
    struct store *store = txn->store;
    int64_t gained = (int64_t)txn->recipe_bytes;
    txn->recipe_bytes = 0;
    store_add_recipe_bytes(store, &txn->batch, txn->app, gained);
    enum vkw_code code = vkw_db_write(store->db, &txn->batch, durability, err);
    if (code)
        store_add_recipe_bytes(store, &txn->batch, txn->app, -gained);
    else if (durability == VKW_SURVIVE_POWER_LOSS)
        code = store_check_folder(store, err);
    unlock_aliases(txn);
    if (txn->modules_added)
        txn->app->modules_added++;
    store->events.changed(store->events.context);
    return code;
}
