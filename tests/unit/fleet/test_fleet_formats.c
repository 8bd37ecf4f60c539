/* The pinned hashes were worked out from docs/fleet-protocol.md, without this code. */
#include "tests/unit/unit.h"

#include "lib/fleet/fetch.h"
#include "lib/fleet/invite.h"

#define BUNDLE_DIGEST "73b720ba18f2685478526df5de79531ec25272343fdf12f1aeb36d8121f73284"
#define HEAD_HASH "3453d98d9056b607e9f5bd0c7e3394d17151ceb06731c9d5bef73eb9d9c561af"
#define GRANT_HASH "768ead9258cba8aaa0617fe2156be3d1405559a8447c87253000fdfe43eae03d"

static const struct vkw_hash authority = {{2}}, app = {{3}}, target = {{4}}, manifest = {{8}},
                             signer = {{9}};

static struct vkw_key fixed_key(void)
{
    struct vkw_key key = {{{1}}};
    ASSERT_OK(vkw_key_derive(&key, &err));
    return key;
}

static void assert_hash(struct vkw_bytes bytes, const char *expected)
{
    struct vkw_hash hash = vkw_hash_of(bytes);
    assert_string_equal(vkw_hash_hex(&hash).text, expected);
}

static struct vkw_signing_context write_blobs(struct vkw_buffer *file)
{
    struct vkw_key key = fixed_key();
    struct vkw_signing_context signing = {authority, app, target, key.public};
    VKW_AUTO(vkw_buffer) body = {0};
    VKW_AUTO(vkw_bundle) bundle = {0};
    vkw_record_write(
        &body, &(struct vkw_record){VKW_RECORD_BLOB, {{5}}, {{6}}, 2400, vkw_bytes_of("code")});
    vkw_record_write(
        &body, &(struct vkw_record){VKW_RECORD_IDENTIFIER, {{7}}, .data = vkw_bytes_of("id")});
    ASSERT_OK(vkw_bundle_add(&bundle, &body, &signing, &key, &err));
    ASSERT_OK(vkw_bundle_write(&bundle, file, &err));
    return signing;
}

static enum vkw_code describe(void *text, const struct vkw_record *record, struct vkw_error *err)
{
    (void)err;
    vkw_buffer_printf(text, "%d %d %d %d %.*s;", record->type, record->name.bytes[0],
                      record->profile.bytes[0], (int)record->number, (int)record->data.size,
                      (const char *)record->data.data);
    return VKW_OK;
}

TEST(a_bundle_is_pinned_and_reads_back)
{
    VKW_AUTO(vkw_buffer) file = {0};
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_AUTO(vkw_bundle) bundle = {0};
    struct vkw_signing_context signing = write_blobs(&file);
    assert_memory_equal(file.data, "VKWB\1\x28\xb5\x2f\xfd", 9);
    ASSERT_OK(vkw_bundle_open(&bundle, VKW_VIEW(file), &signing, &err));
    assert_string_equal(vkw_hash_hex(&bundle.digest).text, BUNDLE_DIGEST);
    ASSERT_OK(vkw_bundle_each(&bundle, describe, &text, &err));
    assert_string_equal((const char *)text.data, "5 5 6 2400 code;6 7 0 0 id;");
}

TEST(a_signature_holds_for_one_fleet_app_target_and_signer)
{
    VKW_AUTO(vkw_buffer) file = {0};
    VKW_AUTO(vkw_bundle) bundle = {0};
    const struct vkw_signing_context signing = write_blobs(&file);
    for (size_t at = 0; at < sizeof signing; at += VKW_HASH_SIZE) {
        struct vkw_signing_context other = signing;
        ((uint8_t *)&other)[at] ^= 1;
        ASSERT_FAILS(vkw_bundle_open(&bundle, VKW_VIEW(file), &other, &err), VKW_CORRUPT,
                     "signature");
    }
}

