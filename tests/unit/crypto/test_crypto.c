#include "tests/unit/unit.h"

#include <sys/stat.h>

#include "lib/crypto/certificate.h"
#include "lib/crypto/key.h"

/* The second test vector of RFC 8032, section 7.1. */
TEST(signatures_are_ed25519)
{
    struct vkw_key key;
    REQUIRE(vkw_hash_parse("4ccd089b28ff96da9db6c346ec114e0f5b8a319f35aba624da8cf6ed4fb8a6fb",
                           (struct vkw_hash *)&key.seed));
    ASSERT_OK(vkw_key_derive(&key, &err));
    assert_string_equal(vkw_hash_hex(&key.public).text,
                        "3d4017c3e843895a92b70aa74d1b7ebc9c982ccf2ec4968cc0cd55f12af4660c");
    uint8_t signature[VKW_SIGNATURE_SIZE];
    struct vkw_bytes message = vkw_bytes_of("r");
    ASSERT_OK(vkw_sign(&key, message, signature, &err));
    assert_string_equal(vkw_hex(VKW_BYTES(signature, 32)).text,
                        "92a009a9f0d4cab8720e820b5f642540a2b27b5416503f8fb3762223ebdb69da");

    assert_true(vkw_verify(&key.public, message, VKW_BYTES(signature, sizeof signature)));
    assert_false(
        vkw_verify(&key.public, vkw_bytes_of("s"), VKW_BYTES(signature, sizeof signature)));
    assert_false(vkw_verify(&key.public, message, VKW_BYTES(signature, sizeof signature - 1)));
    ASSERT_OK(vkw_key_generate(&key, &err));
    assert_false(vkw_verify(&key.public, message, VKW_BYTES(signature, sizeof signature)));
}

TEST(a_secret_is_private_and_is_read_back_whole_or_not_at_all)
{
    struct vkw_path folder = scratch_folder();
    struct vkw_path path = vkw_path("%s/key", folder.text);
    struct vkw_secret secret = {{0xab, 0xcd}}, read;
    ASSERT_OK(vkw_secret_write(path.text, &secret, &err));
    struct stat status;
    REQUIRE(stat(path.text, &status) == 0);
    assert_int_equal(status.st_mode & 0777, 0600);
    ASSERT_OK(vkw_secret_read(path.text, &read, &err));
    assert_memory_equal(&read, &secret, sizeof read);

    VKW_AUTO(vkw_buffer) text = {0};
    ASSERT_OK(vkw_file_read(path.text, 100, &text, &err));
    assert_memory_equal(text.data, "vkwarm-secret-1 abcd00", 22);
    ASSERT_OK(vkw_file_write(path.text, VKW_BYTES(text.data, text.size - 3), 0600, &err));
    ASSERT_FAILS(vkw_secret_read(path.text, &read, &err), VKW_CORRUPT, "does not hold a key");
    ASSERT_OK(vkw_folder_remove(folder.text, &err));
}

static struct vkw_certificate_facts inspect(const struct vkw_certificate *certificate,
                                            const char *host)
{
    struct vkw_certificate_facts facts;
    ASSERT_OK(vkw_certificate_inspect(certificate, host, &facts, &err));
    return facts;
}

TEST(a_certificate_names_its_host_and_no_other)
{
    VKW_AUTO(vkw_certificate) ca = {0};
    ASSERT_OK(vkw_certificate_make_ca(10, &ca, &err));
    assert_true(inspect(&ca, "host").self_signed);
    static const char *const hosts[] = {"fleet.example", "192.0.2.1", "::1"};
    for (size_t i = 0; i < VKW_COUNT(hosts); i++) {
        VKW_AUTO(vkw_certificate) server = {0};
        ASSERT_OK(vkw_certificate_issue(&ca, hosts[i], 2, &server, &err));
        for (size_t j = 0; j < VKW_COUNT(hosts); j++)
            assert_int_equal(inspect(&server, hosts[j]).names_host, i == j);
        assert_false(inspect(&server, hosts[i]).self_signed);
        assert_uint_in_range(inspect(&server, hosts[i]).seconds_left, 86400, 2 * 86400);
    }
    VKW_AUTO(vkw_certificate) two = {0};
    ASSERT_OK(vkw_certificate_issue(&ca, "a.example,DNS:b.example", 2, &two, &err));
    assert_false(inspect(&two, "b.example").names_host);

    struct vkw_certificate_facts facts;
    struct vkw_certificate mixed = {two.pem, ca.key};
    ASSERT_FAILS(vkw_certificate_inspect(&mixed, "host", &facts, &err), VKW_INVALID, "not belong");
}

TEST(extracting_certificates_leaves_a_key_behind)
{
    VKW_AUTO(vkw_certificate) ca = {0};
    VKW_AUTO(vkw_buffer) both = {0};
    VKW_AUTO(vkw_buffer) out = {0};
    ASSERT_OK(vkw_certificate_make_ca(10, &ca, &err));
    vkw_buffer_append(&both, ca.key.data, ca.key.size);
    ASSERT_FAILS(vkw_certificate_extract(VKW_VIEW(both), &out, &err), VKW_INVALID,
                 "no certificate");
    vkw_buffer_append(&both, ca.pem.data, ca.pem.size);
    ASSERT_OK(vkw_certificate_extract(VKW_VIEW(both), &out, &err));
    assert_true(vkw_bytes_equal(VKW_VIEW(out), VKW_VIEW(ca.pem)));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(signatures_are_ed25519),
        cmocka_unit_test(a_secret_is_private_and_is_read_back_whole_or_not_at_all),
        cmocka_unit_test(a_certificate_names_its_host_and_no_other),
        cmocka_unit_test(extracting_certificates_leaves_a_key_behind),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
