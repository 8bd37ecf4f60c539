#include "lib/worker_client/environment.h"

#include <stdlib.h>
#include <unistd.h>

static void add(struct vkw_buffer *list, const char *variable)
{
    vkw_buffer_append(list, &variable, sizeof variable);
}

/* What a driver has no use for: our settings and layer, the service manager, displays, secrets. */
static bool is_withheld(const char *variable)
{
    static const char *const starts[] = {"VKWARM", "LISTEN_",  "NOTIFY_SOCKET=", "WATCHDOG_",
                                         "DBUS_",  "DISPLAY=", "WAYLAND_",       "AWS_"};
    static const char *const words[] = {"TOKEN", "SECRET", "PASSWORD", "CREDENTIAL", "_KEY"};
    for (size_t i = 0; i < VKW_COUNT(starts); i++)
        if (strncmp(variable, starts[i], strlen(starts[i])) == 0)
            return true;
    for (size_t i = 0; i < VKW_COUNT(words); i++)
        if (memmem(variable, strcspn(variable, "="), words[i], strlen(words[i])))
            return true;
    return false;
}

/* getenv takes the first of a name, so ours go first. */
void environment_build(bool keeps_driver_cache, struct vkw_buffer *list)
{
    /* Mesa's device selection layer would look for a display. */
    add(list, "NODEVICE_SELECT=1");
    /* A compiler takes and frees megabytes for each pipeline, and would fault them in each time
     * unless the heap is kept. */
    add(list, "GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.trim_threshold=33554432:"
              "glibc.malloc.mmap_threshold=16777216");
    /* A driver's disk cache would answer for it, and hide a missing blob. */
    if (!keeps_driver_cache) {
        add(list, "MESA_SHADER_CACHE_DISABLE=true");
        add(list, "__GL_SHADER_DISK_CACHE=0");
        add(list, "AMD_VK_USE_PIPELINE_CACHE=0");
    }
    for (char **variable = environ; *variable; variable++)
        if (!is_withheld(*variable))
            add(list, *variable);
    add(list, NULL);
}
