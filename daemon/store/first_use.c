#include "daemon/store/first_use.h"

#include <stdlib.h>

#include "daemon/store/internal.h"

#define VALUE_VERSION 1

struct __attribute__((packed)) first_use_value {
    uint8_t version;
    uint32_t position;
    uint64_t last_asked;
    uint64_t first_asked_us;
};

static bool parse(const void *recipe, struct vkw_bytes bytes, struct first_use *use)
{
    struct first_use_value value;
    if (bytes.size < sizeof value || bytes.data[0] != VALUE_VERSION)
        return false;
    memcpy(&value, bytes.data, sizeof value);
    *use = (struct first_use){*(const struct vkw_hash *)recipe, value.position, value.last_asked,
                              value.first_asked_us};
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
    static const uint8_t kinds[] = {VKW_KIND_GRAPHICS, VKW_KIND_COMPUTE, VKW_KIND_RAY_TRACING};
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
    value->first_asked_us = old->first_asked_us;
    return changes;
}

enum vkw_code store_note_first_uses(struct store *store, struct app *app,
                                    const struct first_use *uses, size_t count,
                                    struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    uint64_t now = pack_set_mark();
    pthread_rwlock_rdlock(&store->purging);
    /* Backwards, so that the first mention of a recipe is written last. */
    for (size_t i = count; i--;) {
        struct first_use old;
        struct first_use_value value = {VALUE_VERSION, uses[i].position, uses[i].last_asked,
                                        uses[i].last_asked ? now : 0};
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

struct visiting {
    store_first_use_visit *visit;
    void *context;
};

static enum vkw_code visit_entry(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                 struct vkw_error *err)
{
    const struct visiting *visiting = context;
    struct first_use use;
    return key.size == VKW_HASH_SIZE && parse(key.data, value, &use)
               ? visiting->visit(visiting->context, &use, err)
               : VKW_OK;
}

enum vkw_code store_each_first_use(struct store *store, const struct app *app,
                                   store_first_use_visit *visit, void *context,
                                   struct vkw_error *err)
{
    return vkw_db_scan(store->db, KEY_PREFIX(KEY_FIRST_USE, app), visit_entry,
                       &(struct visiting){visit, context}, err);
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

static enum vkw_code collect(void *context, const struct first_use *use, struct vkw_error *err)
{
    const struct earliest *earliest = context;
    vkw_buffer_append(earliest->uses, use, sizeof *use);
    if (VKW_LENGTH(*earliest->uses, *use) / 2 > earliest->most)
        sort_and_cut(earliest);
    return earliest->uses->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code store_list_first_uses(struct store *store, const struct app *app, size_t most,
                                    struct vkw_buffer *out, struct vkw_error *err)
{
    struct earliest earliest = {out, most};
    VKW_TRY(store_each_first_use(store, app, collect, &earliest, err));
    sort_and_cut(&earliest);
    return VKW_OK;
}
