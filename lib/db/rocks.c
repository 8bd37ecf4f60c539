#include "lib/db/rocks.h"

#include <fcntl.h>
#include <unistd.h>

#include "lib/util/file.h"
#include "lib/util/hash.h"

#define BLOCK_CACHE_SIZE (16 * VKW_MIB)
#define WRITE_BUFFER_SIZE (16 * VKW_MIB)
#define LOG_NOTHING 5 /* HEADER_LEVEL, the highest that RocksDB 9 takes */
#define CHECKSUM_XXH3 4
#define PROGRESS_FILE "PROGRESS"
#define PROGRESS_VERSION 1

struct progress {
    uint64_t version;
    uint64_t sequence;
    uint64_t checksum;
};

enum vkw_code rocks_take_error(char *message, struct vkw_error *err)
{
    static const struct {
        const char *text;
        enum vkw_code code;
    } causes[] = {
        {"Result incomplete", VKW_UNAVAILABLE},
        /* RocksDB calls these corruption, but meets them in records whose checksums are right. */
        {"VersionEdit: unknown tag", VKW_UNSUPPORTED},
        {"custom field not supported", VKW_UNSUPPORTED},
        {"unknown WriteBatch tag", VKW_UNSUPPORTED},
        {"unknown record type", VKW_UNSUPPORTED},
        {"Corruption", VKW_CORRUPT},
        {"No space left", VKW_NO_SPACE},
        {"Read-only file system", VKW_NO_SPACE},
        {"read only mode", VKW_NO_SPACE},
        {"quota exceeded", VKW_NO_SPACE},
        {"File too large", VKW_NO_SPACE},
        {"Permission denied", VKW_DENIED},
        {"/LOCK", VKW_CONFLICT},
        /* What a damaged file name or a cut manifest gives. */
        {"No such file", VKW_CORRUPT},
        {"NotFound", VKW_CORRUPT},
        {"Column family not found", VKW_CORRUPT},
        {"Not implemented", VKW_UNSUPPORTED},
        {"Invalid argument: ", VKW_UNSUPPORTED},
    };
    if (!message)
        return VKW_OK;
    enum vkw_code code = VKW_IO;
    for (size_t i = 0; i < VKW_COUNT(causes) && code == VKW_IO; i++)
        if (strstr(message, causes[i].text))
            code = causes[i].code;
    const char *subject = code == VKW_NO_SPACE      ? "the disk is full or read-only"
                          : code == VKW_UNSUPPORTED ? "this RocksDB lacks a format or an option"
                                                    : "database";
    vkw_error_set(err, code, "%s: %s", subject, message);
    rocksdb_free(message);
    return code;
}

rocksdb_options_t *rocks_options_create(void)
{
    rocksdb_options_t *options = rocksdb_options_create();
    rocksdb_options_set_create_if_missing(options, 1);
    /* What will be written again soon is only packed lightly. */
    rocksdb_options_set_compression(options, rocksdb_lz4_compression);
    rocksdb_options_set_bottommost_compression(options, rocksdb_zstd_compression);
    /* Most reads ask for a key that is absent. */
    rocksdb_options_set_memtable_prefix_bloom_size_ratio(options, 0.02);
    rocksdb_options_set_memtable_whole_key_filtering(options, 1);
    rocksdb_options_set_write_buffer_size(options, WRITE_BUFFER_SIZE);
    /* Keys are hashes, so a compaction rewrites a whole level, and fewer of them cost less. */
    rocksdb_options_set_level0_file_num_compaction_trigger(options, 8);
    rocksdb_options_set_max_open_files(options, 256);
    rocksdb_options_set_level_compaction_dynamic_level_bytes(options, 1);
    /* A torn last record is a crash's. By default any damage would end the log without a word. */
    rocksdb_options_set_wal_recovery_mode(options,
                                          rocksdb_tolerate_corrupted_tail_records_recovery);
    /* RocksDB 7.8 with assertions, as Debian builds it, aborts if its own log meets a full disk. */
    rocksdb_options_set_info_log_level(options, LOG_NOTHING);
    rocksdb_options_set_keep_log_file_num(options, 1);
    rocksdb_options_set_stats_dump_period_sec(options, 0);
    rocksdb_options_set_stats_persist_period_sec(options, 0);

    rocksdb_block_based_table_options_t *table = rocksdb_block_based_options_create();
    rocksdb_cache_t *cache = rocksdb_cache_create_lru(BLOCK_CACHE_SIZE);
    rocksdb_block_based_options_set_format_version(table, ROCKS_TABLE_FORMAT);
    rocksdb_block_based_options_set_checksum(table, CHECKSUM_XXH3);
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
    return rocks_take_error(message, NULL) ? options : tuned;
}

