/* The database's files, from one RocksDB to another. write_store.c made the stores. */
#include <glob.h>

#include "lib/db/rocks.h"
#include "lib/util/hash.h"
#include "tests/unit/unit.h"

#define TEXT(text) VKW_BYTES(text, strlen(text))
#define FORMAT_FROM_END 12

static struct vkw_path scratch, path;

static int set_up(void **state)
{
    (void)state;
    scratch = scratch_folder();
    path = vkw_path("%s/db", scratch.text);
    return vkw_folder_make(path.text, 0700, NULL);
}

static int tear_down(void **state)
{
    (void)state;
    return vkw_folder_remove(scratch.text, NULL);
}

static enum vkw_code copy_file(void *context, const char *folder, const char *name,
                               struct vkw_error *err)
{
    (void)context;
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_file_read(vkw_path("%s/%s", folder, name).text, VKW_MIB, &bytes, err));
    return vkw_file_write(vkw_path("%s/%s", path.text, name).text, VKW_VIEW(bytes), 0600, err);
}

static enum vkw_code append_file(void *all, const char *folder, const char *name,
                                 struct vkw_error *err)
{
    vkw_buffer_printf(all, "%s:", name);
    return vkw_file_read(vkw_path("%s/%s", folder, name).text, VKW_MIB, all, err);
}

static uint64_t checksum_of(const char *name)
{
    VKW_AUTO(vkw_buffer) all = {0};
    ASSERT_OK(vkw_folder_each(vkw_path("%s/%s", scratch.text, name).text, append_file, &all, &err));
    return vkw_checksum(all.data, all.size, 0);
}

/* Gives the low byte of the first table's format, and changes it unless `format` is 0. */
static uint8_t table_format(uint8_t format)
{
    glob_t found;
    REQUIRE(glob(vkw_path("%s/*.sst", path.text).text, 0, NULL, &found) == 0);
    VKW_AUTO(vkw_buffer) table = {0};
    ASSERT_OK(vkw_file_read(found.gl_pathv[0], VKW_MIB, &table, &err));
    uint8_t before = table.data[table.size - FORMAT_FROM_END];
    table.data[table.size - FORMAT_FROM_END] = format ? format : before;
    ASSERT_OK(vkw_file_write(found.gl_pathv[0], VKW_VIEW(table), 0600, &err));
    globfree(&found);
    return before;
}

static void assert_opens_whole(void)
{
    struct vkw_db *db;
    VKW_AUTO(vkw_buffer) values = {0};
    ASSERT_OK(vkw_db_open(path.text, &db, &err));
    ASSERT_OK(vkw_db_verify(db, &err));
    ASSERT_OK(vkw_db_get(db, TEXT("table"), &values, &err));
    ASSERT_OK(vkw_db_get(db, TEXT("log"), &values, &err));
    REQUIRE(vkw_bytes_equal(VKW_VIEW(values), TEXT("tablelog")));
    vkw_db_close(db);
}

static void write_three_keys(void)
{
    struct vkw_db *db;
    struct vkw_batch batch = {0};
    ASSERT_OK(vkw_db_open(path.text, &db, &err));
    vkw_batch_put(&batch, TEXT("a"), TEXT("1"));
    vkw_batch_put(&batch, TEXT("b"), TEXT("2"));
    vkw_batch_put(&batch, TEXT("c"), TEXT("3"));
    ASSERT_OK(vkw_db_write(db, &batch, VKW_SURVIVE_POWER_LOSS, &err));
    vkw_db_close(db);
}

TEST(a_prefix_is_found_only_where_a_key_begins_with_it)
{
    write_three_keys();
    struct vkw_db *db;
    ASSERT_OK(vkw_db_open(path.text, &db, &err));
    ASSERT_OK(vkw_db_find_prefix(db, TEXT(""), &err));
    ASSERT_OK(vkw_db_find_prefix(db, TEXT("b"), &err));
    assert_int_equal(vkw_db_find_prefix(db, TEXT("bb"), NULL), VKW_NOT_FOUND);
    assert_int_equal(vkw_db_find_prefix(db, TEXT("d"), NULL), VKW_NOT_FOUND);
    vkw_db_close(db);
}

TEST(tables_are_written_in_format_5)
{
    write_three_keys();
    assert_int_equal(table_format(0), 5);
}

