#include "daemon/store/first_use.h"

#include <stdlib.h>

#include "daemon/store/internal.h"

#define VALUE_VERSION 1

struct __attribute__((packed)) first_use_value {
    uint8_t version;
    uint32_t position;
    uint64_t last_asked;
};

static bool parse(const void *recipe, struct vkw_bytes bytes, struct first_use *use)
{
    struct first_use_value value;
    if (bytes.size < sizeof value || bytes.data[0] != VALUE_VERSION)
        return false;
    memcpy(&value, bytes.data, sizeof value);
    *use = (struct first_use){*(const struct vkw_hash *)recipe, value.position, value.last_asked};
    return true;
}

bool store_find_first_use(struct store *store, const struct app *app, const struct vkw_hash *recipe,
                          struct first_use *use)
{
    VKW_AUTO(vkw_buffer) value = {0};
    return vkw_db_get(store->db, KEY_OF(KEY_FIRST_USE, app, recipe), &value, NULL) == VKW_OK &&
           parse(recipe, VKW_VIEW(value), use);
}

static bool has_recipe(struct store *store, const struct app *app, const struct vkw_hash *recipe)
{
    static const enum vkw_kind kinds[] = {VKW_KIND_GRAPHICS, VKW_KIND_COMPUTE,
                                          VKW_KIND_RAY_TRACING};
    for (size_t i = 0; i < VKW_COUNT(kinds); i++) {
        const struct vkw_ref ref = {kinds[i], *recipe};
        if (vkw_db_get(store->db, KEY_OF(KEY_MEMBER, app, &ref), NULL, NULL) == VKW_OK)
            return true;
    }
    return false;
}

/* False if that changes nothing. */
static bool combine(struct first_use_value *value, const struct first_use *old)
{
    bool changes = value->position < old->position ||
                   value->last_asked >= old->last_asked + FIRST_USE_PRECISION_S;
    value->position = VKW_MIN(value->position, old->position);
    value->last_asked = VKW_MAX(value->last_asked, old->last_asked);
    return changes;
}

enum vkw_code store_note_first_uses(struct store *store, struct app *app,
                                    const struct first_use *uses, size_t count,
                                    struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    pthread_rwlock_rdlock(&store->purging);
    /* Backwards, so that the first mention of a recipe is written last. */
    for (size_t i = count; i--;) {
        struct first_use old;
        struct first_use_value value = {VALUE_VERSION, uses[i].position, uses[i].last_asked};
        if (store_find_first_use(store, app, &uses[i].recipe, &old)
                ? combine(&value, &old)
                : has_recipe(store, app, &uses[i].recipe))
            vkw_batch_put(&batch, KEY_OF(KEY_FIRST_USE, app, &uses[i].recipe),
                          VKW_BYTES(&value, sizeof value));
    }
    enum vkw_code code =
        batch.bytes ? vkw_db_write(store->db, &batch, VKW_SURVIVE_KILL, err) : VKW_OK;
    pthread_rwlock_unlock(&store->purging);
    return code;
}

struct earliest {
    struct vkw_buffer *uses;
    size_t most;
};

static int by_position(const void *a, const void *b)
{
    const struct first_use *left = a;
    const struct first_use *right = b;
    if (left->position != right->position)
        return left->position < right->position ? -1 : 1;
    return memcmp(&left->recipe, &right->recipe, sizeof left->recipe);
}

static void sort_and_cut(const struct earliest *earliest)
{
    size_t count = VKW_LENGTH(*earliest->uses, struct first_use);
    if (count)
        qsort(earliest->uses->data, count, sizeof(struct first_use), by_position);
    earliest->uses->size = VKW_MIN(count, earliest->most) * sizeof(struct first_use);
}

static enum vkw_code collect(void *context, struct vkw_bytes key, struct vkw_bytes value,
                             struct vkw_error *err)
{
    const struct earliest *earliest = context;
    struct first_use use;
    if (key.size == VKW_HASH_SIZE && parse(key.data, value, &use))
        vkw_buffer_append(earliest->uses, &use, sizeof use);
    if (VKW_LENGTH(*earliest->uses, use) / 2 > earliest->most)
        sort_and_cut(earliest);
    return earliest->uses->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code store_list_first_uses(struct store *store, const struct app *app, size_t most,
                                    struct vkw_buffer *out, struct vkw_error *err)
{
    struct earliest earliest = {out, most};
    VKW_TRY(vkw_db_scan(store->db, KEY_PREFIX(KEY_FIRST_USE, app), collect, &earliest, err));
    sort_and_cut(&earliest);
    return VKW_OK;
}

void store_forget_first_use(struct vkw_batch *batch, const struct app *app,
                            const struct vkw_hash *recipe)
{
    vkw_batch_delete(batch, KEY_OF(KEY_FIRST_USE, app, recipe));
}