/* Large bundles rest on the digest alone, so a flip must either fail or leave the contents be. */
TEST(no_flip_or_cut_changes_what_a_bundle_gives)
{
    VKW_AUTO(vkw_buffer) file = {0};
    VKW_AUTO(vkw_bundle) bundle = {0};
    struct vkw_signing_context signing = write_blobs(&file);
    for (size_t bit = 0; bit < 8 * file.size; bit++) {
        file.data[bit / 8] ^= (uint8_t)(1 << bit % 8);
        if (vkw_bundle_open(&bundle, VKW_VIEW(file), &signing, NULL) == VKW_OK)
            assert_string_equal(vkw_hash_hex(&bundle.digest).text, BUNDLE_DIGEST);
        file.data[bit / 8] ^= (uint8_t)(1 << bit % 8);
    }
    for (size_t size = 0; size < file.size; size++)
        ASSERT_FAILS(vkw_bundle_open(&bundle, VKW_BYTES(file.data, size), &signing, &err),
                     VKW_CORRUPT, "bundle");
}

TEST(a_large_bundle_cannot_be_swapped_for_another)
{
    VKW_AUTO(vkw_buffer) noise = {0};
    VKW_AUTO(vkw_buffer) body = {0};
    VKW_AUTO(vkw_buffer) file = {0};
    VKW_AUTO(vkw_bundle) bundle = {0};
    for (uint64_t seed = 1; noise.size < 5 * VKW_MIB;)
        vkw_buffer_append(&noise, &(uint64_t){random_next(&seed)}, sizeof seed);
    vkw_record_write(&body, &(struct vkw_record){VKW_RECORD_OBJECT, .data = VKW_VIEW(noise)});
    ASSERT_OK(vkw_bundle_add(&bundle, &body, NULL, NULL, &err));
    ASSERT_OK(vkw_bundle_write(&bundle, &file, &err));
    struct vkw_hash name = vkw_hash_of(VKW_VIEW(file)), digest = bundle.digest;
    Vkw__BundleList__Entry entry = VKW__BUNDLE_LIST__ENTRY__INIT;
    entry.name = vkw_binary_hash(&name);
    entry.digest = vkw_binary_hash(&digest);
    entry.size = file.size;
    ASSERT_OK(vkw_entry_open(&entry, VKW_VIEW(file), NULL, &bundle, &err));
    file.data[file.size / 2] ^= 1;
    ASSERT_FAILS(vkw_entry_open(&entry, VKW_VIEW(file), NULL, &bundle, &err), VKW_CORRUPT,
                 "altered");
}

static enum vkw_code open_repeated(struct vkw_bytes piece, size_t count, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) body = {0};
    VKW_AUTO(vkw_buffer) file = {0};
    VKW_AUTO(vkw_bundle) bundle = {0};
    for (size_t i = 0; i < count; i++)
        vkw_buffer_append(&body, piece.data, piece.size);
    VKW_TRY(vkw_bundle_add(&bundle, &body, NULL, NULL, err));
    VKW_TRY(vkw_bundle_write(&bundle, &file, err));
    return vkw_bundle_open(&bundle, VKW_VIEW(file), NULL, err);
}

TEST(bundles_have_limits_and_room_for_new_records)
{
    ASSERT_OK(open_repeated(VKW_BYTES("\x63\1x", 3), VKW_RECORDS_MAX, &err));
    ASSERT_FAILS(open_repeated(VKW_BYTES("\x63\1x", 3), VKW_RECORDS_MAX + 1, &err), VKW_LIMIT,
                 "records");
    ASSERT_FAILS(open_repeated(VKW_BYTES("\2\1x", 3), 1, &err), VKW_CORRUPT, "malformed");

    /* A frame that claims 4 GiB, with one empty block. */
    static const char bomb[] = "VKWB\1\x28\xb5\x2f\xfd\x80\0\xff\xff\xff\xff\1\0\0";
    VKW_AUTO(vkw_bundle) bundle = {0};
    ASSERT_FAILS(vkw_bundle_open(&bundle, VKW_BYTES(bomb, sizeof bomb - 1), NULL, &err), VKW_LIMIT,
                 "bytes");
    ASSERT_FAILS(vkw_bundle_open(&bundle, VKW_BYTES("VKWB\2", 5), NULL, &err), VKW_UNSUPPORTED,
                 "newer");
}

