/* RocksDB with our errors, bounded memory and no idle activity. Thread-safe. */
#ifndef VKW_DB_DB_H
#define VKW_DB_DB_H

#include "lib/util/buffer.h"
#include "lib/util/error.h"

struct vkw_db;

/* VKW_CORRUPT if its files are damaged. `db` is then set too, and must be rebuilt, reset or
 * closed. VKW_UNSUPPORTED if this RocksDB lacks their format or one of our options. */
enum vkw_code vkw_db_open(const char *path, struct vkw_db **db, struct vkw_error *err);
void vkw_db_close(struct vkw_db *db);

/* Whether a call has met damage. That lasts until the database is rebuilt or reset. */
bool vkw_db_is_damaged(const struct vkw_db *db);
/* Set before other threads come. `notice` is called when that begins, and must not use the
 * database. */
void vkw_db_on_damage(struct vkw_db *db, void (*notice)(void *context), void *context);
/* Reads all of its files from the disk. VKW_CORRUPT names the first damage. */
enum vkw_code vkw_db_verify(struct vkw_db *db, struct vkw_error *err);
/* Replaces the files with new ones that have all that is whole, which needs room for a copy. Where
 * an entry is lost, an older value of its key can come back. Other calls wait meanwhile. The old
 * folder is kept as PATH.damaged or, if that is taken, as PATH.damaged.last. */
enum vkw_code vkw_db_rebuild(struct vkw_db *db, struct vkw_error *err);
/* Replaces them with an empty database. */
enum vkw_code vkw_db_reset(struct vkw_db *db, struct vkw_error *err);

/* Appends the value to `out`, which may be NULL to test for the key. VKW_NOT_FOUND if absent. */
enum vkw_code vkw_db_get(struct vkw_db *db, struct vkw_bytes key, struct vkw_buffer *out,
                         struct vkw_error *err);
/* The same, but VKW_UNAVAILABLE where answering would read the disk. */
enum vkw_code vkw_db_peek(struct vkw_db *db, struct vkw_bytes key, struct vkw_buffer *out,
                          struct vkw_error *err);

/* Visits the keys that start with `prefix`, in order, as they were when the scan began, or when the
 * database was last opened again after a failure. `key` comes without the prefix. A visit may use
 * the database; one that fails ends the scan with its code. */
typedef enum vkw_code vkw_db_visit(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                   struct vkw_error *err);
enum vkw_code vkw_db_scan(struct vkw_db *db, struct vkw_bytes prefix, vkw_db_visit *visit,
                          void *context, struct vkw_error *err);
/* VKW_NOT_FOUND if no key starts with `prefix`. */
enum vkw_code vkw_db_find_prefix(struct vkw_db *db, struct vkw_bytes prefix, struct vkw_error *err);

/* Changes that apply together or not at all. Starts as {0}. For one thread at a time. */
struct vkw_batch {
    struct rocksdb_writebatch_t *changes;
    size_t bytes;
};

void vkw_batch_put(struct vkw_batch *batch, struct vkw_bytes key, struct vkw_bytes value);
void vkw_batch_delete(struct vkw_batch *batch, struct vkw_bytes key);
void vkw_batch_finish(struct vkw_batch *batch);

enum vkw_durability {
    VKW_SURVIVE_KILL,
    VKW_SURVIVE_POWER_LOSS, /* also covers every earlier write */
};

/* Empties the batch. After VKW_NO_SPACE reads still work, and writes do once there is room. */
enum vkw_code vkw_db_write(struct vkw_db *db, struct vkw_batch *batch,
                           enum vkw_durability durability, struct vkw_error *err);
/* Deletes every key that starts with `prefix`, a batch at a time. */
enum vkw_code vkw_db_delete_all(struct vkw_db *db, struct vkw_bytes prefix, struct vkw_error *err);
/* Moves recent writes from the log into compressed files. */
enum vkw_code vkw_db_flush(struct vkw_db *db, struct vkw_error *err);
/* Gives the space of deleted keys back to the file system. Slow. */
void vkw_db_compact(struct vkw_db *db);
/* The same around one key, so that no rebuild can bring back a value that it had. */
void vkw_db_compact_key(struct vkw_db *db, struct vkw_bytes key);

#endif