/* Writing it could abort on a full disk. */
TEST(rocksdbs_own_log_stays_empty)
{
    write_three_keys();
    VKW_AUTO(vkw_buffer) log = {0};
    ASSERT_OK(vkw_file_read(vkw_path("%s/LOG", path.text).text, VKW_MIB, &log, &err));
    assert_int_equal(log.size, 0);
}

TEST(a_store_from_rocksdb_9_opens_whole)
{
    ASSERT_OK(vkw_folder_each(STORES "/rocksdb-9", copy_file, NULL, &err));
    assert_opens_whole();
}

TEST(a_newer_table_is_refused_and_left_alone)
{
    ASSERT_OK(vkw_folder_each(STORES "/table-format-6", copy_file, NULL, &err));
    assert_int_equal(table_format(0), 6);
    if (VKW_ROCKSDB_MAJOR >= 9) {
        assert_opens_whole();
        table_format(99);
    }
    uint64_t before = checksum_of("db");
    struct vkw_db *db;
    ASSERT_FAILS(vkw_db_open(path.text, &db, &err), VKW_UNSUPPORTED, "a newer RocksDB wrote");
    assert_int_equal(checksum_of("db"), before);
}

TEST(an_unknown_option_is_not_damage)
{
    char *message = NULL;
    rocksdb_options_t *own = rocks_options_create(), *changed = rocksdb_options_create();
    rocksdb_get_options_from_string(own, "from_the_future=1", changed, &message);
    ASSERT_FAILS(rocks_take_error(message, &err), VKW_UNSUPPORTED, "from_the_future");
    rocksdb_options_destroy(changed);
    rocksdb_options_destroy(own);
}

/* Gives the checksum of the damaged folder. */
static uint64_t damage_and_rebuild(void)
{
    write_three_keys();
    table_format(5 | 64);
    uint64_t damaged = checksum_of("db");
    struct vkw_db *db;
    ASSERT_FAILS(vkw_db_open(path.text, &db, &err), VKW_CORRUPT, "Corruption");
    ASSERT_OK(vkw_db_rebuild(db, &err));
    ASSERT_OK(vkw_db_verify(db, &err));
    vkw_db_close(db);
    return damaged;
}

TEST(a_rebuild_keeps_the_old_folder_as_it_was)
{
    uint64_t first = damage_and_rebuild();
    for (int i = 0; i < 2; i++) {
        uint64_t last = damage_and_rebuild();
        assert_int_equal(checksum_of("db.damaged.last"), last);
    }
    assert_int_equal(checksum_of("db.damaged"), first);
}

TEST(progress_has_its_released_bytes)
{
    static const char golden[] = "\1\0\0\0\0\0\0\0\3\0\0\0\0\0\0\0"
                                 "\x7d\x2e\xf4\xc1\x29\x20\x92\x4d";
    struct vkw_path file = vkw_path("%s/PROGRESS", path.text);
    write_three_keys();
    VKW_AUTO(vkw_buffer) written = {0};
    ASSERT_OK(vkw_file_read(file.text, 100, &written, &err));
    assert_int_equal(written.size, sizeof golden - 1);
    assert_memory_equal(written.data, golden, written.size);

    /* That store has only two changes. */
    struct vkw_db *db;
    ASSERT_OK(vkw_folder_remove(path.text, &err));
    ASSERT_OK(vkw_folder_make(path.text, 0700, &err));
    ASSERT_OK(vkw_folder_each(STORES "/rocksdb-9", copy_file, NULL, &err));
    ASSERT_OK(vkw_file_write(file.text, VKW_BYTES(golden, sizeof golden - 1), 0600, &err));
    ASSERT_FAILS(vkw_db_open(path.text, &db, &err), VKW_CORRUPT, "lacks the last 1 changes");
    vkw_db_close(db);
}

#define IN_SCRATCH(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        IN_SCRATCH(a_prefix_is_found_only_where_a_key_begins_with_it),
        IN_SCRATCH(tables_are_written_in_format_5),
        IN_SCRATCH(rocksdbs_own_log_stays_empty),
        IN_SCRATCH(a_store_from_rocksdb_9_opens_whole),
        IN_SCRATCH(a_newer_table_is_refused_and_left_alone),
        IN_SCRATCH(an_unknown_option_is_not_damage),
        IN_SCRATCH(a_rebuild_keeps_the_old_folder_as_it_was),
        IN_SCRATCH(progress_has_its_released_bytes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
