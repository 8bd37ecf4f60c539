#include "lib/db/db.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/queue.h>
#include <unistd.h>

#include "lib/db/rocks.h"
#include "lib/util/clock.h"
#include "lib/util/file.h"
#include "lib/util/log.h"

#define READ_TIER_MEMORY 1
#define REOPEN_INTERVAL_MS 200

/* Holds no lock during a visit. If the database is closed meanwhile, it goes on after its key. */
struct scan {
    LIST_ENTRY(scan) link;
    rocksdb_iterator_t *cursor;
    bool begun;
    struct vkw_buffer key;
    struct vkw_buffer value;
};

/* RocksDB refuses all writes after a failed one, and its C API has no Resume(). So the next write
 * opens the database again. */
struct vkw_db {
    char *path;
    rocksdb_options_t *options;
    rocksdb_readoptions_t *read, *peek, *scan;
    rocksdb_writeoptions_t *write[2];
    pthread_rwlock_t lock; /* shared by each call into `rocks`, and taken whole to replace it */
    rocksdb_t *rocks;
    int folder_fd;
    pthread_mutex_t mutex; /* over `scans`, while the lock is shared */
    LIST_HEAD(, scan) scans;
    atomic_bool broken;
    atomic_bool damaged;
    _Atomic uint64_t next_reopen;
    void (*on_damage)(void *context);
    void *context;
};

static enum vkw_code take_error(struct vkw_db *db, char *message, struct vkw_error *err)
{
    enum vkw_code code = rocks_take_error(message, err);
    if (code == VKW_CORRUPT && !atomic_exchange(&db->damaged, true) && db->on_damage)
        db->on_damage(db->context);
    return code;
}

