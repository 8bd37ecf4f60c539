/* What the test clients of the library and the layer share: a device, numbered pipelines, and a
 * command line of steps. A step is NAME, NAME:FIRST:END or NAME:TEXT, and prints one line. */
#ifndef VKW_TESTS_GPU_H
#define VKW_TESTS_GPU_H

#include <stdio.h>
#include <stdlib.h>

#include "lib/recipe/vulkan.h"
#include "lib/util/hash.h"

#define CHECK(condition)                                                                           \
    ((condition)                                                                                   \
         ? (void)0                                                                                 \
         : (fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition), exit(3)))
#define CHECK_VK(call) CHECK((call) == VK_SUCCESS)
#define DEVICE_CALL(name) ((PFN_##name)vkGetDeviceProcAddr(gpu.device, #name))
#define STYPE(name) VK_STRUCTURE_TYPE_##name
#define FAIL_ON_COMPILE VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT
#define BATCH_MAX 64

struct gpu {
    /* Set before gpu_open. */
    uint32_t index;
    uint32_t robustness; /* 1 for robustBufferAccess, 2 for robustBufferAccess2 as well */
    bool plain;          /* no features or extensions, but a struct that says so */
    bool modern;         /* libraries, ray tracing and maintenance5 */
    bool long_chain;     /* the features come after a hundred other structs */
    bool old;            /* Vulkan 1.0, without features or extensions */
    bool objects;        /* shader objects */
    uint32_t heaps;      /* descriptor heaps: 1, 2 with another offset, 3 another sampler */
    /* Told of what pipelines refer to, if set. */
    void (*track)(uint64_t handle, const void *info);

    VkApplicationInfo application;
    VkDeviceCreateInfo device_info;
    VkInstance instance;
    VkPhysicalDevice physical;
    VkDevice device;
    VkPipelineLayout layout; /* its set layout and immutable sampler are destroyed already */
    VkRenderPass pass;
};

extern struct gpu gpu;

void gpu_open(void);
void gpu_make_layouts(void);
void gpu_close(void);

enum test_shader {
    COMPUTE,
    VERTEX,
    FRAGMENT,
    RAY_GENERATION,
    SAMPLING /* stands in for COMPUTE with descriptor heaps */
};

struct spirv {
    VkShaderModuleCreateInfo info;
    uint32_t words[1024];
};

/* Each number gives a different module. */
void gpu_spirv(struct spirv *spirv, enum test_shader shader, uint32_t number);
VkShaderModule gpu_module(enum test_shader shader, uint32_t number);
VkPipelineShaderStageCreateInfo gpu_stage(enum test_shader shader, VkShaderModule module,
                                          const void *next);
VkComputePipelineCreateInfo gpu_compute(VkShaderModule module, const void *stage_next);
/* With dynamic viewports. What Vulkan ignores is set to `junk`. */
VkGraphicsPipelineCreateInfo gpu_graphics(const VkPipelineShaderStageCreateInfo *stages,
                                          const void *junk);

/* heaps.c. These change nothing unless gpu.heaps is set. */

/* A stage's chain, with its mappings first. It lasts for the thread's next BATCH_MAX stages. */
const void *heaps_map(const void *next);
/* Moves a pipeline's flags into `wide`, and adds the one for heaps. */
void heaps_flag(void *info, struct vkw_flags2 *wide);

struct range {
    uint32_t first;
    uint32_t end;
    const char *text;
};

struct step {
    const char *name;
    void (*run)(struct range range);
    bool needs_device;
};

/* `steps` ends with a NULL name. Also knows robust:LEVEL, plain, modern, long, old, objects,
 * heaps:VARIANT, gpu:INDEX and wait, which prints "waiting" and reads a line. Calls `open` when a
 * step needs a device and there is none. */
void run_steps(const struct step *steps, void (*open)(void), char **words);
/* Runs `work` on several threads at once. */
void run_threads(void (*work)(struct range range), struct range range);
/* Runs `work` in a forked child, and waits for that to exit with 0. */
void run_in_child(void (*work)(struct range range), struct range range);
/* Prints '+' for a pipeline, which it destroys, and '-' for none. */
void show_pipeline(VkPipeline pipeline);

#endif
