/* RocksDB's files, apart from who is using them. Internal to lib/db. */
#ifndef VKW_DB_ROCKS_H
#define VKW_DB_ROCKS_H

#include <rocksdb/c.h>

#include "lib/db/db.h"

/* The newest that RocksDB 7.8 reads, so that a store outlasts a rollback of the system. */
#define ROCKS_TABLE_FORMAT 5

rocksdb_options_t *rocks_options_create(void);
/* Frees one of RocksDB's messages. NULL is VKW_OK. */
enum vkw_code rocks_take_error(char *message, struct vkw_error *err);
enum vkw_code rocks_flush(rocksdb_t *rocks, struct vkw_error *err);

/* RocksDB takes a cut log or manifest for the work of a crash, and silently goes back in time. So a
 * file beside them says how far the database is known to have come. */
void rocks_note_progress(int folder_fd, uint64_t sequence);
/* Opens the files for reading, as a restart would find them, and changes none. VKW_CORRUPT if they
 * are damaged or fall short of the noted progress. With `thorough`, reads every entry. */
enum vkw_code rocks_inspect(const char *path, const rocksdb_options_t *options, bool thorough,
                            struct vkw_error *err);

/* VKW_UNSUPPORTED if a table has a format that is too new, which RocksDB would call corruption. */
enum vkw_code rocks_check_table_formats(const char *path, struct vkw_error *err);

/* Makes a database at `fresh` from what is whole in the one at `path`, whose files stay as they
 * are. `live` is that one if it is open, else NULL; it is closed here, whatever the result. */
enum vkw_code rocks_rebuild(rocksdb_t *live, const char *path, const char *fresh,
                            const rocksdb_options_t *options, struct vkw_error *err);
/* RocksDB can leave a copy of its options behind each time that it opens a database. */
void rocks_remove_temporary_files(const char *path);

#endif
