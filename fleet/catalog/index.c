/* Keys are the app's hash, a table's letter, and the table's own key. */
#include "fleet/catalog/index.h"

#include "fleet/catalog/work_order.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

#define INDEX_FOLDER "index/1"
/* Both are followed by a target. An app's own progress has none. */
#define TABLE_PROGRESS 'p'
#define TABLE_COMPILE_STATUS 'v'

struct index_key {
    size_t size;
    uint8_t data[VKW_HASH_SIZE + 1 + VKW_ALIAS_MAX];
};

/* How far the index has followed an app or a blob list. */
struct index_cursor {
    uint64_t epoch;
    uint64_t generation;
    uint64_t positions[2];
    uint64_t uses;
};

struct follower {
    struct vkw_db *index;
    const struct app_snapshot *view;
    const struct vkw_hash *target; /* NULL while following the app itself */
    struct index_key progress_key;
    struct index_cursor progress;
    struct vkw_batch batch;
    struct work_order order;
};

static void follower_finish(struct follower *follower)
{
    vkw_batch_finish(&follower->batch);
    vkw_map_finish(&follower->order.unwritten);
}

static void key_add(struct index_key *key, struct vkw_bytes bytes)
{
    size_t size = VKW_MIN(bytes.size, sizeof key->data - key->size);
    if (size)
        memcpy(key->data + key->size, bytes.data, size);
    key->size += size;
}

static struct index_key key_of(const struct vkw_hash *app, uint8_t table, struct vkw_bytes rest)
{
    struct index_key key = {0};
    key_add(&key, VKW_BYTES(app, sizeof *app));
    key_add(&key, VKW_BYTES(&table, 1));
    key_add(&key, rest);
    return key;
}

static struct index_key status_key(const struct vkw_hash *app, const struct vkw_hash *target,
                                   const struct vkw_pipeline_key *use)
{
    struct index_key key = key_of(app, TABLE_COMPILE_STATUS, VKW_BYTES(target, sizeof *target));
    key_add(&key, VKW_BYTES(use, use ? sizeof *use : 0));
    return key;
}

/* An absent value reads as zeros. */
static enum vkw_code read_value(struct vkw_db *index, const struct index_key *key, void *value,
                                size_t size, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    enum vkw_code code = vkw_db_get(index, VKW_VIEW(*key), &bytes, err);
    memset(value, 0, size);
    if (code == VKW_OK && bytes.size == size)
        memcpy(value, bytes.data, size);
    return code == VKW_NOT_FOUND ? VKW_OK : code;
}

static enum vkw_code start_anew(struct vkw_db *index, struct vkw_error *err)
{
    vkw_log(VKW_LOG_WARNING, "the index is damaged, and will be made again from storage");
    return vkw_db_reset(index, err);
}

enum vkw_code index_open(const struct fleet *fleet, struct vkw_db **index, struct vkw_error *err)
{
    struct vkw_path path = fleet_path(fleet, INDEX_FOLDER);
    enum vkw_code code = vkw_db_open(path.text, index, err);
    if (code == VKW_CORRUPT)
        return start_anew(*index, err);
    if (code == VKW_UNSUPPORTED)
        return vkw_wrap(err, code, "cannot open the index (if deleted, it is made again)");
    return vkw_wrap(err, code, "cannot open the index (does another server use this folder?)");
}

enum vkw_code index_get(struct vkw_db *index, const struct vkw_hash *app, enum index_table table,
                        struct vkw_bytes key, uint64_t *value, struct vkw_error *err)
{
    struct index_key whole = key_of(app, (uint8_t)table, key);
    return read_value(index, &whole, value, sizeof *value, err);
}

enum vkw_code index_compile_status(struct vkw_db *index, const struct vkw_hash *app,
                                   const struct vkw_hash *target,
                                   const struct vkw_pipeline_key *use, uint64_t *value,
                                   struct vkw_error *err)
{
    struct index_key key = status_key(app, target, use);
    return read_value(index, &key, value, sizeof *value, err);
}

void index_put(struct vkw_batch *batch, const struct vkw_hash *app, enum index_table table,
               struct vkw_bytes key, uint64_t value)
{
    struct index_key whole = key_of(app, (uint8_t)table, key);
    vkw_batch_put(batch, VKW_VIEW(whole), VKW_BYTES(&value, sizeof value));
}

enum vkw_code index_scan(struct vkw_db *index, const struct vkw_hash *app, enum index_table table,
                         vkw_db_visit *visit, void *context, struct vkw_error *err)
{
    struct index_key prefix = key_of(app, (uint8_t)table, VKW_BYTES(NULL, 0));
    return vkw_db_scan(index, VKW_VIEW(prefix), visit, context, err);
}

/* The batch is written before a lookup: a merged summary can hold two compile statuses on one use.
 */
static enum vkw_code add_status(struct follower *follower, const struct vkw_pipeline_key *use,
                                uint64_t status, struct vkw_error *err)
{
    struct index_key key = status_key(&follower->view->app, follower->target, use);
    if (status != VKW_COMPILE_READY) {
        uint64_t before;
        VKW_TRY(vkw_db_write(follower->index, &follower->batch, VKW_SURVIVE_KILL, err));
        VKW_TRY(read_value(follower->index, &key, &before, sizeof before, err));
        if (before)
            return VKW_OK;
    }
    vkw_batch_put(&follower->batch, VKW_VIEW(key), VKW_BYTES(&status, sizeof status));
    return VKW_OK;
}

