#include "daemon/sync/head_policy.h"
#include "tests/unit/unit.h"

static enum head_step after_5_7(uint8_t authority, uint64_t epoch, uint64_t sequence,
                                enum vkw_descent descent, bool rekeyed)
{
    return head_policy((struct head_version){{{1}}, 5, 7},
                       (struct head_version){{{authority}}, epoch, sequence},
                       (struct head_ancestry){descent, rekeyed});
}

TEST(a_fleet_only_goes_forward)
{
    assert_int_equal(after_5_7(1, 5, 6, VKW_DIVERGES, false), HEAD_OLDER);
    assert_int_equal(after_5_7(1, 4, 100, VKW_DESCENDS, false), HEAD_OLDER);
    assert_int_equal(after_5_7(1, 5, 7, VKW_DESCENDS, false), HEAD_FOLLOWS);
    assert_int_equal(after_5_7(1, 5, 8, VKW_DESCENDS, true), HEAD_FOLLOWS);
    assert_int_equal(after_5_7(1, 5, 8, VKW_DIVERGES, false), HEAD_DIVERGED);
}

TEST(a_restored_or_other_fleet_counts_anew)
{
    assert_int_equal(after_5_7(1, 6, 1, VKW_DIVERGES, false), HEAD_STARTS_OVER);
    assert_int_equal(after_5_7(1, 5, 900, VKW_TOO_EARLY, false), HEAD_STARTS_OVER);
    assert_int_equal(after_5_7(1, 4, 1, VKW_DIVERGES, true), HEAD_STARTS_OVER);
    assert_int_equal(after_5_7(1, 5, 8, VKW_DIVERGES, true), HEAD_STARTS_OVER);
    assert_int_equal(after_5_7(2, 1, 1, VKW_DESCENDS, false), HEAD_NEW_FLEET);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_fleet_only_goes_forward),
        cmocka_unit_test(a_restored_or_other_fleet_counts_anew),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
