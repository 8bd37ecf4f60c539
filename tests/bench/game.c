/* Stands in for a game: a plain Vulkan program that creates an archive's pipelines one by one, with
 * no cache of its own, and keeps every module. It knows nothing of the layer. It prints what that
 * took as one JSON object. */
#include <getopt.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/worker/device_features.h"
#include "lib/recipe/codec.h"
#include "tests/bench/common.h"

#define USAGE                                                                                      \
    "usage: bench_game [OPTION]... ARCHIVE\n"                                                      \
    "  -n COUNT  only the first pipelines\n"                                                       \
    "  -h 0|1    only the even or the odd ones\n"                                                  \
    "  -r        forbid the driver to compile, and count what it refuses\n"                        \
    "  -d        destroy each pipeline but the first at once\n"                                    \
    "  -m        create all that the pipelines need, but only the first pipeline\n"                \
    "  -i        for each count on stdin, create that many again and print how many were refused"

static struct {
    uint64_t count, half;
    bool halved, refuse, destroy, modules_only, interactive;
} options = {UINT64_MAX};

static struct {
    uint64_t pipeline_ns, module_ns, created, refused;
} spent;

static struct archive archive;
static struct vkw_arena arena;
static VkInstance instance;
static VkDevice device;

static void check(VkResult result, const char *what)
{
    if (result != VK_SUCCESS)
        die("VkResult %d creating a %s", result, what);
}

static void create_device(void)
{
    static struct vkw_arena memory;
    struct vkw_profile profile;
    struct device_caps caps;
    VkPhysicalDevice physical[DEVICE_CAPS_DEVICES_MAX];
    MUST(vkw_profile_decode(archive.profile->bytes, &memory, &profile, &failure));
    MUST(instance_create(&profile, instance_newest_version(), &instance, &failure));
    if (!instance_devices(instance, physical))
        die("there is no device");
    MUST(device_caps_take(&caps, instance, physical[0], &memory, &failure));
    uint32_t families = 0;
    vkGetPhysicalDeviceQueueFamilyProperties(physical[0], &families, NULL);
    VkDeviceQueueCreateInfo queue = {VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO, .queueCount = 1,
                                     .pQueuePriorities = &(float){0}};
    VkDeviceCreateInfo info = {VK_STRUCTURE_TYPE_DEVICE_CREATE_INFO,
                               .queueCreateInfoCount = families != 0, .pQueueCreateInfos = &queue};
    MUST(enable_for_profile(&caps, &profile, &(struct demand){caps.api_version}, &memory, &info,
                            &failure));
    check(vkCreateDevice(physical[0], &info, NULL, &device), "device");
}

static enum vkw_code resolve(void *context, const struct vkw_ref *ref, uint64_t *handle,
                             struct vkw_identifier *identifier, struct vkw_error *err)
{
    (void)context, (void)identifier, (void)err;
    *handle = archive_find(&archive, &ref->name)->handle;
    return VKW_OK;
}

static VkResult call_driver(enum vkw_kind kind, const void *info, void *handle)
{
    switch (kind) {
    case VKW_KIND_MODULE:
        return vkCreateShaderModule(device, info, NULL, handle);
    case VKW_KIND_SAMPLER:
        return vkCreateSampler(device, info, NULL, handle);
    case VKW_KIND_SET_LAYOUT:
        return vkCreateDescriptorSetLayout(device, info, NULL, handle);
    case VKW_KIND_PIPELINE_LAYOUT:
        return vkCreatePipelineLayout(device, info, NULL, handle);
    case VKW_KIND_RENDER_PASS:
        return vkCreateRenderPass(device, info, NULL, handle);
    case VKW_KIND_RENDER_PASS2:
        return vkCreateRenderPass2(device, info, NULL, handle);
    case VKW_KIND_GRAPHICS:
        return vkCreateGraphicsPipelines(device, VK_NULL_HANDLE, 1, info, NULL, handle);
    case VKW_KIND_COMPUTE:
        return vkCreateComputePipelines(device, VK_NULL_HANDLE, 1, info, NULL, handle);
    default:
        die("the benchmark cannot create a %s", vkw_kind_name(kind));
    }
}

