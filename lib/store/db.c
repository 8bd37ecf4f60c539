#include "lib/store/db.h"

#include <pthread.h>
#include <rocksdb/c.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "lib/util/clock.h"

#define BLOCK_CACHE_SIZE (16 * VKW_MIB)
#define WRITE_BUFFER_SIZE (16 * VKW_MIB)
#define READ_TIER_MEMORY 1
#define REOPEN_INTERVAL_MS 200

/* RocksDB refuses all writes after a failed one, and its C API has no Resume(). So the next write
 * opens the database again. That needs it idle: `users` counts calls in progress. A lock would not
 * do, as scans call back into the database. */
struct vkw_db {
    char *path;
    rocksdb_t *rocks;
    rocksdb_options_t *options;
    rocksdb_readoptions_t *read, *peek, *scan;
    rocksdb_writeoptions_t *write[2];
    pthread_mutex_t mutex;
    pthread_cond_t idle;
    unsigned users;
    bool reopening;
    atomic_bool broken;
    uint64_t next_reopen;
};

static enum vkw_code take_error(char *message, struct vkw_error *err)
{
    static const struct {
        const char *text;
        enum vkw_code code;
    } causes[] = {
        {"Result incomplete", VKW_UNAVAILABLE},
        {"Corruption", VKW_CORRUPT},
        {"No space left", VKW_NO_SPACE},
        {"Read-only file system", VKW_NO_SPACE},
        {"read only mode", VKW_NO_SPACE},
        {"quota exceeded", VKW_NO_SPACE},
        {"File too large", VKW_NO_SPACE},
        {"Permission denied", VKW_DENIED},
        {"/LOCK", VKW_CONFLICT},
    };
    if (!message)
        return VKW_OK;
    enum vkw_code code = VKW_IO;
    for (size_t i = 0; i < VKW_COUNT(causes) && code == VKW_IO; i++)
        if (strstr(message, causes[i].text))
            code = causes[i].code;
    vkw_error_set(err, code, "%s: %s",
                  code == VKW_NO_SPACE ? "the disk is full or read-only" : "database", message);
    rocksdb_free(message);
    return code;
}

static rocksdb_options_t *options_create(void)
{
    rocksdb_options_t *options = rocksdb_options_create();
    rocksdb_options_set_create_if_missing(options, 1);
    rocksdb_options_set_compression(options, rocksdb_zstd_compression);
    rocksdb_options_set_write_buffer_size(options, WRITE_BUFFER_SIZE);
    rocksdb_options_set_max_open_files(options, 256);
    rocksdb_options_set_level_compaction_dynamic_level_bytes(options, 1);
    rocksdb_options_set_info_log_level(options, 3);
    rocksdb_options_set_keep_log_file_num(options, 1);
    rocksdb_options_set_stats_dump_period_sec(options, 0);
    rocksdb_options_set_stats_persist_period_sec(options, 0);

    rocksdb_block_based_table_options_t *table = rocksdb_block_based_options_create();
    rocksdb_cache_t *cache = rocksdb_cache_create_lru(BLOCK_CACHE_SIZE);
    rocksdb_block_based_options_set_block_cache(table, cache);
    rocksdb_block_based_options_set_filter_policy(table,
                                                  rocksdb_filterpolicy_create_bloom_full(10));
    rocksdb_options_set_block_based_table_factory(options, table);
    rocksdb_block_based_options_destroy(table);
    rocksdb_cache_destroy(cache);

    /* Only the string form reaches this option. Preallocation would cost megabytes per log. */
    char *message = NULL;
    rocksdb_options_t *tuned = rocksdb_options_create();
    rocksdb_get_options_from_string(options, "allow_fallocate=false", tuned, &message);
    rocksdb_options_destroy(message ? tuned : options);
    return take_error(message, NULL) ? options : tuned;
}

/* Without room to write, the database still opens for reading. */
static enum vkw_code open_rocks(struct vkw_db *db, struct vkw_error *err)
{
    char *message = NULL;
    db->rocks = rocksdb_open(db->options, db->path, &message);
    enum vkw_code code = take_error(message, err);
    db->broken = code != VKW_OK;
    if (code == VKW_NO_SPACE) {
        message = NULL;
        db->rocks = rocksdb_open_for_read_only(db->options, db->path, 0, &message);
        take_error(message, NULL);
    }
    return db->rocks ? VKW_OK : vkw_failure(code);
}

