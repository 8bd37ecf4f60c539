#include "daemon/sync/head_policy.h"
#include "tests/unit/unit.h"

static enum head_step after_5_7(uint8_t authority, uint64_t epoch, uint64_t sequence)
{
    return head_policy((struct head_version){{{1}}, 5, 7},
                       (struct head_version){{{authority}}, epoch, sequence});
}

TEST(a_fleet_only_goes_forward)
{
    assert_int_equal(after_5_7(1, 5, 6), HEAD_OLDER);
    assert_int_equal(after_5_7(1, 4, 100), HEAD_OLDER);
    assert_int_equal(after_5_7(1, 5, 7), HEAD_SAME_EPOCH);
    assert_int_equal(after_5_7(1, 5, 8), HEAD_SAME_EPOCH);
}

TEST(a_restored_or_other_fleet_counts_anew)
{
    assert_int_equal(after_5_7(1, 6, 1), HEAD_NEW_EPOCH);
    assert_int_equal(after_5_7(2, 1, 1), HEAD_NEW_FLEET);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_fleet_only_goes_forward),
        cmocka_unit_test(a_restored_or_other_fleet_counts_anew),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
