#include "daemon/compile/environment.h"

#include <stdlib.h>
#include <unistd.h>

#include "lib/util/file.h"

static void add(struct vkw_buffer *list, const char *variable)
{
    vkw_buffer_append(list, &variable, sizeof variable);
}

/* It opens a file before it has any memory, and so crashes beside a preloaded library that
 * allocates in its own open(), as Mesa's DRM shim does. */
static bool may_use_mimalloc(void)
{
    return !getenv("LD_PRELOAD") && access("/etc/ld.so.preload", F_OK) != 0 &&
           access(VKW_MIMALLOC, R_OK) == 0;
}

/* Before the transparent ones, mimalloc would take those that an administrator has set aside for
 * something else. */
static bool may_use_huge_pages(void)
{
    VKW_AUTO(vkw_buffer) count = {0};
    return vkw_file_read("/proc/sys/vm/nr_hugepages", 64, &count, NULL) == VKW_OK &&
           vkw_bytes_equal(VKW_VIEW(count), vkw_bytes_of("0\n"));
}

/* A compiler takes and frees megabytes for each pipeline. It would spend a seventh of its time in
 * glibc's allocator, and fault them in each time unless the heap is kept. */
static void add_allocator(struct vkw_buffer *list)
{
    if (!may_use_mimalloc()) {
        add(list, "GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.trim_threshold=33554432:"
                  "glibc.malloc.mmap_threshold=16777216");
        return;
    }
    add(list, "LD_PRELOAD=" VKW_MIMALLOC);
    add(list, "MIMALLOC_DECOMMIT_DELAY=5000");
    add(list, "MIMALLOC_PURGE_DELAY=5000"); /* its name since 2.1 */
    /* What is mapped ahead counts against worker-memory, and since 2.1 that is 1 GiB. */
    add(list, "MIMALLOC_ARENA_RESERVE=0");
    if (may_use_huge_pages())
        add(list, "MIMALLOC_LARGE_OS_PAGES=1");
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
    add_allocator(list);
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
