/* Creates a game's graphics pipelines, keeps them all alive, and prints what that cost as JSON. */
#include <malloc.h>
#include <time.h>

#include "lib/util/file.h"
#include "tests/programs/gameload/scene.h"

static const char usage[] =
    "gameload SHADERS MODE [OPTION...]\n"
    "  whole        monolithic pipelines\n"
    "  link         libraries and fast links\n"
    "  optimise     libraries and links with link-time optimisation\n"
    "  pairs=N      pairs of shaders, each in 8 states: a level (250)\n"
    "  count=N      pipelines, from as many levels as that takes (one level)\n"
    "  first=N      the first pipeline's number (0)\n"
    "  reverse      from the last pipeline to the first\n"
    "  destroy      destroys each pipeline at once, but for libraries and the first\n"
    "  cache=FILE   uses a pipeline cache, and saves it if the file was empty or missing\n"
    "  inline       SPIR-V in the create info, and no modules\n"
    "  identifiers  identifiers, and no modules; implies strict\n"
    "  strict       forbids compiling, and exits with 1 if anything was refused\n"
    "  allocator    gives the device allocation callbacks\n"
    "  wait         prints \"waiting\" before the first pipeline, and reads a line\n"
    "  times=FILE   writes each call's wall and CPU time, in microseconds\n";

struct call_time {
    double wall_us;
    double cpu_us;
};

struct gameload {
    struct scene scene;
    const char *mode;
    uint32_t first;
    uint32_t count;
    bool reverse;
    bool destroy;
    bool wait;
    VkPipelineCreateFlags strict;
    const char *cache_path;
    const char *times_path;

    VkPipelineCache cache;
    VkPipeline interfaces[2][2];
    VkPipeline libraries[2][SCENE_SHADERS_MAX];
    struct vkw_buffer made;  /* of VkPipeline */
    struct vkw_buffer times; /* of struct call_time */
    uint32_t created;
    uint32_t refused;
};

static double now_us(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return (double)time.tv_sec * 1e6 + (double)time.tv_nsec / 1e3;
}

static long anonymous_kib(void)
{
    VKW_AUTO(vkw_buffer) status = {0};
    CHECK(!vkw_file_read("/proc/self/status", VKW_MIB, &status, NULL));
    vkw_buffer_byte(&status, 0);
    const char *line = strstr((const char *)status.data, "RssAnon:");
    CHECK(line);
    return strtol(line + strlen("RssAnon:"), NULL, 10);
}

static VkPipeline create(struct gameload *load, const VkGraphicsPipelineCreateInfo *info)
{
    VkPipeline pipeline = VK_NULL_HANDLE;
    double cpu = now_us(CLOCK_THREAD_CPUTIME_ID);
    double wall = now_us(CLOCK_MONOTONIC);
    VkResult result =
        vkCreateGraphicsPipelines(load->scene.device, load->cache, 1, info, NULL, &pipeline);
    struct call_time time = {now_us(CLOCK_MONOTONIC) - wall};
    time.cpu_us = now_us(CLOCK_THREAD_CPUTIME_ID) - cpu;
    vkw_buffer_append(&load->times, &time, sizeof time);
    CHECK(result == VK_SUCCESS || result == VK_PIPELINE_COMPILE_REQUIRED);
    if (result != VK_SUCCESS)
        load->refused++;
    else if (load->created++ && load->destroy &&
             !(info->flags & VK_PIPELINE_CREATE_LIBRARY_BIT_KHR))
        vkDestroyPipeline(load->scene.device, pipeline, NULL);
    else
        vkw_buffer_append(&load->made, &pipeline, sizeof(VkPipeline));
    return pipeline;
}

static VkPipeline library(struct gameload *load, VkPipeline *kept, struct material material,
                          VkFlags part, VkPipelineCreateFlags flags)
{
    if (!*kept) {
        struct material_info described;
        scene_describe(&load->scene, material, part, flags, &described);
        *kept = create(load, &described.info);
    }
    return *kept;
}