enum vkw_code rocks_flush(rocksdb_t *rocks, struct vkw_error *err)
{
    char *message = NULL;
    rocksdb_flushoptions_t *options = rocksdb_flushoptions_create();
    rocksdb_flush(rocks, options, &message);
    rocksdb_flushoptions_destroy(options);
    return rocks_take_error(message, err);
}

static struct progress progress_of(uint64_t sequence)
{
    return (struct progress){PROGRESS_VERSION, sequence,
                             vkw_checksum(&sequence, sizeof sequence, 0)};
}

/* Not synced: it is written after what it tells of is durable, and an older one is still true. */
void rocks_note_progress(int folder_fd, uint64_t sequence)
{
    struct progress progress = progress_of(sequence);
    int fd = openat(folder_fd, PROGRESS_FILE, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return;
    vkw_write_all(fd, &progress, sizeof progress);
    close(fd);
}

static uint64_t noted_progress(const char *path)
{
    VKW_AUTO(vkw_buffer) file = {0};
    if (vkw_file_read(vkw_path("%s/" PROGRESS_FILE, path).text, sizeof(struct progress), &file,
                      NULL) ||
        file.size != sizeof(struct progress))
        return 0;
    struct progress expected =
        progress_of(vkw_load64(file.data + offsetof(struct progress, sequence)));
    return memcmp(file.data, &expected, sizeof expected) == 0 ? expected.sequence : 0;
}

static enum vkw_code stop_at_data(void *context, const char *folder, const char *name,
                                  struct vkw_error *err)
{
    (void)context, (void)folder, (void)err;
    const char *ending = strrchr(name, '.');
    return ending && (strcmp(ending, ".sst") == 0 || strcmp(ending, ".log") == 0) ? VKW_CANCELLED
                                                                                  : VKW_OK;
}

static enum vkw_code remove_if_temporary(void *context, const char *folder, const char *name,
                                         struct vkw_error *err)
{
    (void)context, (void)err;
    const char *ending = strrchr(name, '.');
    if (strncmp(name, "OPTIONS-", strlen("OPTIONS-")) == 0 && ending &&
        strcmp(ending, ".dbtmp") == 0)
        unlink(vkw_path("%s/%s", folder, name).text);
    return VKW_OK;
}

void rocks_remove_temporary_files(const char *path)
{
    vkw_folder_each(path, remove_if_temporary, NULL, NULL);
}

static enum vkw_code read_everything(rocksdb_t *rocks, struct vkw_error *err)
{
    rocksdb_readoptions_t *options = rocksdb_readoptions_create();
    rocksdb_readoptions_set_fill_cache(options, 0);
    rocksdb_iterator_t *cursor = rocksdb_create_iterator(rocks, options);
    for (rocksdb_iter_seek_to_first(cursor); rocksdb_iter_valid(cursor);)
        rocksdb_iter_next(cursor);
    char *message = NULL;
    rocksdb_iter_get_error(cursor, &message);
    rocksdb_iter_destroy(cursor);
    rocksdb_readoptions_destroy(options);
    return rocks_take_error(message, err);
}

enum vkw_code rocks_inspect(const char *path, const rocksdb_options_t *options, bool thorough,
                            struct vkw_error *err)
{
    uint64_t noted = noted_progress(path);
    if (!noted && vkw_folder_each(path, stop_at_data, NULL, NULL) != VKW_CANCELLED)
        return VKW_OK;
    char *message = NULL;
    rocksdb_t *rocks = rocksdb_open_for_read_only(options, path, 0, &message);
    enum vkw_code code = rocks_take_error(message, err);
    if (!rocks)
        return code;
    uint64_t sequence = rocksdb_get_latest_sequence_number(rocks);
    if (sequence < noted)
        code = vkw_fail(err, VKW_CORRUPT,
                        "database: a file is cut off, and lacks the last %ju changes",
                        (uintmax_t)(noted - sequence));
    else if (thorough)
        code = read_everything(rocks, err);
    rocksdb_close(rocks);
    return code;
}