static void write_head(size_t copies, struct vkw_buffer *out)
{
    Vkw__Head__App item = VKW__HEAD__APP__INIT;
    item.app = vkw_binary_hash(&app);
    item.manifest = vkw_binary_hash(&manifest);
    ProtobufCBinaryData revoked = vkw_binary_hash(&signer);
    Vkw__Head head = VKW__HEAD__INIT;
    head.authority = vkw_binary_hash(&authority);
    head.epoch = 1;
    head.sequence = 7;
    head.position = 1000;
    head.n_revoked = 1;
    head.revoked = &revoked;
    head.n_apps = copies;
    head.apps = (Vkw__Head__App *[]){&item, &item};
    struct vkw_key key = fixed_key();
    vkw_buffer_clear(out);
    ASSERT_OK(vkw_metadata_write(&head, &key, out, &err));
}

TEST(a_head_is_pinned_and_every_byte_is_signed)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_fleet_keys keys = {authority, fixed_key().public};
    Vkw__Head *head;
    write_head(1, &bytes);
    assert_hash(VKW_VIEW(bytes), HEAD_HASH);
    ASSERT_OK(vkw_head_parse(VKW_VIEW(bytes), &keys, &arena, &head, &err));
    assert_memory_equal(vkw_head_find(head, &app), &manifest, sizeof manifest);
    assert_null(vkw_head_find(head, &target));
    assert_true(vkw_head_revokes(head, &signer) && !vkw_head_revokes(head, &app));
    for (size_t at = 0; at < bytes.size; at++) {
        assert_true(vkw_head_parse(VKW_BYTES(bytes.data, at), &keys, &arena, &head, NULL));
        bytes.data[at] ^= 4;
        assert_true(vkw_head_parse(VKW_VIEW(bytes), &keys, &arena, &head, NULL));
        bytes.data[at] ^= 4;
    }
    write_head(2, &bytes);
    ASSERT_FAILS(vkw_head_parse(VKW_VIEW(bytes), &keys, &arena, &head, &err), VKW_INVALID,
                 "malformed");
}

TEST(a_grant_is_pinned_and_holds_for_its_app)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_key key = fixed_key();
    Vkw__Grant grant = VKW__GRANT__INIT;
    grant.signer = vkw_binary_hash(&signer);
    grant.app = vkw_binary_hash(&app);
    ASSERT_OK(vkw_metadata_write(&grant, &key, &bytes, &err));
    assert_hash(VKW_VIEW(bytes), GRANT_HASH);
    struct vkw_hash found;
    ASSERT_OK(vkw_grant_parse(VKW_VIEW(bytes), &key.public, &app, &found, &err));
    assert_memory_equal(&found, &signer, sizeof found);
    ASSERT_FAILS(vkw_grant_parse(VKW_VIEW(bytes), &key.public, &target, &found, &err), VKW_DENIED,
                 "another app");
    ASSERT_FAILS(vkw_grant_parse(VKW_VIEW(bytes), &authority, &app, &found, &err), VKW_CORRUPT,
                 "signature");
}

