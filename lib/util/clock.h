/* Monotonic time in microseconds. A deadline is such a time. */
#ifndef VKW_UTIL_CLOCK_H
#define VKW_UTIL_CLOCK_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#define VKW_NEVER UINT64_MAX

uint64_t vkw_now_us(void);
uint64_t vkw_deadline_in_ms(uint64_t milliseconds);
/* A timeout for poll(): -1 for VKW_NEVER, 0 once the deadline has passed. */
int vkw_ms_until(uint64_t deadline);
/* pthread_cond_wait with a deadline. False once it has passed. */
bool vkw_wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline);

#endif
