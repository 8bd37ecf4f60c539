#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lib/pack/pack.h"
#include "tests/unit/unit.h"

static const struct vkw_hash target = {{1}};
static struct vkw_path folder;

static struct vkw_hash name_of(uint32_t number)
{
    return vkw_hash_of(VKW_BYTES(&number, sizeof number));
}

/* Every other one does not compress. `edition` tells a newer blob from an older one. */
static struct vkw_bytes blob_of(uint32_t number, uint8_t edition)
{
    static uint8_t bytes[300];
    uint64_t seed = number;
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = number % 2 ? (uint8_t)random_next(&seed) : (uint8_t)number;
    bytes[0] = edition;
    return VKW_BYTES(bytes, 100 + number % 200);
}

static struct vkw_identifier identifier_of(uint32_t number)
{
    struct vkw_identifier identifier;
    struct vkw_hash bytes = name_of(~number);
    REQUIRE(vkw_identifier_from(&identifier, VKW_BYTES(&bytes, 20 + number % 13)));
    return identifier;
}

static struct vkw_pack_writer *begin(void)
{
    struct vkw_pack_writer *writer;
    ASSERT_OK(vkw_pack_writer_create(folder.text, &target, NULL, &writer, &err));
    return writer;
}

/* Open for writing too, so that a test can damage it. */
static struct vkw_pack commit(struct vkw_pack_writer *writer)
{
    struct vkw_path path = vkw_path("%s/pack", folder.text);
    struct vkw_pack pack;
    ASSERT_OK(vkw_pack_writer_commit(writer, path.text, &err));
    vkw_pack_writer_destroy(writer);
    REQUIRE(chmod(path.text, 0600) == 0);
    ASSERT_OK(vkw_pack_open(open(path.text, O_RDWR), &target, &pack, &err));
    return pack;
}

static struct vkw_pack make_pack(uint32_t first, uint32_t end, uint8_t edition)
{
    struct vkw_pack_writer *writer = begin();
    for (uint32_t number = first; number < end; number++) {
        struct vkw_hash name = name_of(number);
        struct vkw_identifier identifier = identifier_of(number);
        ASSERT_OK(vkw_pack_add_blob(writer, &name, (struct vkw_variant){7}, number,
                                    blob_of(number, edition), &err));
        ASSERT_OK(vkw_pack_add_identifier(writer, &name, &identifier, &err));
    }
    return commit(writer);
}

/* How many of its three entries are found. Whatever is found must be right. */
static int count_entries(const struct vkw_pack *pack, uint32_t number, uint8_t edition)
{
    struct vkw_hash name = name_of(number), module;
    struct vkw_identifier expected = identifier_of(number), identifier;
    bool named = vkw_packs_find_identifier(pack, 1, &name, &identifier);
    bool identified = vkw_packs_find_module(pack, 1, &expected, &module);
    assert_true(!named || memcmp(&identifier, &expected, sizeof expected) == 0);
    assert_true(!identified || vkw_hash_equal(&module, &name));

    VKW_AUTO(vkw_blob_reader) reader = {0};
    struct vkw_blob_choices choices;
    struct vkw_bytes blob;
    vkw_packs_find_blobs(pack, 1, &name, (struct vkw_variant){7}, &choices);
    bool read = choices.count && vkw_blob_read(&reader, choices.entries, &blob, NULL) == VKW_OK;
    assert_true(!read || (vkw_bytes_equal(blob, blob_of(number, edition)) &&
                          choices.entries[0].cost_us == number));
    return named + identified + read;
}

TEST(all_that_is_written_is_found_and_nothing_else)
{
    static const uint32_t sizes[] = {0, 1, 5000};
    for (size_t i = 0; i < VKW_COUNT(sizes); i++) {
        struct vkw_pack pack = make_pack(0, sizes[i], 0);
        for (uint32_t number = 0; number < sizes[i] + 100; number++)
            assert_int_equal(count_entries(&pack, number, 0), number < sizes[i] ? 3 : 0);
        assert_int_equal(vkw_pack_scrub(&pack).blobs, sizes[i]);
        close(pack.fd);
    }
}

/* A change here needs a new version, and a reader for this one. The blob does not compress, so the
 * version of zstd plays no part. */
TEST(released_bytes_stay_as_they_are)
{
    struct vkw_pack pack = make_pack(1, 2, 0);
    uint8_t bytes[1024];
    REQUIRE(pack.size <= sizeof bytes && vkw_read_at(pack.fd, bytes, (size_t)pack.size, 0));
    struct vkw_hash hash = vkw_hash_of(VKW_BYTES(bytes, (size_t)pack.size));
    assert_memory_equal(bytes, "\1VKWPACK", 8);
    assert_string_equal(vkw_hash_hex(&hash).text,
                        "6108c98d235e9f00ac516e1bfc9d12cdb212de1d5cfa41aeb9eebc8dfe36f14e");
    close(pack.fd);
}

