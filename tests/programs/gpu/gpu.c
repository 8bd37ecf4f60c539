#include "tests/programs/gpu/gpu.h"

#include <pthread.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "fill.comp.h"
#include "flat.frag.h"
#include "flat.vert.h"
#include "idle.rgen.h"
#include "sample.comp.h"

#define THREADS 6

struct gpu gpu;

/* The start of a feature struct, for those that old headers lack. */
struct feature {
    VkStructureType sType;
    const void *pNext;
    VkBool32 enabled[16];
};

static struct feature chained[16];
static size_t chained_count;
static const char *extensions[16];

/* Enables the extension, and the first feature of its struct unless `stype` is 0. One that the
 * driver lacks is left out, so that a test fails only if it uses it. */
static void enable(const char *extension, uint32_t stype)
{
    static VkExtensionProperties offered[1024];
    uint32_t count = VKW_COUNT(offered);
    CHECK_VK(vkEnumerateDeviceExtensionProperties(gpu.physical, NULL, &count, offered));
    while (count && strcmp(offered[count - 1].extensionName, extension) != 0)
        count--;
    if (!count)
        return;
    extensions[gpu.device_info.enabledExtensionCount++] = extension;
    if (!stype)
        return;
    struct feature *feature = &chained[chained_count++];
    *feature = (struct feature){(VkStructureType)stype, gpu.device_info.pNext, {VK_TRUE}};
    gpu.device_info.pNext = feature;
}

static void describe_device(void)
{
    static const float priority = 1;
    static const VkDeviceQueueCreateInfo queue = {STYPE(DEVICE_QUEUE_CREATE_INFO), .queueCount = 1,
                                                  .pQueuePriorities = &priority};
    /* In read-only memory, so a layer that writes to them crashes. */
    static const VkPhysicalDeviceVulkan13Features control = {
        STYPE(PHYSICAL_DEVICE_VULKAN_1_3_FEATURES), .pipelineCreationCacheControl = VK_TRUE};
    static const VkPhysicalDeviceVulkan13Features nothing = {
        STYPE(PHYSICAL_DEVICE_VULKAN_1_3_FEATURES)};
    gpu.device_info =
        (VkDeviceCreateInfo){STYPE(DEVICE_CREATE_INFO), .queueCreateInfoCount = 1,
                             .pQueueCreateInfos = &queue, .ppEnabledExtensionNames = extensions};
    chained_count = 0;
    if (gpu.old)
        return;
    gpu.device_info.pNext = gpu.plain ? &nothing : &control;
    if (!gpu.plain)
        enable("VK_EXT_shader_module_identifier",
               STYPE(PHYSICAL_DEVICE_SHADER_MODULE_IDENTIFIER_FEATURES_EXT));
    if (gpu.robustness == 2)
        enable("VK_EXT_robustness2", STYPE(PHYSICAL_DEVICE_ROBUSTNESS_2_FEATURES_EXT));
    if (gpu.modern) {
        enable("VK_KHR_pipeline_library", 0);
        enable("VK_EXT_graphics_pipeline_library",
               STYPE(PHYSICAL_DEVICE_GRAPHICS_PIPELINE_LIBRARY_FEATURES_EXT));
        enable("VK_KHR_deferred_host_operations", 0);
        enable("VK_KHR_acceleration_structure", 0);
        enable("VK_KHR_ray_tracing_pipeline",
               STYPE(PHYSICAL_DEVICE_RAY_TRACING_PIPELINE_FEATURES_KHR));
        enable("VK_KHR_maintenance5", 1000470000);
        enable("VK_KHR_pipeline_binary", 1000483000);
    }
    if (gpu.objects)
        enable("VK_EXT_shader_object", 1000482000);
    if (gpu.heaps)
        enable("VK_EXT_descriptor_heap", 1000135009);

    /* This struct may be chained any number of times. */
    static VkDevicePrivateDataCreateInfo padding[100];
    for (size_t i = 0; gpu.long_chain && i < VKW_COUNT(padding); i++) {
        padding[i] = (VkDevicePrivateDataCreateInfo){STYPE(DEVICE_PRIVATE_DATA_CREATE_INFO),
                                                     gpu.device_info.pNext};
        gpu.device_info.pNext = &padding[i];
    }
    static VkPhysicalDeviceFeatures2 features = {STYPE(PHYSICAL_DEVICE_FEATURES_2)};
    features.pNext = (void *)gpu.device_info.pNext;
    features.features.robustBufferAccess = gpu.robustness != 0;
    gpu.device_info.pNext = &features;
}

