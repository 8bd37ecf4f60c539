#include "lib/util/log.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "lib/util/file.h"
#include "lib/util/text.h"

#define FILE_MAX ((off_t)(8 * VKW_MIB))

static const char *program_name = "vkwarm";
static atomic_int threshold = VKW_LOG_INFO;
static bool to_journal;
static _Atomic(const char *) file;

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

static void find_file(void)
{
    static struct vkw_path path;
    struct vkw_path folder;
    const char *given = secure_getenv(VKW_LOG_VARIABLE), *home = secure_getenv("HOME");
    if (!given || !*given)
        return;
    /* A launcher's table of variables passes through no shell. */
    if (home && strncmp(given, "~/", 2) == 0)
        path = vkw_path("%s%s", home, given + 1);
    else
        path = vkw_path_under(getcwd(folder.text, sizeof folder.text) ? folder.text : ".", given);
    file = path.text;
}

/* For each line anew, as a program may close descriptors that it does not know. */
static int open_file(void)
{
    struct stat status;
    if (lstat(file, &status) == 0 && S_ISREG(status.st_mode) && status.st_size >= FILE_MAX)
        rename(file, vkw_path("%s.old", file).text);
    return open(file, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK, 0600);
}

bool vkw_log_add_file(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, find_file);
    int fd = file ? open_file() : -1;
    if (fd >= 0)
        close(fd);
    return !file || fd >= 0;
}

const char *vkw_log_file(void)
{
    return file;
}

static void append_to_file(const char *kind, const char *line)
{
    int fd = open_file();
    if (fd < 0)
        return;
    struct tm parts;
    char when[32] = "";
    if (gmtime_r(&(time_t){time(NULL)}, &parts))
        strftime(when, sizeof when, "%FT%TZ", &parts);
    dprintf(fd, "%s %s[%d]: %s%s\n", when, program_name, getpid(), kind, line);
    close(fd);
}

void vkw_log(enum vkw_level level, const char *format, ...)
{
    if ((int)level > threshold && !file)
        return;
    struct vkw_text line;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line.text, sizeof line.text, format, arguments);
    va_end(arguments);
    line = vkw_text_printable(line.text);
    const char *kind = level == VKW_LOG_WARNING ? "warning: " : "";
    if (file)
        append_to_file(kind, line.text);
    if ((int)level > threshold)
        return;
    if (to_journal)
        dprintf(STDERR_FILENO, "<%d>%s\n", level, line.text);
    else
        dprintf(STDERR_FILENO, "%s: %s%s\n", program_name, kind, line.text);
}
