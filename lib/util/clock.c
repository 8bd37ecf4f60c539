#include "lib/util/clock.h"

#include <errno.h>
#include <limits.h>
#include <time.h>

#include "lib/util/macros.h"

uint64_t vkw_now_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

uint64_t vkw_deadline_in_ms(uint64_t milliseconds)
{
    return vkw_now_us() + milliseconds * 1000;
}

int vkw_ms_until(uint64_t deadline)
{
    if (deadline == VKW_NEVER)
        return -1;
    uint64_t now = vkw_now_us();
    return deadline <= now ? 0 : (int)VKW_MIN((deadline - now + 999) / 1000, INT_MAX);
}

bool vkw_wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline)
{
    if (deadline == VKW_NEVER)
        return pthread_cond_wait(condition, mutex) == 0;
    struct timespec at = {(time_t)(deadline / 1000000), (long)(deadline % 1000000) * 1000};
    return pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, &at) != ETIMEDOUT;
}
