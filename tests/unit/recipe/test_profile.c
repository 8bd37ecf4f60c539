#include "lib/recipe/profile.h"
#include "tests/unit/unit.h"

static uint64_t name_of_device(const VkDeviceCreateInfo *info)
{
    VKW_AUTO(vkw_arena) arena = {0};
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_profile profile = {0};
    vkw_profile_set_device(&profile, info, &arena);
    ASSERT_OK(vkw_profile_encode(&profile, &bytes, &err));
    struct vkw_hash name = vkw_hash_of(VKW_VIEW(bytes));
    return vkw_load64(&name);
}

TEST(spelling_does_not_count_but_features_do)
{
    VkPhysicalDeviceFeatures core = {.robustBufferAccess = VK_TRUE};
    VkDeviceCreateInfo plain = {.enabledExtensionCount = 2,
                                .ppEnabledExtensionNames = (const char *[]){"VK_a", "VK_b"},
                                .pEnabledFeatures = &core};
    VkPhysicalDeviceRobustness2FeaturesEXT robust = {
        VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_ROBUSTNESS_2_FEATURES_EXT};
    VkPhysicalDeviceFeatures2 all = {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FEATURES_2, &robust, core};
    VkDeviceCreateInfo chained = {.pNext = &all,
                                  .enabledExtensionCount = 3,
                                  .ppEnabledExtensionNames =
                                      (const char *[]){"VK_b", "VK_a", "VK_b"}};
    assert_int_equal(name_of_device(&plain), name_of_device(&chained));
    robust.nullDescriptor = VK_TRUE;
    assert_int_not_equal(name_of_device(&plain), name_of_device(&chained));
}

TEST(a_released_profile_still_decodes)
{
    static const char released[] = "\x01\x02\x00\x04game\x04"
                                   "DXVK\x05g.exe\x07\x08\x80\xe0\x80\x02\x00\x04VK_a\x00"
                                   "\xf8\xe0\xee\xdc\x03\x01\x00";
    struct vkw_bytes bytes = VKW_BYTES(released, sizeof released - 1);
    VKW_AUTO(vkw_arena) arena = {0};
    VKW_AUTO(vkw_buffer) again = {0};
    struct vkw_profile profile;
    ASSERT_OK(vkw_profile_decode(bytes, &arena, &profile, &err));
    assert_string_equal(profile.engine, "DXVK");
    assert_string_equal(profile.executable, "g.exe");
    assert_int_equal(profile.api_version, VK_API_VERSION_1_3);
    assert_true(vkw_profile_enables(&profile, "robustBufferAccess"));
    assert_false(vkw_profile_enables(&profile, "geometryShader"));
    ASSERT_OK(vkw_profile_encode(&profile, &again, &err));
    assert_true(vkw_bytes_equal(VKW_VIEW(again), bytes));
    while (bytes.size--)
        assert_int_not_equal(vkw_profile_decode(bytes, &arena, &profile, NULL), VKW_OK);
}

TEST(a_targets_name_is_all_that_decides_who_loads_a_blob)
{
    struct vkw_target target = {.vendor_id = 0x1002,
                                .device_id = 0x163f,
                                .driver_id = 3,
                                .driver_version = 4,
                                .driver_info = "Mesa",
                                .cache_uuid = {9},
                                .architecture = "x86_64"};
    vkw_target_make_name(&target);
    assert_string_equal(vkw_hash_hex(&target.name).text,
                        "47b20c9f65f47348271bc53109d43c315c3539e8076f2957a118b20864f095b6");
    struct vkw_target renamed = target;
    renamed.device_name[0] = 'x';
    vkw_target_make_name(&renamed);
    assert_true(vkw_hash_equal(&renamed.name, &target.name));

    uint32_t header[8] = {32, 1, 0x1002, 0x163f, 9};
    assert_true(vkw_target_owns(&target, VKW_BYTES(header, 32)));
    assert_false(vkw_target_owns(&target, VKW_BYTES(header, 31)));
    header[3]++;
    assert_false(vkw_target_owns(&target, VKW_BYTES(header, 32)));
}

static bool is_capital(const void *context, const char *name)
{
    (void)context;
    return name[0] < 'a';
}

TEST(dependencies_are_evaluated_as_the_registry_means_them)
{
    static const char *const met[] = {"", "A", "a,B", "A+B", "(a,B)+C", "a+b,C", "((a+B),C)+(d,E)"};
    static const char *const unmet[] = {"a", "a,b", "A+b", "(A,B)+c", "A,B+c", "A+(b,(c+D))"};
    for (size_t i = 0; i < VKW_COUNT(met); i++)
        assert_true(vkw_needs_met(met[i], is_capital, NULL));
    for (size_t i = 0; i < VKW_COUNT(unmet); i++)
        assert_false(vkw_needs_met(unmet[i], is_capital, NULL));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(spelling_does_not_count_but_features_do),
        cmocka_unit_test(a_released_profile_still_decodes),
        cmocka_unit_test(a_targets_name_is_all_that_decides_who_loads_a_blob),
        cmocka_unit_test(dependencies_are_evaluated_as_the_registry_means_them),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
