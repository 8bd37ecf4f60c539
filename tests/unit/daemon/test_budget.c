#include "daemon/maintenance/budget.h"
#include "daemon/store/pack_set.h"
#include "tests/unit/unit.h"

static struct vkw_path folder;
static struct vkw_config config;
static struct store *store;
static struct device_probe *probe;
static struct budget *budget;

static void ignore(void *context)
{
    (void)context;
}

static enum vkw_code allow(void *context, struct app *app, uint64_t bytes, struct vkw_error *err)
{
    (void)context, (void)app, (void)bytes, (void)err;
    return VKW_OK;
}

static void begin(uint64_t disk_budget, uint64_t app_budget)
{
    static const struct store_events events = {
        .changed = ignore, .packs_changed = ignore, .reserve = allow};
    folder = scratch_folder();
    config = (struct vkw_config){.disk_budget = disk_budget, .app_budget = app_budget};
    ASSERT_OK(store_open(folder.text, &events, &store, &err));
    ASSERT_OK(device_probe_create(&config, NULL, NULL, &probe, &err));
    ASSERT_OK(budget_create(&config, store, probe, &budget, &err));
}

static void end(void)
{
    budget_destroy(budget);
    device_probe_destroy(probe);
    store_close(store);
    ASSERT_OK(vkw_folder_remove(folder.text, &err));
}

static struct app *app_of_4_mib(const char *name, uint64_t last_used)
{
    static uint64_t noise[4 * VKW_MIB / sizeof(uint64_t)];
    uint64_t seed = last_used;
    for (size_t i = 0; i < VKW_COUNT(noise); i++)
        noise[i] = random_next(&seed);
    struct app *app;
    struct pack_set *packs;
    struct vkw_pack_writer *writer;
    ASSERT_OK(store_app(store, name, &app, &err));
    ASSERT_OK(store_save_app(store, app, VKW_SURVIVE_KILL, &err));
    ASSERT_OK(store_pack_set(store, app, &(struct vkw_hash){{1}}, &packs, &err));
    ASSERT_OK(pack_set_begin_pack(packs, NULL, sizeof noise, &writer, &err));
    ASSERT_OK(vkw_pack_add_blob(writer, &app->id, (struct vkw_variant){1}, 1,
                                VKW_BYTES(noise, sizeof noise), &err));
    ASSERT_OK(pack_set_install(packs, writer, &err));
    vkw_pack_writer_destroy(writer);
    app->last_used = last_used;
    return app;
}

static bool is_kept(const struct app *app)
{
    return store_app_bytes(store, app) >= 4 * VKW_MIB;
}

TEST(the_least_recently_used_goes_first_unless_it_is_pinned_or_asks)
{
    begin(20 * VKW_MIB, 0);
    struct app *asking = app_of_4_mib("asking", 1), *pinned = app_of_4_mib("pinned", 2);
    struct app *recent = app_of_4_mib("recent", 4), *old = app_of_4_mib("old", 3);
    pinned->pinned = true;
    ASSERT_OK(budget_reserve(budget, asking, 6 * VKW_MIB, &err));
    assert_true(!is_kept(old) && is_kept(recent));
    ASSERT_FAILS(budget_reserve(budget, asking, 14 * VKW_MIB, &err), VKW_NO_SPACE, "disk-budget");
    assert_true(is_kept(asking) && is_kept(pinned));
    end();
}

TEST(an_app_past_its_own_budget_costs_no_other)
{
    begin(0, 6 * VKW_MIB);
    struct app *other = app_of_4_mib("other", 1), *asking = app_of_4_mib("asking", 2);
    ASSERT_FAILS(budget_reserve(budget, asking, 3 * VKW_MIB, &err), VKW_NO_SPACE, "app-budget");
    assert_true(is_kept(other) && is_kept(asking));
    end();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_least_recently_used_goes_first_unless_it_is_pinned_or_asks),
        cmocka_unit_test(an_app_past_its_own_budget_costs_no_other),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
