/* Writes the stores beside this file, under RocksDB 9.11: write_store FOLDER [OPTIONS]
 *
 *     write_store rocksdb-9
 *     write_store table-format-6 'block_based_table_factory={format_version=6}'
 *
 * The key "table" ends up in a table, and "log" only in the log. */
#include <stdio.h>
#include <stdlib.h>

#include "lib/db/rocks.h"

static void check(const char *message)
{
    if (message) {
        fprintf(stderr, "write_store: %s\n", message);
        exit(1);
    }
}

int main(int argc, char **argv)
{
    check(argc < 2 ? "name a folder" : NULL);
    char *message = NULL;
    char changes[256];
    snprintf(changes, sizeof changes, "db_host_id=none;%s", argc > 2 ? argv[2] : "");
    rocksdb_options_t *own = rocks_options_create(), *options = rocksdb_options_create();
    rocksdb_get_options_from_string(own, changes, options, &message);
    check(message);
    rocksdb_t *rocks = rocksdb_open(options, argv[1], &message);
    check(message);
    rocksdb_writeoptions_t *write = rocksdb_writeoptions_create();
    rocksdb_put(rocks, write, "table", 5, "table", 5, &message);
    check(rocks_flush(rocks, NULL) ? "cannot flush" : message);
    rocksdb_put(rocks, write, "log", 3, "log", 3, &message);
    check(message);
    rocksdb_close(rocks);
    rocksdb_writeoptions_destroy(write);
    rocksdb_options_destroy(options);
    rocksdb_options_destroy(own);
    return 0;
}