static void create(struct item *item)
{
    for (size_t i = 0; i < item->object.ref_count; i++) {
        struct item *part = archive_find(&archive, &item->object.refs[i].name);
        if (!part->handle)
            create(part);
    }
    enum vkw_kind kind = item->object.kind;
    bool is_pipeline = vkw_kind_is_pipeline(kind);
    if (is_pipeline && options.modules_only && spent.created)
        return;
    VkShaderModuleCreateInfo module = {VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO,
                                       .codeSize = item->bytes.size,
                                       .pCode = (const void *)item->bytes.data};
    void *info = &module;
    struct vkw_resolver resolver = {resolve};
    if (options.refuse)
        resolver.pipeline_flags = VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT;
    vkw_arena_clear(&arena);
    if (kind != VKW_KIND_MODULE)
        MUST(vkw_decode(&item->object, &resolver, &arena, &info, &failure));

    uint64_t start = now_ns();
    VkResult result = call_driver(kind, info, &item->handle);
    uint64_t took = now_ns() - start;
    spent.module_ns += kind == VKW_KIND_MODULE ? took : 0;
    spent.pipeline_ns += is_pipeline ? took : 0;
    spent.created += is_pipeline;
    if (result == VK_PIPELINE_COMPILE_REQUIRED && options.refuse)
        spent.refused++;
    else
        check(result, vkw_kind_name(kind));
}

static void create_pipeline(size_t index)
{
    struct item *item = &archive.items[archive.pipelines[index]];
    create(item);
    if (options.destroy && spent.created > 1) {
        VkPipeline pipeline;
        memcpy(&pipeline, &item->handle, sizeof item->handle);
        vkDestroyPipeline(device, pipeline, NULL);
        item->handle = 0;
    }
}

/* Resident memory that no file backs. */
static uint64_t private_bytes(void)
{
    char line[256];
    uint64_t kib = 0;
    FILE *rollup = present(fopen("/proc/self/smaps_rollup", "re"));
    while (fgets(line, sizeof line, rollup))
        if (strncmp(line, "Anonymous:", strlen("Anonymous:")) == 0)
            kib = strtoull(line + strlen("Anonymous:"), NULL, 10);
    fclose(rollup);
    return kib * VKW_KIB;
}

static void serve_rounds(uint64_t memory_before)
{
    for (char line[32]; fgets(line, sizeof line, stdin);) {
        uint64_t count = strtoull(line, NULL, 10);
        uint64_t before = spent.refused;
        for (size_t i = 0; i < VKW_MIN(count, archive.pipeline_count); i++)
            create_pipeline(i);
        printf("{\"refused\":%ju,\"private_bytes\":%ju}\n", (uintmax_t)(spent.refused - before),
               (uintmax_t)(private_bytes() - memory_before));
        fflush(stdout);
    }
}

static const char *parse_options(int argc, char **argv)
{
    for (int letter; (letter = getopt(argc, argv, "n:h:rdmi")) != -1;) {
        if (letter == '?')
            die(USAGE);
        if (letter == 'n' || letter == 'h')
            *(letter == 'n' ? &options.count : &options.half) = number_from(optarg);
        options.halved |= letter == 'h';
        options.refuse |= letter == 'r';
        options.destroy |= letter == 'd';
        options.modules_only |= letter == 'm';
        options.interactive |= letter == 'i';
    }
    if (optind + 1 != argc)
        die(USAGE);
    return argv[optind];
}

int main(int argc, char **argv)
{
    archive_load(&archive, parse_options(argc, argv));
    /* So that what loading freed cannot hide what is allocated later. */
    malloc_trim(0);
    uint64_t memory = private_bytes();
    uint64_t start = now_ns(), first_at = 0;
    create_device();
    if (options.interactive)
        serve_rounds(memory);
    uint64_t count = options.interactive ? 0 : VKW_MIN(options.count, archive.pipeline_count);
    for (size_t i = options.half; i < count; i += 1 + options.halved) {
        create_pipeline(i);
        first_at = first_at ? first_at : now_ns();
    }
    uint64_t paused = now_ns();
    memory = private_bytes() - memory;
    paused = now_ns() - paused;
    /* The layer hands over what it recorded here, and Mesa finishes writing its cache. */
    vkDestroyDevice(device, NULL);
    vkDestroyInstance(instance, NULL);
    printf("{\"created\":%ju,\"refused\":%ju,\"pipeline_ns\":%ju,\"module_ns\":%ju,"
           "\"first_ns\":%ju,\"whole_ns\":%ju,\"private_bytes\":%ju}\n",
           (uintmax_t)spent.created, (uintmax_t)spent.refused, (uintmax_t)spent.pipeline_ns,
           (uintmax_t)spent.module_ns, (uintmax_t)(first_at ? first_at - start : 0),
           (uintmax_t)(now_ns() - start - paused), (uintmax_t)memory);
    fflush(stdout);
    /* As most games do, it leaves its objects to the system. */
    _exit(0);
}