void gpu_open(void)
{
    gpu.application =
        (VkApplicationInfo){STYPE(APPLICATION_INFO), .pApplicationName = "Test game",
                            .apiVersion = gpu.old ? VK_API_VERSION_1_0 : VK_API_VERSION_1_3};
    const VkInstanceCreateInfo info = {STYPE(INSTANCE_CREATE_INFO),
                                       .pApplicationInfo = &gpu.application};
    CHECK_VK(vkCreateInstance(&info, NULL, &gpu.instance));
    VkPhysicalDevice all[4];
    uint32_t count = VKW_COUNT(all);
    CHECK(vkEnumeratePhysicalDevices(gpu.instance, &count, all) >= 0 && gpu.index < count);
    gpu.physical = all[gpu.index];
    describe_device();
    CHECK_VK(vkCreateDevice(gpu.physical, &gpu.device_info, NULL, &gpu.device));
}

#define MAKE(function, info, handle)                                                               \
    do {                                                                                           \
        CHECK_VK(function(gpu.device, &(info), NULL, &(handle)));                                  \
        if (gpu.track)                                                                             \
            gpu.track(VKW_HANDLE_BITS(handle), &(info));                                           \
    } while (0)

void gpu_make_layouts(void)
{
    const VkSamplerCreateInfo sampler_info = {STYPE(SAMPLER_CREATE_INFO)};
    VkSampler sampler;
    MAKE(vkCreateSampler, sampler_info, sampler);
    const VkDescriptorSetLayoutBinding bindings[] = {
        {0, VK_DESCRIPTOR_TYPE_STORAGE_BUFFER, 1, VK_SHADER_STAGE_ALL, (const void *)8},
        {1, VK_DESCRIPTOR_TYPE_SAMPLER, 1, VK_SHADER_STAGE_ALL, &sampler},
    };
    const VkDescriptorSetLayoutCreateInfo set_info = {STYPE(DESCRIPTOR_SET_LAYOUT_CREATE_INFO),
                                                      .bindingCount = 2, .pBindings = bindings};
    VkDescriptorSetLayout set;
    MAKE(vkCreateDescriptorSetLayout, set_info, set);
    const VkPipelineLayoutCreateInfo layout_info = {STYPE(PIPELINE_LAYOUT_CREATE_INFO),
                                                    .setLayoutCount = 1, .pSetLayouts = &set};
    if (!gpu.heaps)
        MAKE(vkCreatePipelineLayout, layout_info, gpu.layout);
    vkDestroyDescriptorSetLayout(gpu.device, set, NULL);
    vkDestroySampler(gpu.device, sampler, NULL);

    const VkAttachmentDescription color = {.format = VK_FORMAT_R8G8B8A8_UNORM,
                                           .samples = VK_SAMPLE_COUNT_1_BIT,
                                           .loadOp = VK_ATTACHMENT_LOAD_OP_CLEAR,
                                           .stencilLoadOp = VK_ATTACHMENT_LOAD_OP_DONT_CARE,
                                           .finalLayout = VK_IMAGE_LAYOUT_GENERAL};
    const VkSubpassDescription subpass = {.colorAttachmentCount = 1,
                                          .pColorAttachments =
                                              &(VkAttachmentReference){0, VK_IMAGE_LAYOUT_GENERAL}};
    const VkRenderPassCreateInfo pass_info = {STYPE(RENDER_PASS_CREATE_INFO), .attachmentCount = 1,
                                              .pAttachments = &color, .subpassCount = 1,
                                              .pSubpasses = &subpass};
    MAKE(vkCreateRenderPass, pass_info, gpu.pass);
}

