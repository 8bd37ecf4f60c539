#include "lib/worker_client/platform.h"

#include <unistd.h>

struct vkw_path worker_program(bool is_32_bit)
{
    struct vkw_path folder = vkw_path_of_program();
    bool beside = access(vkw_path("%s/vkwarm-worker", folder.text).text, X_OK) == 0;
    return vkw_path("%s%s/vkwarm-worker%s", folder.text, beside ? "" : "/../libexec/vkwarm",
                    is_32_bit ? "-i386" : "");
}

size_t worker_platforms(struct vkw_emulation emulation,
                        struct worker_platform platforms[WORKER_PLATFORMS_MAX])
{
    size_t count = 0;
    int architectures = access(worker_program(true).text, X_OK) == 0 ? 2 : 1;
    for (int is_32_bit = 0; is_32_bit < architectures; is_32_bit++) {
        if (!emulation.wanted)
            platforms[count++] = (struct worker_platform){is_32_bit};
        for (size_t i = 0; i < VKW_EMULATED_GPU_COUNT; i++)
            if (emulation.wanted >> i & 1)
                platforms[count++] = (struct worker_platform){is_32_bit, &vkw_emulated_gpus[i]};
    }
    return count;
}

enum vkw_code worker_platform_check(struct worker_platform platform, const Vkw__WorkerReply *reply,
                                    struct vkw_error *err)
{
    bool shimmed = false, found = false;
    struct vkw_target target;
    if (!platform.gpu)
        return VKW_OK;
    for (size_t i = 0; i < reply->n_files; i++)
        shimmed |= strstr(reply->files[i], "/" VKW_EMULATION_SHIM) != NULL;
    for (size_t i = 0; i < reply->n_devices; i++)
        found |= vkw_target_parse(reply->devices[i]->target, &target, NULL) == VKW_OK &&
                 vkw_emulated_gpu_matches(platform.gpu, &target);
    if (!shimmed)
        return vkw_fail(err, VKW_NOT_FOUND, "the shim was not loaded");
    return found ? VKW_OK : vkw_fail(err, VKW_NOT_FOUND, "RADV did not find it");
}
