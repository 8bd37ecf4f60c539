#include "client/cli/targets.h"

#include <stdio.h>

struct vkw_text cli_describe_target(ProtobufCBinaryData name, const Vkw__Target *target)
{
    static const Vkw__Target unknown = VKW__TARGET__INIT;
    struct vkw_text text;
    target = target ? target : &unknown;
    snprintf(text.text, sizeof text.text, "%.120s, %.120s%s (target %.12s)",
             CLI_TEXT(target->device_name), CLI_TEXT(target->driver_info),
             strcmp(target->architecture, "i386") == 0 ? ", 32-bit" : "",
             vkw_hex(VKW_FIELD(name)).text);
    return text;
}