void gpu_close(void)
{
    if (!gpu.device)
        return;
    vkDestroyRenderPass(gpu.device, gpu.pass, NULL);
    vkDestroyPipelineLayout(gpu.device, gpu.layout, NULL);
    vkDestroyDevice(gpu.device, NULL);
    vkDestroyInstance(gpu.instance, NULL);
    gpu.device = VK_NULL_HANDLE;
    gpu.layout = VK_NULL_HANDLE;
}

static const struct {
    VkShaderStageFlagBits stage;
    const uint32_t *words;
    size_t size;
} shaders[] = {
    [COMPUTE] = {VK_SHADER_STAGE_COMPUTE_BIT, fill_comp, sizeof fill_comp},
    [VERTEX] = {VK_SHADER_STAGE_VERTEX_BIT, flat_vert, sizeof flat_vert},
    [FRAGMENT] = {VK_SHADER_STAGE_FRAGMENT_BIT, flat_frag, sizeof flat_frag},
    [RAY_GENERATION] = {VK_SHADER_STAGE_RAYGEN_BIT_KHR, idle_rgen, sizeof idle_rgen},
    [SAMPLING] = {VK_SHADER_STAGE_COMPUTE_BIT, sample_comp, sizeof sample_comp},
};

/* Every shader has the constant 0x12345678. */
void gpu_spirv(struct spirv *spirv, enum test_shader shader, uint32_t number)
{
    if (gpu.heaps && shader == COMPUTE)
        shader = SAMPLING;
    size_t size = shaders[shader].size;
    CHECK(size <= sizeof spirv->words);
    for (size_t i = 0; i < size / 4; i++)
        spirv->words[i] =
            shaders[shader].words[i] + (shaders[shader].words[i] == 0x12345678 ? number : 0);
    spirv->info = (VkShaderModuleCreateInfo){STYPE(SHADER_MODULE_CREATE_INFO), .codeSize = size,
                                             .pCode = spirv->words};
}

VkShaderModule gpu_module(enum test_shader shader, uint32_t number)
{
    struct spirv spirv;
    gpu_spirv(&spirv, shader, number);
    VkShaderModule module;
    MAKE(vkCreateShaderModule, spirv.info, module);
    return module;
}

VkPipelineShaderStageCreateInfo gpu_stage(enum test_shader shader, VkShaderModule module,
                                          const void *next)
{
    return (VkPipelineShaderStageCreateInfo){STYPE(PIPELINE_SHADER_STAGE_CREATE_INFO),
                                             heaps_map(next), .stage = shaders[shader].stage,
                                             .module = module, .pName = "main"};
}

VkComputePipelineCreateInfo gpu_compute(VkShaderModule module, const void *stage_next)
{
    return (VkComputePipelineCreateInfo){STYPE(COMPUTE_PIPELINE_CREATE_INFO),
                                         .stage = gpu_stage(COMPUTE, module, stage_next),
                                         .layout = gpu.layout, .basePipelineIndex = -1};
}

