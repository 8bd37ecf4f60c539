#include "daemon/store/misses.h"

#include <stdlib.h>

#include "daemon/store/internal.h"

#define VALUE_VERSION 1
#define KEPT_MAX 65536
#define REASON_MAX 400

/* What follows KEY_MISS and the app. */
static const uint8_t part_run = 'r';   /* nothing: struct run_value */
static const uint8_t part_miss = 'm';  /* the recipe, or the hash of the reason: Miss */
static const uint8_t part_cause = 'c'; /* recipe: struct cause_value */

struct __attribute__((packed)) run_value {
    uint8_t version;
    uint64_t began_us;
    uint64_t kept;
    uint64_t left_out;
};

struct __attribute__((packed)) cause_value {
    uint8_t version;
    uint8_t cause;
    uint64_t time_us;
};

static bool get_value(struct store *store, struct vkw_bytes key, void *value, size_t size)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    if (vkw_db_get(store->db, key, &bytes, NULL) || bytes.size < size ||
        bytes.data[0] != VALUE_VERSION)
        return false;
    memcpy(value, bytes.data, size);
    return true;
}

void store_note_miss_cause(struct store *store, struct vkw_batch *batch, const struct app *app,
                           const struct vkw_hash *recipe, Vkw__Counter cause, uint64_t since_us)
{
    struct vkw_bytes key = KEY_OF_TWO(KEY_MISS, app, &part_cause, recipe);
    struct cause_value value;
    if (get_value(store, key, &value, sizeof value) && value.time_us >= since_us)
        return;
    value = (struct cause_value){VALUE_VERSION, (uint8_t)cause, pack_set_mark()};
    vkw_batch_put(batch, key, VKW_BYTES(&value, sizeof value));
}

static enum vkw_code add_miss(struct store *store, const struct app *app, const Vkw__Miss *given,
                              const struct vkw_hash *profile, struct run_value *run,
                              struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    char reason[REASON_MAX];
    vkw_text_copy(reason, sizeof reason, given->reason);
    Vkw__Miss miss = VKW__MISS__INIT;
    miss.cause = given->cause;
    miss.reason = reason;
    miss.profile = vkw_binary_hash(profile);
    struct vkw_hash name;
    if (vkw_hash_from(&name, VKW_FIELD(given->recipe)))
        miss.recipe = given->recipe;
    else
        name = vkw_hash_of(vkw_bytes_of(reason));

    struct vkw_bytes key = KEY_OF_TWO(KEY_MISS, app, &part_cause, &name);
    struct cause_value noted;
    if (get_value(store, key, &noted, sizeof noted)) {
        miss.cause = miss.cause == VKW__COUNTER__NEVER_SEEN ? noted.cause : miss.cause;
        vkw_batch_delete(&batch, key);
    }
    key = KEY_OF_TWO(KEY_MISS, app, &part_miss, &name);
    const Vkw__Miss *before =
        vkw_db_get(store->db, key, &bytes, NULL)
            ? NULL
            : vkw_message_unpack(&vkw__miss__descriptor, VKW_VIEW(bytes), &arena);
    if (before || run->kept < KEPT_MAX) {
        run->kept += !before;
        miss = before ? *before : miss;
        miss.count += given->count;
        miss.cost_us += given->cost_us;
        vkw_buffer_clear(&bytes);
        vkw_message_pack(&miss, &bytes);
        vkw_batch_put(&batch, key, VKW_VIEW(bytes));
    } else {
        run->left_out += given->count;
    }
    return bytes.failed ? vkw_fail_memory(err)
                        : vkw_db_write(store->db, &batch, VKW_SURVIVE_KILL, err);
}

static enum vkw_code add_misses(struct store *store, const struct app *app, const Vkw__Run *given,
                                const struct vkw_hash *profile, struct vkw_error *err)
{
    struct vkw_bytes key = KEY_OF(KEY_MISS, app, &part_run);
    struct run_value run = {0};
    get_value(store, key, &run, sizeof run);
    /* A run that is still to begin was stored before the clock was set back. */
    if (given->began_us < run.began_us && run.began_us <= pack_set_mark())
        return VKW_OK;
    if (given->began_us != run.began_us) {
        VKW_TRY(vkw_db_delete_all(store->db, KEY_OF(KEY_MISS, app, &part_miss), err));
        run = (struct run_value){VALUE_VERSION, given->began_us};
    } else if (!given->n_misses && !given->left_out) {
        return VKW_OK;
    }
    run.left_out += given->left_out;
    for (size_t i = 0; i < given->n_misses; i++)
        VKW_TRY(add_miss(store, app, given->misses[i], profile, &run, err));
    VKW_AUTO(vkw_batch) batch = {0};
    vkw_batch_put(&batch, key, VKW_BYTES(&run, sizeof run));
    return vkw_db_write(store->db, &batch, VKW_SURVIVE_KILL, err);
}

enum vkw_code store_add_misses(struct store *store, struct app *app, const Vkw__Run *run,
                               const struct vkw_hash *profile, struct vkw_error *err)
{
    pthread_rwlock_rdlock(&store->purging);
    pthread_mutex_lock(&app->mutex);
    enum vkw_code code = app->listed ? add_misses(store, app, run, profile, err) : VKW_OK;
    pthread_mutex_unlock(&app->mutex);
    pthread_rwlock_unlock(&store->purging);
    return code;
}

struct miss_listing {
    struct vkw_arena *arena;
    Vkw__Run *run;
};

static enum vkw_code list_miss(void *context, struct vkw_bytes key, struct vkw_bytes value,
                               struct vkw_error *err)
{
    (void)key;
    struct miss_listing *listing = context;
    Vkw__Miss *miss = vkw_message_unpack(&vkw__miss__descriptor, value, listing->arena);
    if (miss)
        VKW_PUSH(listing->arena, listing->run, misses, miss);
    return listing->arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

static int dearest_first(const void *left, const void *right)
{
    const Vkw__Miss *a = *(Vkw__Miss *const *)left, *b = *(Vkw__Miss *const *)right;
    return (a->cost_us < b->cost_us) - (a->cost_us > b->cost_us);
}

enum vkw_code store_last_run(struct store *store, const struct app *app, struct vkw_arena *arena,
                             Vkw__Run *run, struct vkw_error *err)
{
    struct run_value value;
    if (!get_value(store, KEY_OF(KEY_MISS, app, &part_run), &value, sizeof value))
        return vkw_fail(err, VKW_NOT_FOUND,
                        "no run of \"%s\" has been reported; start it with `vkwarm run`",
                        app->name);
    *run = (Vkw__Run)VKW__RUN__INIT;
    run->began_us = value.began_us;
    run->left_out = value.left_out;
    VKW_TRY(vkw_db_scan(store->db, KEY_OF(KEY_MISS, app, &part_miss), list_miss,
                        &(struct miss_listing){arena, run}, err));
    if (run->n_misses)
        qsort(run->misses, run->n_misses, sizeof(Vkw__Miss *), dearest_first);
    return VKW_OK;
}