TEST(manifests_and_lists_are_checked_before_use)
{
    VKW_AUTO(vkw_arena) arena = {0};
    VKW_AUTO(vkw_buffer) empties = {0};
    struct vkw_hash game = vkw_app_hash("game");
    Vkw__Manifest *parsed;
    Vkw__BundleList *list;
    struct vkw_bytes good = vkw_bytes_of("VKWA\1\n\4game\x30\5");
    ASSERT_OK(vkw_manifest_parse(good, &game, &arena, &parsed, &err));
    assert_int_equal(vkw_manifest_missing(parsed, &target), 5);
    ASSERT_FAILS(vkw_manifest_parse(good, &app, &arena, &parsed, &err), VKW_INVALID, "malformed");
    ASSERT_FAILS(
        vkw_manifest_parse(vkw_bytes_of("VKWA\1\n\4game\x1a\1x"), &game, &arena, &parsed, &err),
        VKW_INVALID, "malformed");
    ASSERT_FAILS(vkw_list_parse(good, VKW_LIST_RECIPES, &arena, &list, &err), VKW_CORRUPT, "else");

    vkw_buffer_append(&empties, "VKWL\1", 5);
    while (empties.size < VKW_MIB)
        vkw_buffer_append(&empties, "\n", 2);
    ASSERT_FAILS(vkw_list_parse(VKW_VIEW(empties), VKW_LIST_RECIPES, &arena, &list, &err),
                 VKW_INVALID, "malformed");
    assert_true(arena.used < 20 * VKW_MIB);
}

#define KEY "\"0100000000000000000000000000000000000000000000000000000000000000\""

static enum vkw_code parse_invite(const char *change, struct vkw_invite *invite,
                                  struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) text = {0};
    vkw_buffer_printf(
        &text,
        "\xef\xbb\xbf{\"vkwarm_invite\": 1, \"url\": \"https://fleet.example:8443\",\r\n"
        "\"name\": \"deck\", \"role\": \"builder\", \"apps\": [\"game\"],"
        "\"token\": \"vkw1_00\", \"signing_key\": " KEY ", \"authority\": " KEY ","
        "\"head_key\": " KEY ", \"epoch\": 1, \"sequence\": 7, \"revoked\": [" KEY "],"
        "\"ca\": \"\"%s}\r\n",
        change);
    vkw_invite_finish(invite);
    return vkw_invite_parse(VKW_VIEW(text), invite, err);
}

TEST(an_invite_is_pinned_and_its_faults_are_named)
{
    VKW_AUTO(vkw_invite) invite = {0};
    ASSERT_OK(parse_invite(", \"later\": 1", &invite, &err));
    struct vkw_key key = fixed_key();
    assert_memory_equal(&invite.signing_key, &key, sizeof key);
    assert_true(vkw_invite_covers(&invite, "game") && !vkw_invite_covers(&invite, "other"));
    assert_true(invite.sequence == 7 && invite.revoked_count == 1);

    static const char *const faults[][2] = {
        {", \"token\": \"a\\r\\nHost: b\"", "\"token\""},
        {", \"url\": \"http://fleet.example\"", "\"url\""},
        {", \"name\": \"a\\u0000b\"", "\"name\""},
        {", \"role\": \"admin\"", "\"role\""},
        {", \"apps\": [7]", "\"apps\""},
        {", \"signing_key\": null", "\"signing_key\""},
        {", \"deep\": [[[[[1]]]]]", "not a whole invite"},
        {", \"cut", "not a whole invite"},
    };
    for (size_t i = 0; i < VKW_COUNT(faults); i++)
        ASSERT_FAILS(parse_invite(faults[i][0], &invite, &err), VKW_INVALID, faults[i][1]);
    ASSERT_FAILS(parse_invite(", \"vkwarm_invite\": 2", &invite, &err), VKW_UNSUPPORTED, "newer");
}

