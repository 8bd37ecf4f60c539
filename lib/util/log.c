#include "lib/util/log.h"

#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lib/util/text.h"

static const char *program_name = "vkwarm";
static atomic_int threshold = VKW_LOG_INFO;
static bool to_journal;

void vkw_log_init(const char *program)
{
    program_name = program;
    const char *stream = getenv("JOURNAL_STREAM");
    struct stat status;
    if (stream && fstat(STDERR_FILENO, &status) == 0) {
        char ours[48];
        snprintf(ours, sizeof ours, "%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
        to_journal = strcmp(stream, ours) == 0;
    }
}

void vkw_log_set_level(enum vkw_level level)
{
    threshold = level;
}

void vkw_log(enum vkw_level level, const char *format, ...)
{
    if ((int)level > threshold)
        return;
    struct vkw_text line;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line.text, sizeof line.text, format, arguments);
    va_end(arguments);
    line = vkw_text_printable(line.text);
    if (to_journal)
        dprintf(STDERR_FILENO, "<%d>%s\n", level, line.text);
    else
        dprintf(STDERR_FILENO, "%s: %s%s\n", program_name,
                level == VKW_LOG_WARNING ? "warning: " : "", line.text);
}
