/* What every unit test includes. */
#ifndef VKW_TESTS_UNIT_H
#define VKW_TESTS_UNIT_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#ifndef assert_uint_in_range /* cmocka 1 */
#define assert_uint_in_range assert_in_range
#endif

#include "lib/util/file.h"

#define TEST(name) static void name(void **state __attribute__((unused)))

/* cmocka does not tell the compiler that a failure never returns. */
#define FAIL(...)                                                                                  \
    do {                                                                                           \
        fail_msg(__VA_ARGS__);                                                                     \
        abort();                                                                                   \
    } while (0)

#define REQUIRE(condition)                                                                         \
    do {                                                                                           \
        if (!(condition))                                                                          \
            FAIL("not true: %s", #condition);                                                      \
    } while (0)

/* These give the call an `err` to fill. */
#define ASSERT_OK(call)                                                                            \
    do {                                                                                           \
        struct vkw_error err = {0};                                                                \
        if ((call) != VKW_OK)                                                                      \
            FAIL("%s: %s", #call, err.message);                                                    \
    } while (0)

#define ASSERT_FAILS(call, expected, words)                                                        \
    do {                                                                                           \
        struct vkw_error err = {0};                                                                \
        enum vkw_code got_ = (call);                                                               \
        if (got_ != (expected) || !strstr(err.message, words))                                     \
            FAIL("%s gave code %d, \"%s\"", #call, got_, err.message);                             \
    } while (0)

/* splitmix64, so that a seed means the same everywhere. */
static inline uint64_t random_next(uint64_t *seed)
{
    uint64_t mixed = *seed += 0x9e3779b97f4a7c15;
    mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9;
    mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111eb;
    return mixed ^ mixed >> 31;
}

/* A new folder, for the test to remove with vkw_folder_remove. */
static inline struct vkw_path scratch_folder(void)
{
    const char *base = getenv("TMPDIR");
    struct vkw_path path = vkw_path("%s/vkwarm-test-XXXXXX", base ? base : "/tmp");
    REQUIRE(mkdtemp(path.text));
    return path;
}

#endif