VkGraphicsPipelineCreateInfo gpu_graphics(const VkPipelineShaderStageCreateInfo *stages,
                                          const void *junk)
{
    static const VkPipelineVertexInputStateCreateInfo input = {
        STYPE(PIPELINE_VERTEX_INPUT_STATE_CREATE_INFO)};
    static const VkPipelineInputAssemblyStateCreateInfo assembly = {
        STYPE(PIPELINE_INPUT_ASSEMBLY_STATE_CREATE_INFO),
        .topology = VK_PRIMITIVE_TOPOLOGY_TRIANGLE_LIST};
    static const VkPipelineRasterizationStateCreateInfo raster = {
        STYPE(PIPELINE_RASTERIZATION_STATE_CREATE_INFO), .lineWidth = 1};
    static const VkPipelineMultisampleStateCreateInfo samples = {
        STYPE(PIPELINE_MULTISAMPLE_STATE_CREATE_INFO), .rasterizationSamples = 1};
    static const VkPipelineColorBlendAttachmentState attachment = {.colorWriteMask = 0xf};
    static const VkPipelineColorBlendStateCreateInfo blend = {
        STYPE(PIPELINE_COLOR_BLEND_STATE_CREATE_INFO), .attachmentCount = 1,
        .pAttachments = &attachment};
    static const VkDynamicState states[] = {VK_DYNAMIC_STATE_VIEWPORT, VK_DYNAMIC_STATE_SCISSOR};
    static const VkPipelineDynamicStateCreateInfo dynamic = {
        STYPE(PIPELINE_DYNAMIC_STATE_CREATE_INFO), .dynamicStateCount = 2,
        .pDynamicStates = states};
    static _Thread_local VkPipelineViewportStateCreateInfo viewport;
    viewport = (VkPipelineViewportStateCreateInfo){
        STYPE(PIPELINE_VIEWPORT_STATE_CREATE_INFO), NULL, 0, 1, junk, 1, junk};
    return (VkGraphicsPipelineCreateInfo){
        STYPE(GRAPHICS_PIPELINE_CREATE_INFO),
        .stageCount = 2,
        .pStages = stages,
        .pVertexInputState = &input,
        .pInputAssemblyState = &assembly,
        .pTessellationState = junk,
        .pViewportState = &viewport,
        .pRasterizationState = &raster,
        .pMultisampleState = &samples,
        .pDepthStencilState = junk,
        .pColorBlendState = &blend,
        .pDynamicState = &dynamic,
        .layout = gpu.layout,
        .renderPass = gpu.pass,
        .basePipelineIndex = -1,
    };
}

void show_pipeline(VkPipeline pipeline)
{
    putchar(pipeline ? '+' : '-');
    vkDestroyPipeline(gpu.device, pipeline, NULL);
}

static bool run_setting(const char *name, struct range range)
{
    if (strcmp(name, "robust") == 0)
        gpu.robustness = range.first;
    else if (strcmp(name, "plain") == 0)
        gpu.plain = true;
    else if (strcmp(name, "modern") == 0)
        gpu.modern = true;
    else if (strcmp(name, "long") == 0)
        gpu.long_chain = true;
    else if (strcmp(name, "old") == 0)
        gpu.old = true;
    else if (strcmp(name, "objects") == 0)
        gpu.objects = true;
    else if (strcmp(name, "heaps") == 0)
        gpu.heaps = range.first;
    else if (strcmp(name, "gpu") == 0)
        gpu.index = range.first;
    else if (strcmp(name, "wait") == 0)
        CHECK(puts("waiting") >= 0 && fflush(stdout) == 0 && getchar() == '\n');
    else
        return false;
    return true;
}

void run_steps(const struct step *steps, void (*open)(void), char **words)
{
    for (; *words; words++) {
        char *rest = *words;
        const char *name = strsep(&rest, ":");
        struct range range = {.text = rest};
        if (rest)
            range.first = (uint32_t)strtoul(rest, &rest, 10);
        range.end = rest && *rest == ':' ? (uint32_t)strtoul(rest + 1, NULL, 10) : range.first + 1;
        if (run_setting(name, range))
            continue;
        const struct step *step = steps;
        while (step->name && strcmp(step->name, name) != 0)
            step++;
        CHECK(step->name);
        if (step->needs_device && !gpu.device)
            open();
        step->run(range);
        putchar('\n');
        fflush(stdout);
    }
}

struct shift {
    void (*work)(struct range range);
    struct range range;
};

static void *work_shift(void *argument)
{
    const struct shift *shift = argument;
    shift->work(shift->range);
    return NULL;
}

void run_threads(void (*work)(struct range range), struct range range)
{
    struct shift shift = {work, range};
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        CHECK(pthread_create(&threads[i], NULL, work_shift, &shift) == 0);
    for (int i = 0; i < THREADS; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}

void run_in_child(void (*work)(struct range range), struct range range)
{
#ifdef __SANITIZE_ADDRESS__
    /* GCC 12's ASan leaves its allocator locked in the child if another thread was in it. */
    for (clock_t before = 0; clock() - before > CLOCKS_PER_SEC / 1000; usleep(300000))
        before = clock();
#endif
    pid_t child = fork();
    if (child == 0) {
        work(range);
        exit(0);
    }
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}
