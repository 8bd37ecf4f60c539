/* One line on stderr per call, from any thread. Controls in the text are escaped. Under the journal
 * a line starts with its priority instead of the program's name. */
#ifndef VKW_UTIL_LOG_H
#define VKW_UTIL_LOG_H

#include <stdbool.h>

#include "lib/util/macros.h"

#define VKW_LOG_VARIABLE "VKWARM_LOG"

/* The values are syslog priorities. */
enum vkw_level {
    VKW_LOG_ERROR = 3,
    VKW_LOG_WARNING = 4,
    VKW_LOG_INFO = 6,
    VKW_LOG_DEBUG = 7,
};

/* Call before any thread starts. `program` is borrowed for good. */
void vkw_log_init(const char *program);
/* From now on the file that $VKWARM_LOG names, if any, also gets the lines, of every level. False,
 * with errno, if it cannot be opened. */
bool vkw_log_add_file(void);
/* Its absolute path, or NULL. */
const char *vkw_log_file(void);
/* VKW_LOG_INFO until set. */
void vkw_log_set_level(enum vkw_level level);
void vkw_log(enum vkw_level level, const char *format, ...) VKW_PRINTF(2, 3);

#endif
