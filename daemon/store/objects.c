/* Reading objects, and the lists that tie them to apps. */
#include "daemon/store/internal.h"
#include "lib/recipe/profile.h"

#define VARIANTS_KEPT 4096

enum vkw_code store_load(struct store *store, const struct vkw_ref *ref, struct vkw_buffer *out,
                         struct vkw_error *err)
{
    enum key_space space = ref->kind == VKW_KIND_MODULE ? KEY_SPIRV : KEY_OBJECT;
    bool shared = ref->kind && ref->kind != VKW_KIND_MODULE && !vkw_kind_is_pipeline(ref->kind);
    uint64_t epoch = store->removals;
    if (shared && object_cache_find(&store->cache, epoch, &ref->name, out))
        return out->failed ? vkw_fail_memory(err) : VKW_OK;
    size_t before = out->size;
    enum vkw_code code = vkw_db_get(store->db, KEY_OF(space, NULL, &ref->name), out, err);
    if (shared && code == VKW_OK)
        object_cache_keep(&store->cache, epoch, &ref->name,
                          VKW_BYTES(out->data + before, out->size - before));
    if (code != VKW_NOT_FOUND && code != VKW_CORRUPT)
        return code;
    return vkw_fail(err, VKW_NOT_FOUND, "%s %.16s is %s", vkw_kind_name(ref->kind),
                    vkw_hash_hex(&ref->name).text, code == VKW_CORRUPT ? "damaged" : "not stored");
}

bool store_has_spirv(struct store *store, const struct vkw_hash *module)
{
    return vkw_db_get(store->db, KEY_OF(KEY_HAS_SPIRV, NULL, module), NULL, NULL) == VKW_OK;
}

bool store_has_use(struct store *store, const struct app *app, const struct vkw_pipeline_key *use)
{
    return vkw_db_get(store->db, KEY_OF(KEY_USE, app, use), NULL, NULL) == VKW_OK;
}

enum vkw_code store_variant(struct store *store, const struct vkw_hash *profile,
                            struct vkw_variant *variant, struct vkw_error *err)
{
    pthread_mutex_lock(&store->mutex);
    const struct vkw_variant *known = vkw_map_get(&store->variants, profile);
    if (known)
        *variant = *known;
    pthread_mutex_unlock(&store->mutex);
    if (known)
        return VKW_OK;

    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile decoded;
    VKW_TRY(store_load(store, &(struct vkw_ref){VKW_KIND_PROFILE, *profile}, &bytes, err));
    VKW_TRY(vkw_profile_decode(VKW_VIEW(bytes), &arena, &decoded, err));
    *variant = vkw_profile_variant(&decoded, profile);

    pthread_mutex_lock(&store->mutex);
    if (store->variants.count >= VARIANTS_KEPT)
        vkw_map_finish(&store->variants);
    struct vkw_variant *kept = vkw_map_put(&store->variants, profile, NULL);
    if (kept)
        *kept = *variant;
    pthread_mutex_unlock(&store->mutex);
    return VKW_OK;
}

/* One of the three is set. */
struct visitor {
    store_use_visit *use;
    store_name_visit *name;
    store_alias_visit *alias;
    void *context;
};

static enum vkw_code visit_key(void *context, struct vkw_bytes key, struct vkw_bytes value,
                               struct vkw_error *err)
{
    const struct visitor *visitor = context;
    if (visitor->use && key.size == sizeof(struct vkw_pipeline_key) && value.size)
        return visitor->use(visitor->context, (const void *)key.data, value.data[0], err);
    if (visitor->name && key.size == VKW_HASH_SIZE)
        return visitor->name(visitor->context, (const void *)key.data, err);
    if (visitor->alias && value.size >= VKW_HASH_SIZE)
        return visitor->alias(visitor->context, key, (const void *)value.data, err);
    return vkw_fail(err, VKW_CORRUPT, "the database has a malformed entry");
}

