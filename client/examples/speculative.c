/* An engine that generates its SPIR-V at run time, and with libvkwarm does so only once.
 *
 *     cc speculative.c $(pkg-config --cflags --libs vkwarm vulkan)
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <vkwarm.h>

#define SHADERS 8

struct shader {
    uint32_t width;
    char alias[32];
    uint32_t words[64];
};

static unsigned generated;

/* The slow step of a real engine. This one makes a compute shader of the given width. */
static bool generate(void *user, uint32_t stage, vkwarm_source *source)
{
    (void)stage;
    struct shader *shader = user;
    // clang-format off
    const uint32_t words[] = {
        0x07230203, 0x00010000, 0, 5, 0,       /* SPIR-V 1.0, with ids below 5 */
        0x20011, 1,                            /* OpCapability Shader */
        0x3000e, 0, 1,                         /* OpMemoryModel Logical GLSL450 */
        0x5000f, 5, 1, 0x6e69616d, 0,          /* OpEntryPoint GLCompute %1 "main" */
        0x60010, 1, 17, shader->width, 1, 1,   /* OpExecutionMode %1 LocalSize */
        0x20013, 2,                            /* %2 = OpTypeVoid */
        0x30021, 3, 2,                         /* %3 = OpTypeFunction %2 */
        0x50036, 2, 1, 0, 3,                   /* %1 = OpFunction %2 None %3 */
        0x200f8, 4, 0x100fd, 0x10038,          /* OpLabel, OpReturn, OpFunctionEnd */
    };
    // clang-format on
    memcpy(shader->words, words, sizeof words);
    *source = (vkwarm_source){shader->words, sizeof words, shader->alias, strlen(shader->alias)};
    generated++;
    return true;
}

static void require(bool done, const char *what)
{
    if (!done) {
        fprintf(stderr, "cannot %s %s\n", what, vkwarm_last_error());
        exit(1);
    }
}

/* Ordinary Vulkan, with the two features that identifiers need where the device has them. */
static vkwarm_client *start(VkInstance *instance, VkDevice *device)
{
    const VkApplicationInfo application = {VK_STRUCTURE_TYPE_APPLICATION_INFO,
                                           .pApplicationName = "vkwarm-example",
                                           .apiVersion = VK_API_VERSION_1_3};
    const VkInstanceCreateInfo instance_info = {VK_STRUCTURE_TYPE_INSTANCE_CREATE_INFO,
                                                .pApplicationInfo = &application};
    require(vkCreateInstance(&instance_info, NULL, instance) == VK_SUCCESS, "create an instance");
    VkPhysicalDevice gpu;
    uint32_t count = 1;
    require(vkEnumeratePhysicalDevices(*instance, &count, &gpu) >= 0 && count, "find a GPU");

    VkPhysicalDeviceShaderModuleIdentifierFeaturesEXT identifiers = {
        VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_SHADER_MODULE_IDENTIFIER_FEATURES_EXT};
    vkGetPhysicalDeviceFeatures2(
        gpu,
        &(VkPhysicalDeviceFeatures2){VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FEATURES_2, &identifiers});
    const VkPhysicalDeviceVulkan13Features features = {
        VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_VULKAN_1_3_FEATURES,
        identifiers.shaderModuleIdentifier ? &identifiers : NULL,
        .pipelineCreationCacheControl = VK_TRUE};
    const VkDeviceQueueCreateInfo queue = {VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO,
                                           .queueCount = 1, .pQueuePriorities = &(float){1}};
    const VkDeviceCreateInfo device_info = {
        VK_STRUCTURE_TYPE_DEVICE_CREATE_INFO,
        &features,
        .queueCreateInfoCount = 1,
        .pQueueCreateInfos = &queue,
        .enabledExtensionCount = identifiers.shaderModuleIdentifier,
        .ppEnabledExtensionNames = &(const char *){VK_EXT_SHADER_MODULE_IDENTIFIER_EXTENSION_NAME}};
    require(vkCreateDevice(gpu, &device_info, NULL, device) == VK_SUCCESS, "create a device");

    const vkwarm_options options = {.size = sizeof options,
                                    .get_instance_proc_addr = vkGetInstanceProcAddr,
                                    .instance = *instance,
                                    .physical_device = gpu,
                                    .application_info = &application,
                                    .device = *device,
                                    .device_info = &device_info,
                                    .keep_bytes = 32 << 20};
    vkwarm_client *client;
    require(vkwarm_open(&options, &client) == VKWARM_OK, "open libvkwarm:");
    return client;
}

int main(void)
{
    VkInstance instance;
    VkDevice device;
    vkwarm_client *client = start(&instance, &device);

    /* 1. Tell the library about what pipelines refer to. */
    const VkPipelineLayoutCreateInfo layout_info = {VK_STRUCTURE_TYPE_PIPELINE_LAYOUT_CREATE_INFO};
    VkPipelineLayout layout;
    require(vkCreatePipelineLayout(device, &layout_info, NULL, &layout) == VK_SUCCESS,
            "create a layout");
    vkwarm_track(client, (uint64_t)layout, &layout_info);

    /* 2. Ask for all identifiers at once, by names that cost nothing to work out. */
    struct shader shaders[SHADERS];
    vkwarm_query queries[SHADERS];
    vkwarm_module modules[SHADERS];
    for (uint32_t i = 0; i < SHADERS; i++) {
        struct shader *shader = &shaders[i];
        shader->width = i + 1;
        snprintf(shader->alias, sizeof shader->alias, "generator 1, width %u", shader->width);
        queries[i] = (vkwarm_query){VKWARM_KEY_ALIAS, shader->alias, strlen(shader->alias)};
    }
    if (vkwarm_lookup(client, SHADERS, queries, modules) != VKWARM_OK)
        fprintf(stderr, "going on without the cache: %s\n", vkwarm_last_error());

    /* 3. Create each pipeline. `generate` is called only on a miss. */
    unsigned hits = 0;
    for (uint32_t i = 0; i < SHADERS; i++) {
        const VkPipelineShaderStageModuleIdentifierCreateInfoEXT identifier = {
            VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT,
            .identifierSize = modules[i].identifier_size, .pIdentifier = modules[i].identifier};
        const VkComputePipelineCreateInfo info = {
            VK_STRUCTURE_TYPE_COMPUTE_PIPELINE_CREATE_INFO,
            .stage = {VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_CREATE_INFO, &identifier,
                      .stage = VK_SHADER_STAGE_COMPUTE_BIT, .pName = "main"},
            .layout = layout};
        const vkwarm_create_options options = {sizeof options, generate, &shaders[i]};
        VkPipeline pipeline;
        vkwarm_origin origin;
        require(vkwarm_create_pipeline(client, &info, &options, &pipeline, &origin) == VK_SUCCESS,
                "create a pipeline:");
        hits += origin == VKWARM_ORIGIN_BLOB;
        vkDestroyPipeline(device, pipeline, NULL);
    }
    printf("%d pipelines: %u from the cache, %u shaders generated\n", SHADERS, hits, generated);

    /* The daemon primes the misses in the background. This waits for it, so that a second run is
     * warm even if it starts at once. A game would just quit. */
    if (generated)
        vkwarm_prime(client, NULL, NULL, NULL);

    vkwarm_forget(client, VK_OBJECT_TYPE_PIPELINE_LAYOUT, (uint64_t)layout);
    vkDestroyPipelineLayout(device, layout, NULL);
    vkwarm_close(client);
    vkDestroyDevice(device, NULL);
    vkDestroyInstance(instance, NULL);
    return 0;
}
