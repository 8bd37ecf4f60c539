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

static bool chooses_device(const char *variable)
{
    static const char *const names[] = {
        "LD_PRELOAD=", "AMDGPU_GPU_ID=", "RADV_FORCE_FAMILY=", "AMD_FORCE_FAMILY="};
    for (size_t i = 0; i < VKW_COUNT(names); i++)
        if (strncmp(variable, names[i], strlen(names[i])) == 0)
            return true;
    return false;
}

/* The shim goes by its name alone, so that each architecture finds its own. */
static void add_emulation(const struct vkw_emulated_gpu *gpu,
                          struct worker_environment *environment)
{
    const char *others = getenv("LD_PRELOAD");
    environment->preload = vkw_path("LD_PRELOAD=%s " VKW_EMULATION_SHIM, others ? others : "");
    environment->gpu = vkw_path("AMDGPU_GPU_ID=%s", gpu->name);
    add(&environment->list, environment->preload.text);
    add(&environment->list, environment->gpu.text);
    if (!getenv("VK_DRIVER_FILES") && !getenv("VK_ICD_FILENAMES"))
        add(&environment->list, "VK_LOADER_DRIVERS_SELECT=*radeon*");
}

/* getenv takes the first of a name, so ours go first. */
void environment_build(bool keeps_driver_cache, const struct vkw_emulated_gpu *gpu,
                       struct worker_environment *environment)
{
    struct vkw_buffer *list = &environment->list;
    if (gpu)
        add_emulation(gpu, environment);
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
        if (!is_withheld(*variable) && !(gpu && chooses_device(*variable)))
            add(list, *variable);
    add(list, NULL);
}

void worker_environment_finish(struct worker_environment *environment)
{
    vkw_buffer_finish(&environment->list);
}
