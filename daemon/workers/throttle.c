#include "daemon/workers/throttle.h"

#include <stdlib.h>

#include "lib/util/file.h"

/* The share of the last ten seconds, in percent, that tasks spent stalled. The processor is left
 * out: idle priority already yields it, and our own workers would count. */
#define MEMORY_PRESSURE 10
#define IO_PRESSURE 40

static const char *read_text(const char *folder, const char *name, struct vkw_buffer *text)
{
    vkw_buffer_clear(text);
    if (vkw_file_read(vkw_path("%s/%s", folder, name).text, 4096, text, NULL) != VKW_OK)
        return "";
    vkw_buffer_byte(text, 0);
    return text->failed ? "" : (const char *)text->data;
}

static enum vkw_code note_supply(void *on_battery, const char *folder, const char *name,
                                 struct vkw_error *err)
{
    (void)err;
    VKW_AUTO(vkw_buffer) text = {0};
    struct vkw_path supply = vkw_path("%s/%s", folder, name);
    /* A controller's or a mouse's battery has the scope "Device". */
    if (strcmp(read_text(supply.text, "status", &text), "Discharging\n") == 0 &&
        strcmp(read_text(supply.text, "scope", &text), "Device\n") != 0)
        *(bool *)on_battery = true;
    return VKW_OK;
}

static double pressure(const char *root, const char *resource, const char *line)
{
    VKW_AUTO(vkw_buffer) text = {0};
    const char *found =
        strstr(read_text(vkw_path("%s/proc/pressure", root).text, resource, &text), line);
    return found ? strtod(found + strlen(line), NULL) : 0;
}

struct throttle throttle_measure(const char *root, bool playing)
{
    bool on_battery = false;
    vkw_folder_each(vkw_path("%s/sys/class/power_supply", root).text, note_supply, &on_battery,
                    NULL);
    if (pressure(root, "memory", "some avg10=") > MEMORY_PRESSURE)
        return (struct throttle){"memory is under pressure", 19};
    if (pressure(root, "io", "full avg10=") > IO_PRESSURE)
        return (struct throttle){"the disk is under pressure", 9};
    if (on_battery)
        return (struct throttle){"on battery", 9};
    return playing ? (struct throttle){"a program is using the cache", 3}
                   : (struct throttle){"", 0};
}
