#include "daemon/worker/probe.h"

#include <link.h>

#include "daemon/worker/device.h"
#include "daemon/worker/sandbox.h"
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

/* NULL when out of memory. */
static Vkw__ProbedDevice *add_device(struct findings *findings, const struct vkw_target *found)
{
    struct vkw_target *target = vkw_arena_copy(findings->arena, found, sizeof *found);
    Vkw__ProbedDevice *device =
        vkw_message_create(&vkw__probed_device__descriptor, findings->arena);
    if (!target || !device)
        return NULL;
    Vkw__Target message = vkw_target_message(target);
    device->target = vkw_arena_copy(findings->arena, &message, sizeof message);
    VKW_PUSH(findings->arena, findings->reply, devices, device);
    return findings->arena->failed ? NULL : device;
}

static enum vkw_code probe_device(const struct vkw_hash *name, struct findings *findings,
                                  struct vkw_error *err)
{
    VKW_AUTO(worker_device) gpu;
    VKW_TRY(gpu_init(&gpu, name, (struct vkw_bytes){0}, err));
    Vkw__ProbedDevice *device = add_device(findings, &gpu.target);
    if (!device)
        return vkw_fail_memory(err);
    device->caches = gpu.caches;
    device->type = gpu.caps.properties.core.properties.deviceType;
    device->api_version = gpu.caps.properties.core.properties.apiVersion;
    /* While the device exists: some drivers load their compiler only for one. */
    findings->reply->n_files = 0;
    dl_iterate_phdr(note_library, findings);
    return findings->arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code probe_devices(const Vkw__Probe *request, struct vkw_arena *arena,
                            Vkw__WorkerReply *reply, struct vkw_error *err)
{
    struct vkw_profile profile = {0};
    if (request->confinement)
        VKW_TRY(sandbox_enter(request->confinement, err));
    if (request->profile.len) {
        VKW_TRY(vkw_profile_decode(VKW_FIELD(request->profile), arena, &profile, err));
        gpu_pose_as(&profile);
    }
    struct findings findings = {arena, reply};
    VkInstance instance;
    VKW_TRY(instance_create(&profile, instance_newest_version(), &instance, err));
    VkPhysicalDevice devices[DEVICE_CAPS_DEVICES_MAX];
    uint32_t count = instance_devices(instance, devices);
    enum vkw_code code = vkw_fail(err, VKW_UNAVAILABLE, "the Vulkan drivers find no device");
    for (uint32_t i = 0; i < count; i++) {
        struct vkw_target target;
        code = instance_target(instance, devices[i], &target, err);
        if (code == VKW_OK && request->profile.len)
            code = add_device(&findings, &target) ? VKW_OK : vkw_fail_memory(err);
        else if (code == VKW_OK)
            code = probe_device(&target.name, &findings, err);
    }
    /* It keeps the driver loaded for a further probe. */
    static VkInstance last;
    vkDestroyInstance(last, NULL);
    last = instance;
    return reply->n_devices ? VKW_OK : code;
}