static enum vkw_code each(struct store *store, struct vkw_bytes prefix, struct visitor visitor,
                          struct vkw_error *err)
{
    return vkw_db_scan(store->db, prefix, visit_key, &visitor, err);
}

enum vkw_code store_each_use(struct store *store, const struct app *app, store_use_visit *visit,
                             void *context, struct vkw_error *err)
{
    return each(store, KEY_PREFIX(KEY_USE, app), (struct visitor){.use = visit, .context = context},
                err);
}

enum vkw_code store_each_object(struct store *store, const struct app *app, enum vkw_kind kind,
                                store_name_visit *visit, void *context, struct vkw_error *err)
{
    uint8_t byte = (uint8_t)kind;
    return each(store, KEY_OF(KEY_MEMBER, app, &byte),
                (struct visitor){.name = visit, .context = context}, err);
}

enum vkw_code store_each_recipe_of(struct store *store, const struct app *app,
                                   const struct vkw_hash *module, store_name_visit *visit,
                                   void *context, struct vkw_error *err)
{
    return each(store, KEY_OF(KEY_RECIPE_OF, app, module),
                (struct visitor){.name = visit, .context = context}, err);
}

enum vkw_code store_each_unshared_use(struct store *store, const struct app *app,
                                      store_use_visit *visit, void *context, struct vkw_error *err)
{
    return each(store, KEY_PREFIX(KEY_UNSHARED_USE, app),
                (struct visitor){.use = visit, .context = context}, err);
}

enum vkw_code store_each_unshared_alias(struct store *store, const struct app *app,
                                        store_alias_visit *visit, void *context,
                                        struct vkw_error *err)
{
    return each(store, KEY_PREFIX(KEY_UNSHARED_ALIAS, app),
                (struct visitor){.alias = visit, .context = context}, err);
}

bool store_has_unshared(struct store *store, const struct app *app)
{
    return vkw_db_find_prefix(store->db, KEY_PREFIX(KEY_UNSHARED_USE, app), NULL) !=
               VKW_NOT_FOUND ||
           vkw_db_find_prefix(store->db, KEY_PREFIX(KEY_UNSHARED_ALIAS, app), NULL) !=
               VKW_NOT_FOUND;
}

void store_mark_use_shared(struct vkw_batch *batch, const struct app *app,
                           const struct vkw_pipeline_key *use)
{
    vkw_batch_delete(batch, KEY_OF(KEY_UNSHARED_USE, app, use));
}

void store_mark_alias_shared(struct vkw_batch *batch, const struct app *app, struct vkw_bytes alias)
{
    if (alias.size <= VKW_ALIAS_MAX)
        vkw_batch_delete(batch, KEY_OF_BYTES(KEY_UNSHARED_ALIAS, app, alias));
}

struct key_copy {
    struct store *store;
    const struct app *app;
    enum key_space to;
    struct vkw_batch *batch;
};

static enum vkw_code copy_to_outbox(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                    struct vkw_error *err)
{
    const struct key_copy *copy = context;
    value.size = VKW_MIN(value.size, VKW_HASH_SIZE);
    vkw_batch_put(copy->batch, KEY_OF_BYTES(copy->to, copy->app, key), value);
    if (copy->batch->bytes < VKW_MIB)
        return VKW_OK;
    return vkw_db_write(copy->store->db, copy->batch, VKW_SURVIVE_KILL, err);
}

enum vkw_code store_mark_all_unshared(struct store *store, const struct app *app,
                                      struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    struct key_copy copy = {store, app, KEY_UNSHARED_USE, &batch};
    VKW_TRY(vkw_db_scan(store->db, KEY_PREFIX(KEY_USE, app), copy_to_outbox, &copy, err));
    copy.to = KEY_UNSHARED_ALIAS;
    VKW_TRY(vkw_db_scan(store->db, KEY_PREFIX(KEY_ALIAS, app), copy_to_outbox, &copy, err));
    return vkw_db_write(store->db, &batch, VKW_SURVIVE_POWER_LOSS, err);
}