TEST(urls_are_put_in_one_form)
{
    struct vkw_url url;
    ASSERT_OK(vkw_url_parse_server("HTTPS://[::1]:8443/", &url, &err));
    assert_string_equal(url.text, "https://[::1]:8443");
    assert_string_equal(url.host, "::1");
    ASSERT_OK(vkw_url_parse_server("https://fleet.example", &url, &err));
    assert_string_equal(url.port, "443");
    static const char *const same[] = {"/media/my stick/", "file:///media/my stick",
                                       "file:/media/my%20stick", "file:///media/my%20stick/"};
    for (size_t i = 0; i < VKW_COUNT(same); i++) {
        ASSERT_OK(vkw_url_parse_mirror(same[i], &url, &err));
        assert_string_equal(url.text, "file:///media/my%20stick");
    }
    static const char *const bad[] = {"ftp://host/", "https://me:secret@host/", "http://host/?a=b",
                                      "folder",      "http://host/\r\nX: y",    ""};
    for (size_t i = 0; i < VKW_COUNT(bad); i++)
        ASSERT_FAILS(vkw_url_parse_mirror(bad[i], &url, &err), VKW_INVALID, "mirror's URL");
}

static void *assert_pinned(const void *message, struct vkw_bytes golden, struct vkw_arena *arena)
{
    VKW_AUTO(vkw_buffer) file = {0};
    ASSERT_OK(vkw_metadata_write(message, NULL, &file, &err));
    assert_int_equal(file.size, golden.size);
    assert_memory_equal(file.data, golden.data, golden.size);
    void *parsed;
    ASSERT_OK(vkw_metadata_parse(((const ProtobufCMessage *)message)->descriptor, golden, NULL,
                                 arena, &parsed, &err));
    return parsed;
}

TEST(the_list_of_unused_objects_is_pinned)
{
    static const char golden[] = "VKWU\1\x08\xac\x02\x12\x10\1\0\0\0\0\0\0\0\1\2\3\4\5\6\7\xff";
    uint64_t marks[] = {1, 0xff07060504030201};
    Vkw__Unused unused = VKW__UNUSED__INIT;
    unused.time = 300;
    unused.marks = marks;
    unused.n_marks = VKW_COUNT(marks);
    VKW_AUTO(vkw_arena) arena = {0};
    const Vkw__Unused *read = assert_pinned(&unused, VKW_BYTES(golden, sizeof golden - 1), &arena);
    REQUIRE(read->time == 300 && read->n_marks == 2 && read->marks[1] == marks[1]);
}

TEST(the_history_is_pinned)
{
    static const char golden[] = "VKWT\1\x0a\x09\x08\xac\x02\x10\5\x18\6\x20\7";
    Vkw__History__Sample sample = VKW__HISTORY__SAMPLE__INIT, *samples[] = {&sample};
    sample.time = 300;
    sample.hits = 5;
    sample.misses = 6;
    sample.saved_us = 7;
    Vkw__History history = VKW__HISTORY__INIT;
    history.samples = samples;
    history.n_samples = 1;
    VKW_AUTO(vkw_arena) arena = {0};
    const Vkw__History *read =
        assert_pinned(&history, VKW_BYTES(golden, sizeof golden - 1), &arena);
    REQUIRE(read->n_samples == 1 && read->samples[0]->time == 300 &&
            read->samples[0]->saved_us == 7);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_bundle_is_pinned_and_reads_back),
        cmocka_unit_test(a_signature_holds_for_one_fleet_app_target_and_signer),
        cmocka_unit_test(no_flip_or_cut_changes_what_a_bundle_gives),
        cmocka_unit_test(a_large_bundle_cannot_be_swapped_for_another),
        cmocka_unit_test(bundles_have_limits_and_room_for_new_records),
        cmocka_unit_test(a_head_is_pinned_and_every_byte_is_signed),
        cmocka_unit_test(a_grant_is_pinned_and_holds_for_its_app),
        cmocka_unit_test(manifests_and_lists_are_checked_before_use),
        cmocka_unit_test(an_invite_is_pinned_and_its_faults_are_named),
        cmocka_unit_test(the_list_of_unused_objects_is_pinned),
        cmocka_unit_test(the_history_is_pinned),
        cmocka_unit_test(urls_are_put_in_one_form),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
