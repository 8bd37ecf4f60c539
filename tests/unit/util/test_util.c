#include <sys/stat.h>

#include "lib/util/arena.h"
#include "lib/util/hash.h"
#include "lib/util/map.h"
#include "lib/util/text.h"
#include "tests/unit/unit.h"

TEST(sha256_is_the_standard_one)
{
    struct vkw_hash hash = vkw_hash_of(vkw_bytes_of("abc")), parsed;
    const char *expected = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    assert_string_equal(vkw_hash_hex(&hash).text, expected);
    assert_true(vkw_hash_parse(expected, &parsed) && vkw_hash_equal(&hash, &parsed));
    assert_false(vkw_hash_parse(expected + 1, &parsed));
    assert_false(vkw_hash_parse(expected + 2, &parsed));
    assert_false(vkw_hash_parse("xy", &parsed));
}

TEST(a_varint_has_one_spelling)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    for (unsigned bits = 0; bits < 64; bits++) {
        vkw_buffer_varint(&bytes, 1ULL << bits);
        vkw_buffer_varint(&bytes, UINT64_MAX >> bits);
    }
    struct vkw_reader reader = {VKW_VIEW(bytes)};
    for (unsigned bits = 0; bits < 64; bits++) {
        assert_int_equal(vkw_reader_varint(&reader), 1ULL << bits);
        assert_int_equal(vkw_reader_varint(&reader), UINT64_MAX >> bits);
    }
    assert_false(reader.overrun || reader.rest.size);

    const struct vkw_bytes wrong[] = {VKW_BYTES("\x81\x00", 2), VKW_BYTES("\x80", 1),
                                      VKW_BYTES("\xff\xff\xff\xff\xff\xff\xff\xff\xff\x02", 10)};
    for (size_t i = 0; i < VKW_COUNT(wrong); i++) {
        reader = (struct vkw_reader){wrong[i]};
        vkw_reader_varint(&reader);
        assert_true(reader.overrun);
    }
}

TEST(a_map_agrees_with_an_array)
{
    VKW_AUTO(vkw_map) map = VKW_MAP(uint32_t, uint64_t);
    uint64_t expected[500] = {0};
    uint64_t seed = 1;
    for (uint64_t step = 1; step < 50000; step++) {
        uint32_t key = (uint32_t)(random_next(&seed) % VKW_COUNT(expected));
        uint64_t *value = vkw_map_get(&map, &key);
        assert_int_equal(value ? *value : 0, expected[key]);
        if (random_next(&seed) % 2) {
            assert_int_equal(vkw_map_remove(&map, &key), expected[key] != 0);
            expected[key] = 0;
        } else {
            REQUIRE(value = vkw_map_put(&map, &key, NULL));
            *value = expected[key] = step;
        }
    }
    size_t visited = 0;
    VKW_MAP_EACH (uint64_t, value, &map) {
        assert_int_equal(*value, expected[vkw_load32(vkw_map_key(&map, value))]);
        visited++;
    }
    assert_int_equal(visited, map.count);
}

TEST(an_arena_keeps_to_its_limit)
{
    VKW_AUTO(vkw_arena) arena = {.limit = 100000};
    assert_non_null(vkw_arena_array(&arena, 1000, 90));
    assert_false(arena.failed);
    assert_null(vkw_arena_array(&arena, 1000, 20));
    assert_null(vkw_arena_array(&arena, SIZE_MAX / 2, 4));
    assert_true(arena.failed);
    vkw_arena_clear(&arena);
    assert_non_null(vkw_arena_array(&arena, 1000, 90));
    assert_false(arena.failed);
}

TEST(sizes_as_people_write_them)
{
    static const struct {
        const char *text;
        uint64_t bytes;
    } right[] = {{"0", 0},
                 {"4096", 4096},
                 {"10G", 10ULL << 30},
                 {"10 GiB", 10ULL << 30},
                 {"10gb", 10ULL << 30},
                 {"1.5 MiB", 3 << 19},
                 {"7 B", 7},
                 {"2t", 2ULL << 40}};
    static const char *const wrong[] = {"",     "G",       "-1",  "1.5",
                                        "1,5G", "10 GiBs", "1e3", "99999999999T"};
    uint64_t bytes;
    for (size_t i = 0; i < VKW_COUNT(right); i++) {
        assert_true(vkw_parse_size(right[i].text, &bytes));
        assert_int_equal(bytes, right[i].bytes);
    }
    for (size_t i = 0; i < VKW_COUNT(wrong); i++)
        assert_false(vkw_parse_size(wrong[i], &bytes));
}

TEST(text_cannot_control_a_terminal)
{
    assert_string_equal(vkw_text_printable("a\033[2J\n\xc2\x9b\xff é").text,
                        "a\\x1b[2J\\x0a\\xc2\\x9b\\xff é");
    ASSERT_OK(vkw_app_check("../Тетрис <3>", &err));
    ASSERT_FAILS(vkw_app_check("", &err), VKW_INVALID, "empty");
    ASSERT_FAILS(vkw_app_check("a\nb", &err), VKW_INVALID, "control");
    ASSERT_FAILS(vkw_app_check("\xed\xa0\x80", &err), VKW_INVALID, "UTF-8");
}

static enum vkw_code count_name(void *count, const char *folder, const char *name,
                                struct vkw_error *err)
{
    (void)folder, (void)name, (void)err;
    ++*(int *)count;
    return VKW_OK;
}

TEST(a_file_appears_whole_or_not_at_all)
{
    struct vkw_path folder = scratch_folder();
    struct vkw_path path = vkw_path("%s/secret", folder.text);
    ASSERT_OK(vkw_file_write(path.text, vkw_bytes_of("first"), 0600, &err));
    struct vkw_atomic_file atomic_file = {0};
    ASSERT_OK(vkw_atomic_file_open(&atomic_file, folder.text, 0600, &err));
    assert_true(vkw_write_all(atomic_file.fd, "second", 6));
    vkw_atomic_file_finish(&atomic_file);

    VKW_AUTO(vkw_buffer) text = {0};
    struct stat status;
    int names = 0;
    ASSERT_OK(vkw_file_read(path.text, 5, &text, &err));
    assert_true(vkw_bytes_equal(VKW_VIEW(text), vkw_bytes_of("first")));
    ASSERT_FAILS(vkw_file_read(path.text, 4, &text, &err), VKW_LIMIT, path.text);
    REQUIRE(stat(path.text, &status) == 0);
    assert_int_equal(status.st_mode & 0777, 0600);
    ASSERT_OK(vkw_folder_each(folder.text, count_name, &names, &err));
    assert_int_equal(names, 1);
    ASSERT_OK(vkw_folder_remove(folder.text, &err));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sha256_is_the_standard_one),
        cmocka_unit_test(a_varint_has_one_spelling),
        cmocka_unit_test(a_map_agrees_with_an_array),
        cmocka_unit_test(an_arena_keeps_to_its_limit),
        cmocka_unit_test(sizes_as_people_write_them),
        cmocka_unit_test(text_cannot_control_a_terminal),
        cmocka_unit_test(a_file_appears_whole_or_not_at_all),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