TEST(an_identifier_is_equal_only_in_size_and_bytes)
{
    struct vkw_pack pack = make_pack(0, 1, 0);
    struct vkw_identifier longer = identifier_of(0);
    struct vkw_hash module;
    longer.size++;
    assert_false(vkw_packs_find_module(&pack, 1, &longer, &module));
    close(pack.fd);
}

TEST(the_profiles_own_blob_comes_first_then_the_nearest)
{
    static const struct vkw_variant variants[] = {
        {1, 0x0f}, {2, 0x01}, {3, 0xff}, {4, 0x03}, {5, 0x3f}};
    struct vkw_hash name = name_of(0);
    struct vkw_pack_writer *writer = begin();
    for (size_t i = 0; i < VKW_COUNT(variants); i++)
        ASSERT_OK(vkw_pack_add_blob(writer, &name, variants[i], 0, blob_of(0, 0), &err));
    struct vkw_pack pack = commit(writer);
    struct vkw_blob_choices choices;
    vkw_packs_find_blobs(&pack, 1, &name, (struct vkw_variant){3, 0}, &choices);
    assert_true(choices.entries[0].exact && choices.entries[0].variant.id == 3);
    vkw_packs_find_blobs(&pack, 1, &name, (struct vkw_variant){9, 0}, &choices);
    assert_int_equal(choices.count, 4);
    assert_false(choices.entries[0].exact);
    assert_true(choices.entries[0].variant.id == 2 && choices.entries[1].variant.id == 4);
    close(pack.fd);
}

TEST(a_merge_keeps_the_newer_of_two_entries)
{
    struct vkw_pack packs[] = {make_pack(400, 900, 2), make_pack(0, 0, 0), make_pack(0, 500, 1)};
    struct vkw_pack_writer *writer = begin();
    ASSERT_OK(vkw_pack_add_packs(writer, packs, VKW_COUNT(packs), &err));
    struct vkw_pack merged = commit(writer);
    for (uint32_t number = 0; number < 900; number++)
        assert_int_equal(count_entries(&merged, number, number < 400 ? 1 : 2), 3);
    assert_int_equal(merged.entry_count, 3 * 900);
    for (size_t i = 0; i < VKW_COUNT(packs); i++)
        close(packs[i].fd);
    close(merged.fd);
}

/* Priming goes in order of name. Slots that crowd at the table's end would run far past it. */
TEST(names_that_start_alike_spread_over_the_index)
{
    struct vkw_pack_writer *writer = begin();
    for (uint32_t number = 0; number < 3000; number++) {
        struct vkw_hash name = name_of(number);
        name.bytes[0] = 0xff;
        ASSERT_OK(
            vkw_pack_add_blob(writer, &name, (struct vkw_variant){7}, 0, blob_of(0, 0), &err));
    }
    struct vkw_pack pack = commit(writer);
    assert_uint_in_range(pack.slot_count, pack.home_count, pack.home_count + 32);
    close(pack.fd);
}

TEST(a_copy_of_the_index_answers_without_the_file)
{
    struct vkw_pack pack = make_pack(0, 500, 0);
    vkw_pack_load_index(&pack);
    for (uint32_t number = 0; number < 600; number++)
        assert_int_equal(count_entries(&pack, number, 0), number < 500 ? 3 : 0);
    REQUIRE(ftruncate(pack.fd, 0) == 0);
    assert_int_equal(count_entries(&pack, 1, 0), 2);
    free(pack.index);
    close(pack.fd);
}

TEST(the_search_for_the_best_blob_ends_only_at_the_profiles_own)
{
    struct vkw_pack packs[] = {make_pack(0, 1, 2), make_pack(0, 1, 1)};
    struct vkw_hash name = name_of(0);
    struct vkw_blob_choices choices;
    assert_true(vkw_packs_find_best_blob(packs, 2, &name, (struct vkw_variant){7}, &choices));
    assert_true(choices.count == 1 && choices.entries[0].pack == &packs[0]);
    assert_false(vkw_packs_find_best_blob(packs, 2, &name, (struct vkw_variant){8}, &choices));
    assert_int_equal(choices.count, 2);
    close(packs[0].fd);
    close(packs[1].fd);
}

static void flip(int fd, uint64_t bit)
{
    uint8_t byte;
    REQUIRE(pread(fd, &byte, 1, (off_t)(bit / 8)) == 1);
    byte ^= (uint8_t)(1 << bit % 8);
    REQUIRE(pwrite(fd, &byte, 1, (off_t)(bit / 8)) == 1);
}

