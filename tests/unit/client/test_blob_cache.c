/* The budget, with a driver that only counts. Each blob is a tenth of a MiB. */
#include "client/core/blob_cache.h"
#include "tests/unit/unit.h"

static size_t live;
static size_t loads;

static VkResult create_cache(VkDevice device, const VkPipelineCacheCreateInfo *info,
                             const VkAllocationCallbacks *allocator, VkPipelineCache *cache)
{
    (void)device, (void)info, (void)allocator;
    live++;
    memcpy(cache, &(uint64_t){++loads}, sizeof(uint64_t));
    return VK_SUCCESS;
}

static void destroy_cache(VkDevice device, VkPipelineCache cache,
                          const VkAllocationCallbacks *allocator)
{
    (void)device, (void)cache, (void)allocator;
    live--;
}

static const struct driver driver = {.create_cache = create_cache, .destroy_cache = destroy_cache};

static struct blob_id id_of(uint64_t number)
{
    return (struct blob_id){number, 1, 100 * VKW_KIB};
}

static struct loaded_blob *hold(struct blob_cache *cache, uint64_t number)
{
    struct blob_id id = id_of(number);
    struct loaded_blob *blob = blob_cache_hold(cache, &id);
    assert_true(blob->cache || blob_cache_load(cache, blob, vkw_bytes_of("blob")));
    return blob;
}

/* Whether the driver had to load it. */
static bool use(struct blob_cache *cache, uint64_t number)
{
    size_t before = loads;
    blob_cache_release(cache, hold(cache, number));
    return loads != before;
}

TEST(the_least_recently_used_goes_unless_it_is_held)
{
    struct blob_cache cache;
    blob_cache_init(&cache, &driver, VKW_MIB);
    struct loaded_blob *held = hold(&cache, 0);
    assert_true(use(&cache, 1));
    for (uint64_t number = 2; number < 100000; number++) {
        assert_true(use(&cache, number));
        assert_false(use(&cache, 1));
        assert_uint_in_range(live, 3, 10);
    }
    assert_false(use(&cache, 0));
    assert_false(use(&cache, 99992));
    assert_true(use(&cache, 99991));
    blob_cache_release(&cache, held);
    blob_cache_finish(&cache);
    assert_int_equal(live, 0);
}

TEST(a_blob_that_was_given_up_is_tried_again)
{
    struct blob_cache cache;
    blob_cache_init(&cache, &driver, VKW_MIB);
    struct blob_id id = id_of(1);
    struct loaded_blob *blob = blob_cache_hold_ahead(&cache, &id);
    assert_false(blob_cache_load(&cache, blob, VKW_BYTES(NULL, 0)));
    blob_cache_release(&cache, blob);
    assert_int_equal(cache.bytes + cache.bytes_ahead, 0);
    assert_true(use(&cache, 1));
    blob_cache_finish(&cache);
}

static void *load_twenty_ahead(void *cache)
{
    for (uint64_t number = 0; number < 20; number++) {
        struct blob_id id = id_of(number);
        struct loaded_blob *blob = blob_cache_hold_ahead(cache, &id);
        if (blob)
            blob_cache_load(cache, blob, vkw_bytes_of("blob"));
        blob_cache_release(cache, blob);
    }
    return NULL;
}

static void await_blobs(struct blob_cache *cache, size_t count)
{
    fork_mutex_lock(&cache->mutex);
    while (cache->by_id.count < count)
        pthread_cond_wait(&cache->changed, &cache->mutex.mutex);
    fork_mutex_unlock(&cache->mutex);
}

TEST(loading_ahead_stays_half_a_budget_ahead)
{
    struct blob_cache cache;
    blob_cache_init(&cache, &driver, VKW_MIB);
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, load_twenty_ahead, &cache), 0);
    await_blobs(&cache, 5);
    blob_cache_release(&cache, hold(&cache, 0));
    await_blobs(&cache, 6);
    blob_cache_stop(&cache);
    pthread_join(thread, NULL);
    assert_int_equal(live, 6);
    blob_cache_finish(&cache);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_least_recently_used_goes_unless_it_is_held),
        cmocka_unit_test(a_blob_that_was_given_up_is_tried_again),
        cmocka_unit_test(loading_ahead_stays_half_a_budget_ahead),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