/* RocksDB's own lock does not cover inspecting and rebuilding. */
static enum vkw_code lock_folder(struct vkw_db *db, struct vkw_error *err)
{
    if (db->folder_fd >= 0)
        close(db->folder_fd);
    db->folder_fd = -1;
    VKW_TRY(vkw_folder_make(db->path, 0700, err));
    db->folder_fd = open(db->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (db->folder_fd >= 0 && flock(db->folder_fd, LOCK_EX | LOCK_NB) == 0)
        return VKW_OK;
    if (errno == EWOULDBLOCK)
        return vkw_fail(err, VKW_CONFLICT, "another process is using %s", db->path);
    return vkw_fail_errno(err, "cannot lock %s", db->path);
}

/* Without room to write, the database still opens for reading. */
static enum vkw_code open_rocks(struct vkw_db *db, struct vkw_error *err)
{
    char *message = NULL;
    db->rocks = rocksdb_open(db->options, db->path, &message);
    enum vkw_code code = take_error(db, message, err);
    db->broken = code != VKW_OK;
    if (code == VKW_NO_SPACE) {
        message = NULL;
        db->rocks = rocksdb_open_for_read_only(db->options, db->path, 0, &message);
        rocks_take_error(message, NULL);
    }
    rocks_remove_temporary_files(db->path);
    db->next_reopen = vkw_deadline_in_ms(REOPEN_INTERVAL_MS);
    return db->rocks ? VKW_OK : vkw_failure(code);
}

/* With the whole lock. The caller closes what this returns, unless it is NULL. */
static rocksdb_t *detach_rocks(struct vkw_db *db)
{
    for (struct scan *scan = LIST_FIRST(&db->scans); scan; scan = LIST_NEXT(scan, link)) {
        if (scan->cursor)
            rocksdb_iter_destroy(scan->cursor);
        scan->cursor = NULL;
    }
    rocksdb_t *rocks = db->rocks;
    db->rocks = NULL;
    return rocks;
}

static void close_rocks(struct vkw_db *db)
{
    rocksdb_t *rocks = detach_rocks(db);
    if (rocks)
        rocksdb_close(rocks);
}

/* A damaged one waits for vkw_db_rebuild, which can save more from it while it is open. */
static void reopen_if_due(struct vkw_db *db)
{
    if (!db->broken || (db->damaged && db->on_damage) || vkw_now_us() < db->next_reopen)
        return;
    pthread_rwlock_wrlock(&db->lock);
    if (db->broken && vkw_now_us() >= db->next_reopen) {
        close_rocks(db);
        open_rocks(db, NULL);
    }
    pthread_rwlock_unlock(&db->lock);
}

static void leave(struct vkw_db *db)
{
    pthread_rwlock_unlock(&db->lock);
}

static enum vkw_code enter(struct vkw_db *db, bool may_block, struct vkw_error *err)
{
    if ((may_block ? pthread_rwlock_rdlock : pthread_rwlock_tryrdlock)(&db->lock) == 0) {
        if (db->rocks)
            return VKW_OK;
        leave(db);
        if (may_block)
            reopen_if_due(db);
    }
    return vkw_fail(err, VKW_UNAVAILABLE, "the database %s is not open", db->path);
}

/* Moves `path` to `old`, and `fresh` to `path`. Where the file system can, that is one exchange, so
 * that a crash finds one database or the other. */
static enum vkw_code swap_folders(const char *path, const char *fresh, const char *old,
                                  struct vkw_error *err)
{
    VKW_TRY(vkw_folder_remove(old, err));
    if (rename(fresh, old) != 0 ||
        (renameat2(AT_FDCWD, old, AT_FDCWD, path, RENAME_EXCHANGE) != 0 &&
         (rename(old, fresh) != 0 || rename(path, old) != 0 || rename(fresh, path) != 0)))
        return vkw_fail_errno(err, "cannot replace %s", path);
    return vkw_folder_sync(vkw_path_parent(path).text, err);
}

/* The first is never replaced, as it has the most; and a failing disk does not fill with copies. */
static struct vkw_path place_to_keep(const char *path)
{
    struct vkw_path first = vkw_path("%s.damaged", path);
    return access(first.text, F_OK) == 0 ? vkw_path("%s.damaged.last", path) : first;
}

static enum vkw_code replace_files(struct vkw_db *db, bool rebuild, struct vkw_error *err)
{
    struct vkw_path fresh = vkw_path("%s.new", db->path);
    enum vkw_code code;
    pthread_rwlock_wrlock(&db->lock);
    struct vkw_path old = rebuild ? place_to_keep(db->path) : vkw_path("%s.old", db->path);
    if (rebuild) {
        code = rocks_rebuild(detach_rocks(db), db->path, fresh.text, db->options, err);
    } else {
        close_rocks(db);
        if ((code = vkw_folder_remove(fresh.text, err)) == VKW_OK)
            code = vkw_folder_make(fresh.text, 0700, err);
    }
    if (code == VKW_OK && (code = swap_folders(db->path, fresh.text, old.text, err)) == VKW_OK)
        code = lock_folder(db, err);
    if (!rebuild)
        vkw_folder_remove(old.text, NULL);
    else if (code == VKW_OK)
        vkw_log(VKW_LOG_WARNING, "the damaged database is kept in %s until you delete it",
                old.text);
    vkw_folder_remove(fresh.text, NULL);
    db->damaged = code != VKW_OK;
    enum vkw_code opened = open_rocks(db, code ? NULL : err);
    pthread_rwlock_unlock(&db->lock);
    return code ? code : opened;
}

enum vkw_code vkw_db_rebuild(struct vkw_db *db, struct vkw_error *err)
{
    return replace_files(db, true, err);
}

enum vkw_code vkw_db_reset(struct vkw_db *db, struct vkw_error *err)
{
    return replace_files(db, false, err);
}

enum vkw_code vkw_db_open(const char *path, struct vkw_db **db, struct vkw_error *err)
{
    struct vkw_db *opened = malloc(sizeof *opened);
    if (!opened)
        return vkw_fail_memory(err);
    *opened = (struct vkw_db){
        .path = strdup(path),
        .options = rocks_options_create(),
        .read = rocksdb_readoptions_create(),
        .peek = rocksdb_readoptions_create(),
        .scan = rocksdb_readoptions_create(),
        .write = {rocksdb_writeoptions_create(), rocksdb_writeoptions_create()},
        .lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
        .folder_fd = -1,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
    };
    rocksdb_readoptions_set_read_tier(opened->peek, READ_TIER_MEMORY);
    rocksdb_readoptions_set_fill_cache(opened->scan, 0);
    rocksdb_writeoptions_set_sync(opened->write[VKW_SURVIVE_POWER_LOSS], 1);
    enum vkw_code code = opened->path ? lock_folder(opened, err) : vkw_fail_memory(err);
    if (code == VKW_OK)
        code = rocks_check_table_formats(path, err);
    if (code == VKW_OK) {
        vkw_folder_remove(vkw_path("%s.new", path).text, NULL);
        /* Opening to write deletes the tables that a cut manifest no longer lists. */
        code = rocks_inspect(path, opened->options, false, err);
    }
    if (code == VKW_OK)
        code = open_rocks(opened, err);
    opened->damaged = code == VKW_CORRUPT;
    if (code && code != VKW_CORRUPT)
        vkw_db_close(opened);
    else
        *db = opened;
    return code;
}

void vkw_db_close(struct vkw_db *db)
{
    if (!db)
        return;
    db->on_damage = NULL;
    if (db->rocks && !db->broken)
        vkw_db_flush(db, NULL);
    close_rocks(db);
    if (db->folder_fd >= 0)
        close(db->folder_fd);
    rocksdb_writeoptions_destroy(db->write[0]);
    rocksdb_writeoptions_destroy(db->write[1]);
    rocksdb_readoptions_destroy(db->scan);
    rocksdb_readoptions_destroy(db->peek);
    rocksdb_readoptions_destroy(db->read);
    rocksdb_options_destroy(db->options);
    free(db->path);
    free(db);
}

void vkw_db_on_damage(struct vkw_db *db, void (*notice)(void *context), void *context)
{
    db->on_damage = notice;
    db->context = context;
}

bool vkw_db_is_damaged(const struct vkw_db *db)
{
    return db->damaged;
}

enum vkw_code vkw_db_verify(struct vkw_db *db, struct vkw_error *err)
{
    VKW_TRY(enter(db, true, err));
    char *message = NULL;
    rocksdb_disable_file_deletions(db->rocks, &message);
    bool held = rocks_take_error(message, NULL) == VKW_OK;
    enum vkw_code code = rocks_inspect(db->path, db->options, true, err);
    message = NULL;
    if (held) {
#if VKW_ROCKSDB_MAJOR < 9
        rocksdb_enable_file_deletions(db->rocks, 0, &message);
#else
        rocksdb_enable_file_deletions(db->rocks, &message);
#endif
    }
    rocks_take_error(message, NULL);
    leave(db);
    if (code == VKW_OK && db->damaged)
        return vkw_fail(err, VKW_CORRUPT, "database: a read or a compaction has met damage");
    return code;
}

static enum vkw_code read_value(struct vkw_db *db, const rocksdb_readoptions_t *options,
                                struct vkw_bytes key, struct vkw_buffer *out, struct vkw_error *err)
{
    VKW_TRY(enter(db, options != db->peek, err));
    char *message = NULL;
    rocksdb_pinnableslice_t *value =
        rocksdb_get_pinned(db->rocks, options, (const char *)key.data, key.size, &message);
    enum vkw_code code = take_error(db, message, err);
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
    return read_value(db, db->read, key, out, err);
}

enum vkw_code vkw_db_peek(struct vkw_db *db, struct vkw_bytes key, struct vkw_buffer *out,
                          struct vkw_error *err)
{
    return read_value(db, db->peek, key, out, err);
}

static struct vkw_bytes key_at(const rocksdb_iterator_t *cursor)
{
    size_t size;
    const char *key = rocksdb_iter_key(cursor, &size);
    return VKW_BYTES(key, size);
}

/* Copies the next entry into the scan. VKW_NOT_FOUND at the end. */
static enum vkw_code scan_step(struct vkw_db *db, struct scan *scan, struct vkw_bytes prefix,
                               struct vkw_error *err)
{
    if (scan->cursor) {
        rocksdb_iter_next(scan->cursor);
    } else {
        struct vkw_bytes from = scan->begun ? VKW_VIEW(scan->key) : prefix;
        scan->cursor = rocksdb_create_iterator(db->rocks, db->scan);
        rocksdb_iter_seek(scan->cursor, (const char *)from.data, from.size);
        if (scan->begun && rocksdb_iter_valid(scan->cursor) &&
            vkw_bytes_equal(key_at(scan->cursor), from))
            rocksdb_iter_next(scan->cursor);
    }
    if (!rocksdb_iter_valid(scan->cursor)) {
        char *message = NULL;
        rocksdb_iter_get_error(scan->cursor, &message);
        return message ? take_error(db, message, err) : VKW_NOT_FOUND;
    }
    struct vkw_bytes key = key_at(scan->cursor);
    if (!vkw_bytes_equal(VKW_BYTES(key.data, VKW_MIN(key.size, prefix.size)), prefix))
        return VKW_NOT_FOUND;
    size_t size;
    const char *value = rocksdb_iter_value(scan->cursor, &size);
    scan->begun = true;
    scan->key.size = scan->value.size = 0;
    vkw_buffer_append(&scan->key, key.data, key.size);
    vkw_buffer_append(&scan->value, value, size);
    return scan->key.failed || scan->value.failed ? vkw_fail_memory(err) : VKW_OK;
}

static void scan_register(struct vkw_db *db, struct scan *scan, bool begins)
{
    pthread_rwlock_rdlock(&db->lock);
    pthread_mutex_lock(&db->mutex);
    if (begins)
        LIST_INSERT_HEAD(&db->scans, scan, link);
    else
        LIST_REMOVE(scan, link);
    pthread_mutex_unlock(&db->mutex);
    if (scan->cursor)
        rocksdb_iter_destroy(scan->cursor);
    leave(db);
}

enum vkw_code vkw_db_scan(struct vkw_db *db, struct vkw_bytes prefix, vkw_db_visit *visit,
                          void *context, struct vkw_error *err)
{
    struct scan scan = {0};
    enum vkw_code code = VKW_OK;
    scan_register(db, &scan, true);
    while (code == VKW_OK && (code = enter(db, true, err)) == VKW_OK) {
        enum vkw_code stepped = scan_step(db, &scan, prefix, err);
        leave(db);
        if (stepped == VKW_NOT_FOUND)
            break;
        code = stepped ? stepped
                       : visit(context,
                               VKW_BYTES(scan.key.data + prefix.size, scan.key.size - prefix.size),
                               VKW_VIEW(scan.value), err);
    }
    scan_register(db, &scan, false);
    vkw_buffer_finish(&scan.key);
    vkw_buffer_finish(&scan.value);
    return code;
}

enum vkw_code vkw_db_find_prefix(struct vkw_db *db, struct vkw_bytes prefix, struct vkw_error *err)
{
    struct scan scan = {0};
    VKW_TRY(enter(db, true, err));
    enum vkw_code code = scan_step(db, &scan, prefix, err);
    if (scan.cursor)
        rocksdb_iter_destroy(scan.cursor);
    leave(db);
    vkw_buffer_finish(&scan.key);
    vkw_buffer_finish(&scan.value);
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

enum vkw_code vkw_db_write(struct vkw_db *db, struct vkw_batch *batch,
                           enum vkw_durability durability, struct vkw_error *err)
{
    if (!batch->changes && durability == VKW_SURVIVE_KILL)
        return VKW_OK;
    reopen_if_due(db);
    enum vkw_code code = enter(db, true, err);
    if (code == VKW_OK) {
        char *message = NULL;
        uint64_t reached = rocksdb_get_latest_sequence_number(db->rocks) +
                           (uint64_t)rocksdb_writebatch_count(changes(batch));
        rocksdb_write(db->rocks, db->write[durability], changes(batch), &message);
        if (message)
            db->broken = true;
        else if (durability == VKW_SURVIVE_POWER_LOSS)
            rocks_note_progress(db->folder_fd, reached);
        code = take_error(db, message, err);
        leave(db);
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
    reopen_if_due(db);
    VKW_TRY(enter(db, true, err));
    uint64_t reached = rocksdb_get_latest_sequence_number(db->rocks);
    enum vkw_code code = rocks_flush(db->rocks, err);
    if (code)
        db->broken = true;
    else
        rocks_note_progress(db->folder_fd, reached);
    leave(db);
    return code;
}

void vkw_db_compact(struct vkw_db *db)
{
    vkw_db_compact_key(db, VKW_BYTES(NULL, 0));
}

void vkw_db_compact_key(struct vkw_db *db, struct vkw_bytes key)
{
    if (enter(db, true, NULL) != VKW_OK)
        return;
    rocksdb_compact_range(db->rocks, (const char *)key.data, key.size, (const char *)key.data,
                          key.size);
    leave(db);
}