static void link_libraries(struct gameload *load, struct material material, bool optimise)
{
    VkFlags retain = optimise ? VK_PIPELINE_CREATE_RETAIN_LINK_TIME_OPTIMIZATION_INFO_BIT_EXT : 0;
    VkPipeline parts[4];
    parts[0] = library(load, &load->interfaces[0][material.packed], material,
                       PART(VERTEX_INPUT_INTERFACE), retain);
    parts[1] = library(load, &load->libraries[0][material.shaders[0]], material,
                       PART(PRE_RASTERIZATION_SHADERS), retain | load->strict);
    parts[2] = library(load, &load->libraries[1][material.shaders[1]], material,
                       PART(FRAGMENT_SHADER), retain | load->strict);
    parts[3] = library(load, &load->interfaces[1][material.blend], material,
                       PART(FRAGMENT_OUTPUT_INTERFACE), retain);
    const VkPipelineLibraryCreateInfoKHR links = {STYPE(PIPELINE_LIBRARY_CREATE_INFO_KHR), NULL, 4,
                                                  parts};
    const VkGraphicsPipelineCreateInfo info = {
        STYPE(GRAPHICS_PIPELINE_CREATE_INFO), &links,
        optimise ? load->strict | VK_PIPELINE_CREATE_LINK_TIME_OPTIMIZATION_BIT_EXT : 0,
        .layout = load->scene.layout, .basePipelineIndex = -1};
    if (parts[1] && parts[2])
        create(load, &info);
}

static void create_all(struct gameload *load)
{
    uint32_t level = UINT32_MAX;
    CHECK(load->mode);
    for (uint32_t i = 0; i < load->count; i++) {
        uint32_t number = load->first + (load->reverse ? load->count - 1 - i : i);
        if (level != number / (load->scene.pairs * SCENE_STATES)) {
            level = number / (load->scene.pairs * SCENE_STATES);
            scene_enter_level(&load->scene, level);
            memset(load->libraries, 0, sizeof load->libraries);
        }
        struct material material = scene_material(&load->scene, number);
        if (strcmp(load->mode, "whole") == 0) {
            struct material_info described;
            scene_describe(&load->scene, material, 0, load->strict, &described);
            create(load, &described.info);
        } else {
            link_libraries(load, material, strcmp(load->mode, "optimise") == 0);
        }
    }
}

/* False if there was nothing to load. */
static bool load_cache(struct gameload *load)
{
    VKW_AUTO(vkw_buffer) data = {0};
    vkw_file_read(load->cache_path, 1024 * VKW_MIB, &data, NULL);
    const VkPipelineCacheCreateInfo info = {STYPE(PIPELINE_CACHE_CREATE_INFO), NULL, 0, data.size,
                                            data.data};
    CHECK_VK(vkCreatePipelineCache(load->scene.device, &info, NULL, &load->cache));
    return data.size;
}

static void save_cache(const struct gameload *load)
{
    VKW_AUTO(vkw_buffer) data = {0};
    size_t size;
    CHECK_VK(vkGetPipelineCacheData(load->scene.device, load->cache, &size, NULL));
    CHECK(vkw_buffer_extend(&data, size));
    memset(data.data, 0, size);
    CHECK_VK(vkGetPipelineCacheData(load->scene.device, load->cache, &size, data.data));
    CHECK(!vkw_file_write(load->cache_path, VKW_BYTES(data.data, size), 0644, NULL));
}

/* Gives their sum. */
static struct call_time write_times(const struct gameload *load)
{
    VKW_AUTO(vkw_buffer) text = {0};
    struct call_time sum = {0};
    const struct call_time *times = (const void *)load->times.data;
    for (size_t i = 0; i < VKW_LENGTH(load->times, *times); i++) {
        sum.wall_us += times[i].wall_us;
        sum.cpu_us += times[i].cpu_us;
        if (load->times_path)
            vkw_buffer_printf(&text, "%.1f %.1f\n", times[i].wall_us, times[i].cpu_us);
    }
    CHECK(!load->times_path || !vkw_file_write(load->times_path, VKW_VIEW(text), 0644, NULL));
    return sum;
}

static void *allocate(void *user, size_t size, size_t alignment, VkSystemAllocationScope scope)
{
    (void)user, (void)scope;
    return memalign(alignment, size);
}

static void *reallocate(void *user, void *old, size_t size, size_t alignment,
                        VkSystemAllocationScope scope)
{
    (void)user, (void)alignment, (void)scope;
    return realloc(old, size);
}

