#include "fleet/server/leases.h"
#include "tests/unit/unit.h"

TEST(work_is_held_until_its_holder_leaves_or_falls_silent)
{
    VKW_AUTO(leases) leases = {0};
    leases_init(&leases);
    for (uint64_t holder = 1; holder <= 3; holder++) {
        ASSERT_OK(leases_renew(&leases, holder, 100, &err));
        assert_true(leases_take(&leases, holder, 10 * holder));
    }
    leases_release(&leases, 1);
    ASSERT_OK(leases_renew(&leases, 2, 200, &err));
    leases_expire(&leases, 99);
    assert_true(!leases_is_taken(&leases, 10) && leases_is_taken(&leases, 30));
    leases_expire(&leases, 100);
    assert_true(leases_is_taken(&leases, 20) && !leases_is_taken(&leases, 30));
    assert_int_equal(leases.releases, 2);
}

TEST(past_the_limit_only_known_holders_renew)
{
    VKW_AUTO(leases) leases = {0};
    leases_init(&leases);
    for (uint64_t holder = 0; holder < LEASE_HOLDERS_MAX; holder++)
        ASSERT_OK(leases_renew(&leases, holder, 100, &err));
    ASSERT_FAILS(leases_renew(&leases, LEASE_HOLDERS_MAX, 100, &err), VKW_UNAVAILABLE, "at work");
    ASSERT_OK(leases_renew(&leases, 0, 200, &err));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(work_is_held_until_its_holder_leaves_or_falls_silent),
        cmocka_unit_test(past_the_limit_only_known_holders_renew),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