static void reopen_if_idle(struct vkw_db *db)
{
    pthread_mutex_lock(&db->mutex);
    bool due = db->broken && !db->users && !db->reopening && vkw_now_us() >= db->next_reopen;
    db->reopening |= due;
    pthread_mutex_unlock(&db->mutex);
    if (!due)
        return;
    if (db->rocks)
        rocksdb_close(db->rocks);
    open_rocks(db, NULL);
    pthread_mutex_lock(&db->mutex);
    db->reopening = false;
    db->next_reopen = vkw_deadline_in_ms(REOPEN_INTERVAL_MS);
    pthread_cond_broadcast(&db->idle);
    pthread_mutex_unlock(&db->mutex);
}

static enum vkw_code enter(struct vkw_db *db, bool may_block, struct vkw_error *err)
{
    if (may_block && db->broken)
        reopen_if_idle(db);
    pthread_mutex_lock(&db->mutex);
    while (db->reopening && may_block)
        pthread_cond_wait(&db->idle, &db->mutex);
    bool open = !db->reopening && db->rocks;
    db->users += open;
    pthread_mutex_unlock(&db->mutex);
    return open ? VKW_OK : vkw_fail(err, VKW_UNAVAILABLE, "the database %s is not open", db->path);
}

static void leave(struct vkw_db *db)
{
    pthread_mutex_lock(&db->mutex);
    db->users--;
    pthread_mutex_unlock(&db->mutex);
}

enum vkw_code vkw_db_open(const char *path, struct vkw_db **db, struct vkw_error *err)
{
    struct vkw_db *opened = malloc(sizeof *opened);
    if (!opened)
        return vkw_fail_memory(err);
    *opened = (struct vkw_db){
        .path = strdup(path),
        .options = options_create(),
        .read = rocksdb_readoptions_create(),
        .peek = rocksdb_readoptions_create(),
        .scan = rocksdb_readoptions_create(),
        .write = {rocksdb_writeoptions_create(), rocksdb_writeoptions_create()},
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .idle = PTHREAD_COND_INITIALIZER,
    };
    rocksdb_readoptions_set_read_tier(opened->peek, READ_TIER_MEMORY);
    rocksdb_readoptions_set_fill_cache(opened->scan, 0);
    rocksdb_writeoptions_set_sync(opened->write[VKW_SURVIVE_POWER_LOSS], 1);
    enum vkw_code code = opened->path ? open_rocks(opened, err) : vkw_fail_memory(err);
    if (code)
        vkw_db_close(opened);
    else
        *db = opened;
    return code;
}

enum vkw_code vkw_db_repair(const char *path, struct vkw_error *err)
{
    char *message = NULL;
    rocksdb_options_t *options = options_create();
    rocksdb_repair_db(options, path, &message);
    rocksdb_options_destroy(options);
    return take_error(message, err);
}

void vkw_db_close(struct vkw_db *db)
{
    if (!db)
        return;
    if (db->rocks)
        rocksdb_close(db->rocks);
    rocksdb_writeoptions_destroy(db->write[0]);
    rocksdb_writeoptions_destroy(db->write[1]);
    rocksdb_readoptions_destroy(db->scan);
    rocksdb_readoptions_destroy(db->peek);
    rocksdb_readoptions_destroy(db->read);
    rocksdb_options_destroy(db->options);
    free(db->path);
    free(db);
}

static enum vkw_code get(struct vkw_db *db, const rocksdb_readoptions_t *options,
                         struct vkw_bytes key, struct vkw_buffer *out, struct vkw_error *err)
{
    VKW_TRY(enter(db, options != db->peek, err));
    char *message = NULL;
    rocksdb_pinnableslice_t *value =
        rocksdb_get_pinned(db->rocks, options, (const char *)key.data, key.size, &message);
    enum vkw_code code = take_error(message, err);
    if (value && out) {
        size_t size;
        const char *data = rocksdb_pinnableslice_value(value, &size);
        vkw_buffer_append(out, data, size);
        if (out->failed)
            code = vkw_fail_memory(err);
    }
    if (value)
        rocksdb_pinnableslice_destroy(value);
    else if (code == VKW_OK)
        code = vkw_fail(err, VKW_NOT_FOUND, "not in the database");
    leave(db);
    return code;
}

enum vkw_code vkw_db_get(struct vkw_db *db, struct vkw_bytes key, struct vkw_buffer *out,
                         struct vkw_error *err)
{
    return get(db, db->read, key, out, err);
}

enum vkw_code vkw_db_peek(struct vkw_db *db, struct vkw_bytes key, struct vkw_buffer *out,
                          struct vkw_error *err)
{
    return get(db, db->peek, key, out, err);
}

