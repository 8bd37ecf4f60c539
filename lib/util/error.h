/* A function that can fail returns a code and, on failure, fills the caller's struct vkw_error. */
#ifndef VKW_UTIL_ERROR_H
#define VKW_UTIL_ERROR_H

#include "lib/util/macros.h"

/* The values cross sockets, so they are only ever added to. */
enum vkw_code {
    VKW_OK = 0,
    VKW_NOT_FOUND = 1,
    VKW_INVALID = 2,     /* the input is malformed */
    VKW_UNSUPPORTED = 3, /* the input is well formed, but this build or device cannot use it */
    VKW_LIMIT = 4,       /* past a stated limit */
    VKW_NO_MEMORY = 5,
    VKW_IO = 6,
    VKW_NO_SPACE = 7, /* a full or read-only disk, or a spent budget */
    VKW_CORRUPT = 8,  /* stored or received bytes fail their checksum or signature */
    VKW_DENIED = 9,
    VKW_UNAVAILABLE = 10, /* a peer is absent or went away; worth trying again */
    VKW_TIMEOUT = 11,
    VKW_CANCELLED = 12,
    VKW_CONFLICT = 13,
    VKW_DRIVER = 14,
};

struct vkw_error {
    enum vkw_code code;
    char message[508];
};

/* `err` may be NULL in all of these. */
void vkw_error_set(struct vkw_error *err, enum vkw_code code, const char *format, ...)
    VKW_PRINTF(3, 4);
/* Evaluates to `code`. A macro, so that static analysis sees that it is not VKW_OK. */
#define vkw_fail(err, code, ...) (vkw_error_set(err, code, __VA_ARGS__), (enum vkw_code)(code))
#define vkw_fail_memory(err) vkw_fail(err, VKW_NO_MEMORY, "out of memory")

/* Appends strerror(errno) and picks the code from errno. Never returns VKW_OK. */
enum vkw_code vkw_error_set_errno(struct vkw_error *err, const char *format, ...) VKW_PRINTF(2, 3);
static inline enum vkw_code vkw_failure(enum vkw_code code)
{
    return code ? code : VKW_IO;
}
#define vkw_fail_errno(err, ...) vkw_failure(vkw_error_set_errno(err, __VA_ARGS__))

/* Puts "context: " before the message of a failure, and returns `code`. VKW_OK passes through. */
enum vkw_code vkw_wrap(struct vkw_error *err, enum vkw_code code, const char *format, ...)
    VKW_PRINTF(3, 4);

#define VKW_TRY(call)                                                                              \
    do {                                                                                           \
        enum vkw_code tried_ = (call);                                                             \
        if (tried_ != VKW_OK)                                                                      \
            return tried_;                                                                         \
    } while (0)

#endif
