#include "daemon/maintenance/reprime_policy.h"
#include "tests/unit/unit.h"

#define DAY (24ULL * 3600)

TEST(a_new_driver_primes_what_was_played_in_30_days)
{
    struct reprime_facts app = {
        .enabled = true, .played = true, .warm_elsewhere = true, .idle_seconds = 29 * DAY};
    assert_true(reprime_policy(&app, REPRIME_NEW_TARGET));
    assert_false(reprime_policy(&app, REPRIME_SYNCED));
    app.idle_seconds = 31 * DAY;
    assert_false(reprime_policy(&app, REPRIME_NEW_TARGET));
    app.idle_seconds = 0;
    app.warm_elsewhere = false;
    assert_false(reprime_policy(&app, REPRIME_NEW_TARGET));
}

TEST(an_import_that_was_primed_is_kept_warm_until_it_is_played)
{
    struct reprime_facts app = {.enabled = true, .warm_elsewhere = true, .idle_seconds = 99 * DAY};
    assert_false(reprime_policy(&app, REPRIME_NEW_TARGET));
    app.imported = true;
    assert_true(reprime_policy(&app, REPRIME_NEW_TARGET));
    app.played = true;
    assert_false(reprime_policy(&app, REPRIME_NEW_TARGET));
}

TEST(a_subscribed_app_waits_for_a_sync_however_that_ends)
{
    struct reprime_facts app = {
        .enabled = true, .subscribed = true, .joined = true, .idle_seconds = 400 * DAY};
    assert_false(reprime_policy(&app, REPRIME_NEW_TARGET));
    assert_false(reprime_policy(&app, REPRIME_LOST_BLOBS));
    assert_true(reprime_policy(&app, REPRIME_SYNCED));
    assert_true(reprime_policy(&app, REPRIME_SYNC_FAILED));
    app.joined = false;
    assert_true(reprime_policy(&app, REPRIME_NEW_TARGET));
    assert_true(reprime_policy(&app, REPRIME_LOST_BLOBS));
}

TEST(it_is_primed_once_without_the_fleet_and_once_with_it)
{
    struct reprime_facts app = {
        .enabled = true, .subscribed = true, .joined = true, .primed = PRIMED_OFFLINE};
    assert_false(reprime_policy(&app, REPRIME_SYNC_FAILED));
    assert_true(reprime_policy(&app, REPRIME_SYNCED));
    app.primed = PRIMED_FULLY;
    assert_false(reprime_policy(&app, REPRIME_SYNCED));
}

TEST(a_disabled_app_is_left_alone)
{
    assert_false(reprime_policy(&(struct reprime_facts){.enabled = false}, REPRIME_QUEUE_FULL));
    assert_true(reprime_policy(&(struct reprime_facts){.enabled = true}, REPRIME_QUEUE_FULL));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_new_driver_primes_what_was_played_in_30_days),
        cmocka_unit_test(an_import_that_was_primed_is_kept_warm_until_it_is_played),
        cmocka_unit_test(a_subscribed_app_waits_for_a_sync_however_that_ends),
        cmocka_unit_test(it_is_primed_once_without_the_fleet_and_once_with_it),
        cmocka_unit_test(a_disabled_app_is_left_alone),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
