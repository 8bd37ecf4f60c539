#include "daemon/workers/throttle.h"
#include "tests/unit/unit.h"

static struct vkw_path root;

static void put(const char *name, const char *text)
{
    struct vkw_path path = vkw_path("%s/%s", root.text, name);
    ASSERT_OK(vkw_folder_make(vkw_path_parent(path.text).text, 0700, &err));
    ASSERT_OK(vkw_file_write(path.text, vkw_bytes_of(text), 0600, &err));
}

static void expect(bool playing, const char *reason)
{
    struct throttle throttle = throttle_measure(root.text, playing);
    assert_string_equal(throttle.reason, reason);
    assert_int_equal(throttle.rest != 0, *reason != '\0');
}

TEST(each_reason_to_back_off_is_seen)
{
    root = scratch_folder();
    expect(false, "");
    expect(true, "a program is using the cache");

    put("sys/class/power_supply/mouse/status", "Discharging\n");
    put("sys/class/power_supply/mouse/scope", "Device\n");
    put("sys/class/power_supply/BAT1/status", "Charging\n");
    put("proc/pressure/memory", "some avg10=0.40 avg60=50.00\nfull avg10=0.00 avg60=0.00\n");
    put("proc/pressure/io", "some avg10=80.00 avg60=0.00\nfull avg10=3.00 avg60=0.00\n");
    expect(false, "");
    put("sys/class/power_supply/BAT1/status", "Discharging\n");
    expect(false, "on battery");
    put("proc/pressure/io", "some avg10=80.00 avg60=0.00\nfull avg10=55.10 avg60=0.00\n");
    expect(false, "the disk is under pressure");
    put("proc/pressure/memory", "some avg10=12.50 avg60=0.00\nfull avg10=0.00 avg60=0.00\n");
    expect(true, "memory is under pressure");
    ASSERT_OK(vkw_folder_remove(root.text, &err));
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(each_reason_to_back_off_is_seen)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
