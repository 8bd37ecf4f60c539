/* What decides which devices a worker sees: its architecture, and the GPU that a shim plays for it.
 */
#ifndef VKW_WORKER_CLIENT_PLATFORM_H
#define VKW_WORKER_CLIENT_PLATFORM_H

#include "lib/recipe/emulated_gpu.h"
#include "lib/util/file.h"
#include "proto/worker.pb-c.h"

#define WORKER_PLATFORMS_MAX (2 * VKW_EMULATED_GPU_COUNT)

/* {0} is the caller's own. */
struct worker_platform {
    bool is_32_bit;
    const struct vkw_emulated_gpu *gpu;
};

static inline bool worker_platform_equal(struct worker_platform a, struct worker_platform b)
{
    return a.is_32_bit == b.is_32_bit && a.gpu == b.gpu;
}

struct vkw_path worker_program(bool is_32_bit);
/* Those that are to be probed: the 32-bit ones last, and only if that worker is installed. */
size_t worker_platforms(struct vkw_emulation emulation,
                        struct worker_platform platforms[WORKER_PLATFORMS_MAX]);
/* Whether a probe on an emulated GPU found it. The dynamic linker passes over a missing shim, and
 * the worker then sees the machine's own devices. */
enum vkw_code worker_platform_check(struct worker_platform platform, const Vkw__WorkerReply *reply,
                                    struct vkw_error *err);

#endif
