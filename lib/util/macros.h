#ifndef VKW_UTIL_MACROS_H
#define VKW_UTIL_MACROS_H

#include <stddef.h>

#define VKW_COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define VKW_MIN(a, b) ((a) < (b) ? (a) : (b))
#define VKW_MAX(a, b) ((a) > (b) ? (a) : (b))
#define VKW_KIB ((size_t)1024)
#define VKW_MIB (1024 * VKW_KIB)
#define VKW_PRINTF(format_at, arguments_at) __attribute__((format(printf, format_at, arguments_at)))

/* Declares a `struct type` that `type_finish` releases when its scope ends:
 *     VKW_AUTO(vkw_buffer) text = {0}; */
#define VKW_AUTO(type) __attribute__((cleanup(type##_finish))) struct type

#endif