/* Merging shows records again, so adding one twice changes nothing that matters. */
static enum vkw_code add_record(void *context, const struct vkw_record *record,
                                struct vkw_error *err)
{
    struct follower *follower = context;
    struct vkw_batch *batch = &follower->batch;
    const struct vkw_hash *app = &follower->view->app;
    struct vkw_bytes name = VKW_BYTES(&record->name, sizeof record->name);
    struct vkw_pipeline_key use = {record->name, record->profile};
    if (follower->target)
        return add_status(follower, &use, record->number, err);
    if (record->type == VKW_RECORD_OBJECT) {
        struct vkw_object object;
        struct vkw_hash hash = vkw_hash_of(record->data);
        VKW_TRY(vkw_object_parse(record->data, &object, err));
        index_put(batch, app, INDEX_OBJECT, VKW_BYTES(&hash, sizeof hash), object.kind);
        VKW_TRY(work_order_add_object(&follower->order, &hash, &object, err));
    } else if (record->type == VKW_RECORD_MODULE) {
        index_put(batch, app, INDEX_OBJECT, name, VKW_KIND_MODULE);
    } else if (record->type == VKW_RECORD_USE) {
        index_put(batch, app, INDEX_USE, VKW_BYTES(&use, sizeof use), ++follower->progress.uses);
        index_put(batch, app, INDEX_RECIPE, name, 1);
        VKW_TRY(work_order_bring_forward(&follower->order, &record->name,
                                         RANK_OF_ARRIVAL(follower->progress.uses), err));
    } else if (record->type == VKW_RECORD_FIRST_USE) {
        index_put(batch, app, INDEX_FIRST_USE, name, 1);
        VKW_TRY(work_order_bring_forward(&follower->order, &record->name,
                                         RANK_OF_POSITION(record->number), err));
    } else if (record->type == VKW_RECORD_ALIAS) {
        index_put(batch, app, INDEX_ALIAS, record->data, 1);
    }
    return VKW_OK;
}

static enum vkw_code follow_list(struct follower *follower, const Vkw__BundleList *list,
                                 uint64_t *position, struct vkw_error *err)
{
    for (size_t i = 0; i < list->n_entries; i++) {
        const Vkw__BundleList__Entry *entry = list->entries[i];
        if (entry->position <= *position)
            continue;
        VKW_TRY(app_snapshot_each_record(follower->view,
                                         entry->summary.len ? entry->summary : entry->name,
                                         add_record, follower, err));
        *position = entry->position;
        vkw_batch_put(&follower->batch, VKW_VIEW(follower->progress_key),
                      VKW_BYTES(&follower->progress, sizeof follower->progress));
        VKW_TRY(vkw_db_write(follower->index, &follower->batch, VKW_SURVIVE_KILL, err));
        vkw_map_finish(&follower->order.unwritten);
    }
    return VKW_OK;
}

/* Drops all under `prefix` unless it was made from an earlier state of these same lists. */
static enum vkw_code follow(struct follower *follower, struct vkw_bytes prefix, uint64_t generation,
                            Vkw__BundleList *const *lists, size_t count, struct vkw_error *err)
{
    struct index_cursor *progress = &follower->progress;
    VKW_TRY(read_value(follower->index, &follower->progress_key, progress, sizeof *progress, err));
    uint64_t epoch = follower->view->snapshot->head->epoch;
    bool valid = progress->epoch == epoch && progress->generation == generation;
    for (size_t i = 0; i < count; i++) {
        size_t entries = lists[i]->n_entries;
        valid &= progress->positions[i] <= (entries ? lists[i]->entries[entries - 1]->position : 0);
    }
    if (!valid) {
        /* The progress goes first, so that a kill in between leaves nothing that is believed. */
        vkw_batch_delete(&follower->batch, VKW_VIEW(follower->progress_key));
        VKW_TRY(vkw_db_write(follower->index, &follower->batch, VKW_SURVIVE_KILL, err));
        VKW_TRY(vkw_db_delete_all(follower->index, prefix, err));
        *progress = (struct index_cursor){epoch, generation};
    }
    for (size_t i = 0; i < count; i++)
        VKW_TRY(follow_list(follower, lists[i], &progress->positions[i], err));
    return VKW_OK;
}

enum vkw_code index_follow(struct vkw_db *index, const struct app_snapshot *view,
                           const struct vkw_hash *target, struct vkw_error *err)
{
    const Vkw__Manifest *manifest = view->manifest;
    const struct vkw_hash *app = &view->app;
    if (vkw_db_is_damaged(index))
        VKW_TRY(start_anew(index, err));
    VKW_AUTO(follower) follower = {index, view};
    follower.order = (struct work_order){index, app, &follower.batch, WORK_ORDER_UNWRITTEN};
    follower.progress_key = key_of(app, TABLE_PROGRESS, VKW_BYTES(NULL, 0));
    Vkw__BundleList *lists[2];
    VKW_TRY(app_snapshot_list(view, manifest->modules, VKW_LIST_MODULES, &lists[0], err));
    VKW_TRY(app_snapshot_list(view, manifest->recipes, VKW_LIST_RECIPES, &lists[1], err));
    VKW_TRY(follow(&follower, VKW_BYTES(app, sizeof *app), manifest->generation, lists, 2, err));
    if (!target)
        return VKW_OK;

    const Vkw__Manifest__TargetBlobs *blobs = vkw_manifest_target_blobs(manifest, target);
    follower.target = target;
    follower.progress_key = key_of(app, TABLE_PROGRESS, VKW_BYTES(target, sizeof *target));
    struct index_key prefix = status_key(app, target, NULL);
    VKW_TRY(app_snapshot_list(view, blobs ? blobs->list : (ProtobufCBinaryData){0}, VKW_LIST_BLOBS,
                              &lists[0], err));
    return follow(&follower, VKW_VIEW(prefix), blobs ? blobs->generation : 0, lists, 1, err);
}
