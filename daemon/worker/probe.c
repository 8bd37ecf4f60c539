#include "daemon/worker/probe.h"

#include <link.h>

#include "daemon/worker/device.h"
#include "lib/util/message.h"

struct findings {
    struct vkw_arena *arena;
    Vkw__WorkerReply *reply;
};

static int note_library(struct dl_phdr_info *library, size_t size, void *context)
{
    (void)size;
    const struct findings *findings = context;
    char *path = vkw_arena_string(findings->arena, vkw_bytes_of(library->dlpi_name));
    if (path && strchr(path, '/'))
        VKW_PUSH(findings->arena, findings->reply, files, path);
    return 0;
}

static enum vkw_code probe_device(const struct vkw_hash *name, struct findings *findings,
                                  struct vkw_error *err)
{
    VKW_AUTO(worker_device) gpu;
    VKW_TRY(gpu_init(&gpu, name, (struct vkw_bytes){0}, err));
    struct vkw_target *target = vkw_arena_copy(findings->arena, &gpu.target, sizeof gpu.target);
    Vkw__ProbedDevice *device =
        vkw_message_create(&vkw__probed_device__descriptor, findings->arena);
    if (!target || !device)
        return vkw_fail_memory(err);
    Vkw__Target message = vkw_target_message(target);
    device->target = vkw_arena_copy(findings->arena, &message, sizeof message);
    device->caches = gpu.caches;
    device->type = gpu.caps.properties.core.properties.deviceType;
    device->api_version = gpu.caps.properties.core.properties.apiVersion;
    VKW_PUSH(findings->arena, findings->reply, devices, device);
    /* While the device exists: some drivers load their compiler only for one. */
    findings->reply->n_files = 0;
    dl_iterate_phdr(note_library, findings);
    return findings->arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code probe_devices(struct vkw_arena *arena, Vkw__WorkerReply *reply, struct vkw_error *err)
{
    VkInstance instance;
    VKW_TRY(instance_create(&(struct vkw_profile){0}, instance_newest_version(), &instance, err));
    VkPhysicalDevice devices[DEVICE_CAPS_DEVICES_MAX];
    uint32_t count = instance_devices(instance, devices);
    enum vkw_code code = vkw_fail(err, VKW_UNAVAILABLE, "the Vulkan drivers find no device");
    for (uint32_t i = 0; i < count; i++) {
        struct vkw_target target;
        code = instance_target(instance, devices[i], &target, err);
        if (code == VKW_OK)
            code = probe_device(&target.name, &(struct findings){arena, reply}, err);
    }
    vkDestroyInstance(instance, NULL);
    return reply->n_devices ? VKW_OK : code;
}