TEST(a_flipped_bit_is_never_served_and_a_scrub_finds_it)
{
    struct vkw_pack pack = make_pack(0, 3, 0), reopened;
    for (uint64_t bit = 0; bit < 8 * pack.size; bit += 7) {
        flip(pack.fd, bit);
        int found = 0;
        for (uint32_t number = 0; number < 3; number++)
            found += count_entries(&pack, number, 0);
        assert_true(found >= 8);
        assert_true(found == 9 || vkw_pack_scrub(&pack).damaged == 1);
        assert_int_equal(vkw_pack_open(pack.fd, &target, &reopened, NULL),
                         bit < 8 * 128 ? VKW_CORRUPT : VKW_OK);
        flip(pack.fd, bit);
    }
    close(pack.fd);
}

TEST(a_pack_that_is_cut_while_open_only_misses)
{
    struct vkw_pack pack = make_pack(0, 50, 0), reopened;
    ASSERT_FAILS(vkw_pack_open(pack.fd, &(struct vkw_hash){{[31] = 2}}, &reopened, &err),
                 VKW_CORRUPT, "another target");
    for (off_t size = (off_t)pack.size - 1; size >= 0; size -= 997) {
        REQUIRE(ftruncate(pack.fd, size) == 0);
        for (uint32_t number = 0; number < 50; number++)
            count_entries(&pack, number, 0);
        assert_int_equal(vkw_pack_open(pack.fd, &target, &reopened, NULL), VKW_CORRUPT);
    }
    close(pack.fd);
}

/* Names `first` and the next 99 for one blob of random bytes: half by adding it again. */
static struct vkw_pack make_shared_pack(uint32_t first, struct vkw_bytes blob)
{
    struct vkw_pack_writer *writer = begin();
    for (uint32_t number = first; number < first + 100; number++) {
        struct vkw_hash name = name_of(number);
        struct vkw_variant variant = {7};
        ASSERT_OK(number % 2 ? vkw_pack_share_blob(writer, &name, variant, number, &err)
                             : vkw_pack_add_blob(writer, &name, variant, number, blob, &err));
    }
    return commit(writer);
}

TEST(equal_blobs_are_stored_once_also_by_a_merge)
{
    static uint8_t bytes[100000];
    uint64_t seed = 1;
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = (uint8_t)random_next(&seed);
    struct vkw_bytes shared = VKW_BYTES(bytes, sizeof bytes), blob;
    struct vkw_pack packs[] = {make_shared_pack(0, shared), make_shared_pack(100, shared)};
    struct vkw_pack_writer *writer = begin();
    ASSERT_OK(vkw_pack_add_packs(writer, packs, 2, &err));
    struct vkw_pack merged = commit(writer);
    assert_true(packs[0].size < 2 * sizeof bytes && merged.size < 2 * sizeof bytes);
    VKW_AUTO(vkw_blob_reader) reader = {0};
    for (uint32_t number = 0; number < 200; number++) {
        struct vkw_hash name = name_of(number);
        struct vkw_blob_choices choices;
        vkw_packs_find_blobs(&merged, 1, &name, (struct vkw_variant){7}, &choices);
        REQUIRE(choices.count == 1 && choices.entries[0].cost_us == number);
        ASSERT_OK(vkw_blob_read(&reader, choices.entries, &blob, &err));
        assert_true(vkw_bytes_equal(blob, shared));
    }
    REQUIRE(pwrite(merged.fd, "damage", 6, 1000) == 6);
    assert_int_equal(vkw_pack_scrub(&merged).damaged, 200);
    close(packs[0].fd);
    close(packs[1].fd);
    close(merged.fd);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(all_that_is_written_is_found_and_nothing_else),
        cmocka_unit_test(released_bytes_stay_as_they_are),
        cmocka_unit_test(an_identifier_is_equal_only_in_size_and_bytes),
        cmocka_unit_test(the_profiles_own_blob_comes_first_then_the_nearest),
        cmocka_unit_test(a_merge_keeps_the_newer_of_two_entries),
        cmocka_unit_test(equal_blobs_are_stored_once_also_by_a_merge),
        cmocka_unit_test(names_that_start_alike_spread_over_the_index),
        cmocka_unit_test(a_copy_of_the_index_answers_without_the_file),
        cmocka_unit_test(the_search_for_the_best_blob_ends_only_at_the_profiles_own),
        cmocka_unit_test(a_flipped_bit_is_never_served_and_a_scrub_finds_it),
        cmocka_unit_test(a_pack_that_is_cut_while_open_only_misses),
    };
    folder = scratch_folder();
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    vkw_folder_remove(folder.text, NULL);
    return failed;
}