static void release(void *user, void *memory)
{
    (void)user;
    free(memory);
}

static const VkAllocationCallbacks allocator = {NULL, allocate, reallocate, release};

static bool take_option(struct gameload *load, const char *word)
{
    const char *equals = strchr(word, '=');
    uint32_t number = equals ? (uint32_t)strtoul(equals + 1, NULL, 10) : 0;
    if (strncmp(word, "pairs=", 6) == 0 && number)
        load->scene.pairs = number;
    else if (strncmp(word, "count=", 6) == 0)
        load->count = number;
    else if (strncmp(word, "first=", 6) == 0)
        load->first = number;
    else if (strncmp(word, "cache=", 6) == 0)
        load->cache_path = word + 6;
    else if (strncmp(word, "times=", 6) == 0)
        load->times_path = word + 6;
    else if (strcmp(word, "reverse") == 0)
        load->reverse = true;
    else if (strcmp(word, "destroy") == 0)
        load->destroy = true;
    else if (strcmp(word, "allocator") == 0)
        load->scene.allocator = &allocator;
    else if (strcmp(word, "wait") == 0)
        load->wait = true;
    else if (strcmp(word, "inline") == 0)
        load->scene.form = STAGE_FORM_INLINE;
    else if (strcmp(word, "identifiers") == 0)
        load->scene.form = STAGE_FORM_IDENTIFIER;
    else if (strcmp(word, "strict") != 0)
        return false;
    if (strcmp(word, "strict") == 0 || strcmp(word, "identifiers") == 0)
        load->strict = FAIL_ON_COMPILE;
    return true;
}

static bool take_arguments(struct gameload *load, int argc, char **argv)
{
    if (argc < 3 || !argv[2])
        return false;
    load->mode = argv[2];
    for (int i = 3; i < argc; i++)
        if (!take_option(load, argv[i]))
            return false;
    if (load->count == UINT32_MAX)
        load->count = load->scene.pairs * SCENE_STATES;
    return strcmp(load->mode, "whole") == 0 || strcmp(load->mode, "link") == 0 ||
           strcmp(load->mode, "optimise") == 0;
}

int main(int argc, char **argv)
{
    static struct gameload load = {.scene.pairs = 250, .count = UINT32_MAX};
    if (!take_arguments(&load, argc, argv)) {
        fputs(usage, stderr);
        return 2;
    }
    scene_open(&load.scene, argv[1]);
    long heap = anonymous_kib();
    double wall = now_us(CLOCK_MONOTONIC);
    double cpu = now_us(CLOCK_PROCESS_CPUTIME_ID);
    scene_create_device(&load.scene);
    if (load.wait) {
        puts("waiting");
        fflush(stdout);
        getchar();
    }
    bool saves = load.cache_path && !load_cache(&load);
    create_all(&load);
    wall = now_us(CLOCK_MONOTONIC) - wall;
    heap = anonymous_kib() - heap;
    uint64_t gpu_bytes = scene_gpu_bytes(&load.scene);

    if (saves)
        save_cache(&load);
    for (size_t i = VKW_LENGTH(load.made, VkPipeline); i--;)
        vkDestroyPipeline(load.scene.device, ((const VkPipeline *)load.made.data)[i], NULL);
    vkDestroyPipelineCache(load.scene.device, load.cache, NULL);
    /* The driver's threads finish their work as it closes. */
    scene_close(&load.scene);
    cpu = now_us(CLOCK_PROCESS_CPUTIME_ID) - cpu;
    struct call_time calls = write_times(&load);
    printf("{\"created\": %u, \"refused\": %u, \"create_ms\": %.2f, \"create_cpu_ms\": %.2f, "
           "\"launch_ms\": %.2f, \"process_cpu_ms\": %.2f, \"heap_kib\": %ld, \"gpu_kib\": %llu}\n",
           load.created, load.refused, calls.wall_us / 1e3, calls.cpu_us / 1e3, wall / 1e3,
           cpu / 1e3, heap, (unsigned long long)(gpu_bytes / 1024));
    vkw_buffer_finish(&load.made);
    vkw_buffer_finish(&load.times);
    return load.refused > 0;
}
