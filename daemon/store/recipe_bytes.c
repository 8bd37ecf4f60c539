/* app->recipe_bytes is one more than the count, and 0 until that is known. */
#include "daemon/store/recipe_bytes.h"

#include "daemon/store/internal.h"

struct app_size {
    struct store *store;
    uint64_t bytes;
};

uint64_t store_object_bytes(struct store *store, const struct vkw_ref *ref)
{
    VKW_AUTO(vkw_buffer) object = {0};
    return store_load(store, ref, &object, NULL) ? 0 : object.size;
}

static enum vkw_code add_object(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                struct vkw_error *err)
{
    (void)value, (void)err;
    struct app_size *size = context;
    if (key.size == sizeof(struct vkw_ref))
        size->bytes += store_object_bytes(size->store, (const void *)key.data);
    return VKW_OK;
}

static enum vkw_code add_name(void *context, struct vkw_bytes key, struct vkw_bytes value,
                              struct vkw_error *err)
{
    (void)key, (void)value, (void)err;
    ((struct app_size *)context)->bytes += STORE_BYTES_PER_NAME;
    return VKW_OK;
}

static uint64_t load_or_measure(struct store *store, const struct app *app)
{
    VKW_AUTO(vkw_buffer) value = {0};
    if (vkw_db_get(store->db, KEY_PREFIX(KEY_RECIPE_BYTES, app), &value, NULL) == VKW_OK &&
        value.size == sizeof(uint64_t))
        return vkw_load64(value.data);
    struct app_size size = {store};
    vkw_db_scan(store->db, KEY_PREFIX(KEY_MEMBER, app), add_object, &size, NULL);
    vkw_db_scan(store->db, KEY_PREFIX(KEY_USE, app), add_name, &size, NULL);
    vkw_db_scan(store->db, KEY_PREFIX(KEY_ALIAS, app), add_name, &size, NULL);
    VKW_AUTO(vkw_batch) batch = {0};
    vkw_batch_put(&batch, KEY_PREFIX(KEY_RECIPE_BYTES, app),
                  VKW_BYTES(&size.bytes, sizeof size.bytes));
    if (size.bytes && app->listed && !app->recipe_bytes)
        vkw_db_write(store->db, &batch, VKW_SURVIVE_KILL, NULL);
    return size.bytes;
}

uint64_t store_recipe_bytes(struct store *store, struct app *app)
{
    uint64_t known = app->recipe_bytes;
    if (known)
        return known - 1;
    uint64_t bytes = load_or_measure(store, app);
    return atomic_compare_exchange_strong(&app->recipe_bytes, &known, bytes + 1) ? bytes
                                                                                 : known - 1;
}

void store_add_recipe_bytes(struct store *store, struct vkw_batch *batch, struct app *app,
                            int64_t change)
{
    if (!change)
        return;
    change = VKW_MAX(change, -(int64_t)store_recipe_bytes(store, app));
    uint64_t bytes = (app->recipe_bytes += (uint64_t)change) - 1;
    vkw_batch_put(batch, KEY_PREFIX(KEY_RECIPE_BYTES, app), VKW_BYTES(&bytes, sizeof bytes));
}
