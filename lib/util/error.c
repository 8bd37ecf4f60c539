#include "lib/util/error.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static void append_cause(struct vkw_error *err, const char *cause)
{
    size_t used = strlen(err->message);
    if (snprintf(err->message + used, sizeof err->message - used, ": %s", cause) < 0)
        err->message[used] = '\0';
}

static enum vkw_code code_of_errno(int number)
{
    switch (number) {
    case ENOENT:
        return VKW_NOT_FOUND;
    case ENOMEM:
        return VKW_NO_MEMORY;
    case ENOSPC:
    case EDQUOT:
    case EROFS:
    case EFBIG:
        return VKW_NO_SPACE;
    case EACCES:
    case EPERM:
        return VKW_DENIED;
    case ECONNREFUSED:
    case ECONNRESET:
    case EPIPE:
        return VKW_UNAVAILABLE;
    case ETIMEDOUT:
        return VKW_TIMEOUT;
    default:
        return VKW_IO;
    }
}

void vkw_error_set(struct vkw_error *err, enum vkw_code code, const char *format, ...)
{
    if (!err)
        return;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(err->message, sizeof err->message, format, arguments);
    va_end(arguments);
    err->code = code;
}

enum vkw_code vkw_error_set_errno(struct vkw_error *err, const char *format, ...)
{
    int number = errno;
    if (err) {
        char scratch[128];
        va_list arguments;
        va_start(arguments, format);
        vsnprintf(err->message, sizeof err->message, format, arguments);
        va_end(arguments);
        append_cause(err, strerror_r(number, scratch, sizeof scratch));
        err->code = code_of_errno(number);
    }
    return code_of_errno(number);
}

enum vkw_code vkw_wrap(struct vkw_error *err, enum vkw_code code, const char *format, ...)
{
    if (code == VKW_OK || !err)
        return code;
    struct vkw_error cause = *err;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(err->message, sizeof err->message, format, arguments);
    va_end(arguments);
    append_cause(err, cause.message);
    err->code = code;
    return code;
}
