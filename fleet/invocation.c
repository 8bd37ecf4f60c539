/* What every command does with its invocation (commands.h). */
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#include "fleet/commands.h"
#include "lib/util/text.h"

void say(const struct invocation *call, const char *format, ...)
{
    if (option_value(call, "json"))
        return;
    char line[2 * PATH_MAX];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    puts(vkw_text_printable(line).text);
}

enum vkw_code misuse(struct invocation *call, enum vkw_code code)
{
    call->misused = code != VKW_OK;
    return code;
}

enum vkw_code number_option(struct invocation *call, const char *option, uint64_t least,
                            uint64_t most, uint64_t *value, struct vkw_error *err)
{
    const char *text = option_value(call, option);
    if (!text || (vkw_parse_number(text, value) && *value >= least && *value <= most))
        return VKW_OK;
    return misuse(call,
                  vkw_fail(err, VKW_INVALID, "\"%s\" is not a number from %" PRIu64 " to %" PRIu64,
                           text, least, most));
}