enum vkw_code vkw_db_scan(struct vkw_db *db, struct vkw_bytes prefix, vkw_db_visit *visit,
                          void *context, struct vkw_error *err)
{
    VKW_TRY(enter(db, true, err));
    rocksdb_iterator_t *cursor = rocksdb_create_iterator(db->rocks, db->scan);
    enum vkw_code code = VKW_OK;
    rocksdb_iter_seek(cursor, (const char *)prefix.data, prefix.size);
    for (; code == VKW_OK && rocksdb_iter_valid(cursor); rocksdb_iter_next(cursor)) {
        size_t key_size, value_size;
        const char *key = rocksdb_iter_key(cursor, &key_size);
        if (!vkw_bytes_equal(VKW_BYTES(key, VKW_MIN(key_size, prefix.size)), prefix))
            break;
        const char *value = rocksdb_iter_value(cursor, &value_size);
        code = visit(context, VKW_BYTES(key + prefix.size, key_size - prefix.size),
                     VKW_BYTES(value, value_size), err);
    }
    if (code == VKW_OK) {
        char *message = NULL;
        rocksdb_iter_get_error(cursor, &message);
        code = take_error(message, err);
    }
    rocksdb_iter_destroy(cursor);
    leave(db);
    return code;
}

static rocksdb_writebatch_t *changes(struct vkw_batch *batch)
{
    if (!batch->changes)
        batch->changes = rocksdb_writebatch_create();
    return batch->changes;
}

void vkw_batch_put(struct vkw_batch *batch, struct vkw_bytes key, struct vkw_bytes value)
{
    rocksdb_writebatch_put(changes(batch), (const char *)key.data, key.size,
                           value.size ? (const char *)value.data : "", value.size);
    batch->bytes += key.size + value.size;
}

void vkw_batch_delete(struct vkw_batch *batch, struct vkw_bytes key)
{
    rocksdb_writebatch_delete(changes(batch), (const char *)key.data, key.size);
    batch->bytes += key.size;
}

void vkw_batch_finish(struct vkw_batch *batch)
{
    if (batch->changes)
        rocksdb_writebatch_destroy(batch->changes);
    *batch = (struct vkw_batch){0};
}

static enum vkw_code leave_after_write(struct vkw_db *db, char *message, struct vkw_error *err)
{
    if (message)
        db->broken = true;
    leave(db);
    return take_error(message, err);
}

enum vkw_code vkw_db_write(struct vkw_db *db, struct vkw_batch *batch,
                           enum vkw_durability durability, struct vkw_error *err)
{
    if (!batch->changes && durability == VKW_SURVIVE_KILL)
        return VKW_OK;
    enum vkw_code code = enter(db, true, err);
    if (code == VKW_OK) {
        char *message = NULL;
        rocksdb_write(db->rocks, db->write[durability], changes(batch), &message);
        code = leave_after_write(db, message, err);
    }
    vkw_batch_finish(batch);
    return code;
}

struct deletion {
    struct vkw_db *db;
    struct vkw_bytes prefix;
    struct vkw_batch batch;
};

static enum vkw_code delete_one(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                struct vkw_error *err)
{
    (void)value;
    struct deletion *deletion = context;
    size_t before = deletion->prefix.size;
    vkw_batch_delete(&deletion->batch, VKW_BYTES(key.data - before, key.size + before));
    if (deletion->batch.bytes < VKW_MIB)
        return VKW_OK;
    return vkw_db_write(deletion->db, &deletion->batch, VKW_SURVIVE_KILL, err);
}

enum vkw_code vkw_db_delete_all(struct vkw_db *db, struct vkw_bytes prefix, struct vkw_error *err)
{
    struct deletion deletion = {db, prefix};
    enum vkw_code code = vkw_db_scan(db, prefix, delete_one, &deletion, err);
    if (code == VKW_OK)
        code = vkw_db_write(db, &deletion.batch, VKW_SURVIVE_KILL, err);
    vkw_batch_finish(&deletion.batch);
    return code;
}

enum vkw_code vkw_db_flush(struct vkw_db *db, struct vkw_error *err)
{
    VKW_TRY(enter(db, true, err));
    char *message = NULL;
    rocksdb_flushoptions_t *options = rocksdb_flushoptions_create();
    rocksdb_flush(db->rocks, options, &message);
    rocksdb_flushoptions_destroy(options);
    return leave_after_write(db, message, err);
}

void vkw_db_compact(struct vkw_db *db)
{
    if (enter(db, true, NULL) != VKW_OK)
        return;
    rocksdb_compact_range(db->rocks, NULL, 0, NULL, 0);
    leave(db);
}
