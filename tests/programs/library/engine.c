/* Drives libvkwarm. Module N has the alias "shader N". Steps before any that needs a device use a
 * client without one. A step prints a failure as its name. */
#include <unistd.h>

#include "client/include/vkwarm.h"
#include "tests/programs/gpu/gpu.h"

static vkwarm_client *client;
static uint32_t timeout_ms = 60000;
static VkPipelineCreateFlags flags;

static const char *result_name(vkwarm_result result)
{
    static const char *const names[] = {"ok",          "miss",    "invalid",   "unsupported",
                                        "unavailable", "timeout", "cancelled", "denied",
                                        "no-memory",   "failed"};
    CHECK((size_t)result < VKW_COUNT(names));
    if (result)
        fprintf(stderr, "%s\n", vkwarm_last_error());
    return names[result];
}

static vkwarm_client *any_client(void)
{
    const vkwarm_options options = {sizeof options, .timeout_ms = timeout_ms};
    CHECK(client || vkwarm_open(&options, &client) == VKWARM_OK);
    return client;
}

static void track(uint64_t handle, const void *info)
{
    CHECK(vkwarm_track(client, handle, info) == VKWARM_OK);
}

static void open_device(void)
{
    gpu_open();
    vkwarm_close(client);
    const vkwarm_options options = {sizeof options,
                                    .timeout_ms = timeout_ms,
                                    vkGetInstanceProcAddr,
                                    gpu.instance,
                                    gpu.physical,
                                    &gpu.application,
                                    gpu.device,
                                    &gpu.device_info,
                                    1 << 20};
    CHECK(vkwarm_open(&options, &client) == VKWARM_OK);
    gpu.track = track;
    gpu_make_layouts();
}

struct asset {
    struct spirv spirv;
    char alias[32];
    vkwarm_source source;
    vkwarm_module module;
    VkPipelineShaderStageModuleIdentifierCreateInfoEXT identifier;
    bool asked;
};

static void load(struct asset *asset, enum test_shader shader, uint32_t number)
{
    gpu_spirv(&asset->spirv, shader, number);
    snprintf(asset->alias, sizeof asset->alias, "shader %u", 1000000 * shader + number);
    asset->source = (vkwarm_source){asset->spirv.words, asset->spirv.info.codeSize, asset->alias,
                                    strlen(asset->alias)};
    asset->asked = false;
}

/* The stage's pNext. */
static const void *identify(struct asset *asset, enum test_shader shader, uint32_t number)
{
    load(asset, shader, number);
    vkwarm_lookup(client, 1, &(vkwarm_query){VKWARM_KEY_ALIAS, asset->alias, strlen(asset->alias)},
                  &asset->module);
    asset->identifier = (VkPipelineShaderStageModuleIdentifierCreateInfoEXT){
        STYPE(PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT), NULL,
        asset->module.identifier_size, asset->module.identifier};
    return &asset->identifier;
}

static void print_modules(vkwarm_result result, const vkwarm_module *modules, size_t count)
{
    printf("%s", result_name(result));
    for (const vkwarm_module *module = modules; module < modules + count; module++) {
        if (module->found)
            printf(" %s/%s/%s", vkw_hex(VKW_BYTES(module->name, sizeof module->name)).text,
                   vkw_hex(VKW_BYTES(module->identifier, module->identifier_size)).text,
                   vkw_hex(VKW_BYTES(module->algorithm, VK_UUID_SIZE)).text);
        else
            printf(" -");
    }
}

/* Registers, or else looks up by `key`. */
static void in_bulk(struct range range, vkwarm_key key)
{
    size_t count = range.end - range.first;
    struct asset *assets = calloc(count, sizeof *assets);
    vkwarm_source *sources = calloc(count, sizeof *sources);
    vkwarm_query *queries = calloc(count, sizeof *queries);
    vkwarm_module *modules = calloc(count, sizeof *modules);
    CHECK(assets && sources && queries && modules);
    for (uint32_t i = 0; i < count; i++) {
        load(&assets[i], COMPUTE, range.first + i);
        const vkwarm_source *source = &assets[i].source;
        sources[i] = *source;
        queries[i] = key == VKWARM_KEY_ALIAS
                         ? (vkwarm_query){key, source->alias, source->alias_size}
                         : (vkwarm_query){key, source->spirv, source->spirv_size};
    }
    print_modules(key ? vkwarm_lookup(any_client(), count, queries, modules)
                      : vkwarm_register(any_client(), count, sources, modules),
                  modules, count);
    free(assets);
    free(sources);
    free(queries);
    free(modules);
}

static void register_modules(struct range range)
{
    in_bulk(range, 0);
}

static void by_alias(struct range range)
{
    in_bulk(range, VKWARM_KEY_ALIAS);
}

static void by_spirv(struct range range)
{
    in_bulk(range, VKWARM_KEY_SPIRV);
}

/* HEX, or HEX/ALGORITHM. */
static void by_hex(struct range range, vkwarm_key key)
{
    uint8_t bytes[64];
    uint8_t algorithm[VK_UUID_SIZE];
    size_t size;
    char *rest = (char *)range.text;
    vkwarm_query query = {key, bytes};
    CHECK(vkw_hex_parse(strsep(&rest, "/"), bytes, sizeof bytes, &query.size));
    CHECK(!rest || vkw_hex_parse(rest, algorithm, sizeof algorithm, &size));
    query.algorithm = rest ? algorithm : NULL;
    vkwarm_module module;
    print_modules(vkwarm_lookup(any_client(), 1, &query, &module), &module, 1);
}

static void by_identifier(struct range range)
{
    by_hex(range, VKWARM_KEY_IDENTIFIER);
}

static void by_name(struct range range)
{
    by_hex(range, VKWARM_KEY_NAME);
}

static bool give_source(void *user, uint32_t stage, vkwarm_source *source)
{
    struct asset *asset = (struct asset *)user + stage;
    *source = asset->source;
    asset->asked = true;
    return true;
}

/* Prints 'b' for a blob and 'd' for the driver, in capitals if SPIR-V was needed, or '-'. */
static VkPipeline create_with(void *info, struct asset *assets, vkwarm_source_fn get)
{
    struct vkw_flags2 wide;
    heaps_flag(info, &wide);
    const vkwarm_create_options options = {sizeof options, get, assets};
    VkPipeline pipeline;
    vkwarm_origin origin;
    VkResult result = vkwarm_create_pipeline(client, info, &options, &pipeline, &origin);
    CHECK(result == (pipeline ? VK_SUCCESS : VK_PIPELINE_COMPILE_REQUIRED));
    putchar((assets->asked ? "-BD" : "-bd")[origin]);
    return pipeline;
}

static void create_range(struct range range, vkwarm_source_fn get)
{
    for (uint32_t i = range.first; i < range.end; i++) {
        struct asset asset;
        VkComputePipelineCreateInfo info =
            gpu_compute(VK_NULL_HANDLE, identify(&asset, COMPUTE, i));
        info.flags = flags;
        vkDestroyPipeline(gpu.device, create_with(&info, &asset, get), NULL);
    }
}

static void create(struct range range)
{
    create_range(range, give_source);
}

static void create_without_source(struct range range)
{
    create_range(range, NULL);
}

static void create_graphics(struct range range)
{
    struct asset assets[2];
    const VkPipelineShaderStageCreateInfo stages[] = {
        gpu_stage(VERTEX, VK_NULL_HANDLE, identify(&assets[0], VERTEX, range.first)),
        gpu_stage(FRAGMENT, VK_NULL_HANDLE, identify(&assets[1], FRAGMENT, range.first))};
    VkGraphicsPipelineCreateInfo info = gpu_graphics(stages, NULL);
    vkDestroyPipeline(gpu.device, create_with(&info, assets, give_source), NULL);
}

/* One library with every part, and an optimised link of it. */
static void create_linked(struct range range)
{
    struct asset assets[2];
    const VkPipelineShaderStageCreateInfo stages[] = {
        gpu_stage(VERTEX, VK_NULL_HANDLE, identify(&assets[0], VERTEX, range.first)),
        gpu_stage(FRAGMENT, VK_NULL_HANDLE, identify(&assets[1], FRAGMENT, range.first))};
    VkGraphicsPipelineCreateInfo info = gpu_graphics(stages, NULL);
    const VkGraphicsPipelineLibraryCreateInfoEXT parts = {
        STYPE(GRAPHICS_PIPELINE_LIBRARY_CREATE_INFO_EXT), NULL, 0xf};
    info.pNext = &parts;
    info.flags = VK_PIPELINE_CREATE_LIBRARY_BIT_KHR |
                 VK_PIPELINE_CREATE_RETAIN_LINK_TIME_OPTIMIZATION_INFO_BIT_EXT;
    VkPipeline library = create_with(&info, assets, give_source);
    const VkPipelineLibraryCreateInfoKHR links = {STYPE(PIPELINE_LIBRARY_CREATE_INFO_KHR), NULL, 1,
                                                  &library};
    info = (VkGraphicsPipelineCreateInfo){STYPE(GRAPHICS_PIPELINE_CREATE_INFO), &links,
                                          VK_PIPELINE_CREATE_LINK_TIME_OPTIMIZATION_BIT_EXT,
                                          .layout = gpu.layout};
    assets->asked = false;
    vkDestroyPipeline(gpu.device, create_with(&info, assets, give_source), NULL);
    vkwarm_forget(client, VK_OBJECT_TYPE_PIPELINE, VKW_HANDLE_BITS(library));
    vkDestroyPipeline(gpu.device, library, NULL);
}

static void submit_range(struct range range, uint32_t wait_ms)
{
    for (uint32_t i = range.first; i < range.end; i++) {
        struct asset asset;
        load(&asset, COMPUTE, i);
        const VkComputePipelineCreateInfo info = gpu_compute(VK_NULL_HANDLE, &asset.spirv.info);
        printf("%s ", result_name(vkwarm_submit(client, &info, wait_ms)));
    }
}

static void submit(struct range range)
{
    submit_range(range, 0);
}

static void submit_and_wait(struct range range)
{
    submit_range(range, 60000);
}

/* Proves the blob without the library's help. */
static void use_blob(struct range range)
{
    VkComputePipelineCreateInfo info = gpu_compute(gpu_module(COMPUTE, range.first), NULL);
    VkPipelineCacheCreateInfo cache_info = {STYPE(PIPELINE_CACHE_CREATE_INFO)};
    void *data;
    printf("%s ", result_name(vkwarm_get_blob(client, &info, &data, &cache_info.initialDataSize)));
    cache_info.pInitialData = data;
    VkPipelineCache cache;
    CHECK_VK(vkCreatePipelineCache(gpu.device, &cache_info, NULL, &cache));
    vkwarm_free(data);
    info.flags = FAIL_ON_COMPILE;
    VkPipeline pipeline = VK_NULL_HANDLE;
    vkCreateComputePipelines(gpu.device, cache, 1, &info, NULL, &pipeline);
    show_pipeline(pipeline);
    vkDestroyPipelineCache(gpu.device, cache, NULL);
    vkwarm_forget(client, VK_OBJECT_TYPE_SHADER_MODULE, VKW_HANDLE_BITS(info.stage.module));
    vkDestroyShaderModule(gpu.device, info.stage.module, NULL);
}

struct watcher {
    bool cancels;
    uint64_t most;
};

static bool watch(void *user, const vkwarm_progress *progress)
{
    struct watcher *watcher = user;
    CHECK(progress->stage && (!progress->total || progress->done <= progress->total));
    watcher->most = VKW_MAX(watcher->most, progress->total);
    return !watcher->cancels || !*progress->stage;
}

/* With a number, cancels at the first word from the daemon. */
static void warm(struct range range, __typeof__(vkwarm_prime) *call)
{
    struct watcher watcher = {range.first};
    vkwarm_totals totals = {sizeof totals};
    vkwarm_result result = call(any_client(), watch, &watcher, &totals);
    printf("%s total=%u ready=%u compiled=%u shown=%u", result_name(result), (unsigned)totals.total,
           (unsigned)totals.ready, (unsigned)totals.compiled, (unsigned)watcher.most);
}

static void prefetch(struct range range)
{
    warm(range, vkwarm_prefetch);
}

static void prime_app(struct range range)
{
    warm(range, vkwarm_prime);
}

#define EXPECT(result, call, words) CHECK((call) == (result) && strstr(vkwarm_last_error(), words))

static void misuse(struct range range)
{
    (void)range;
    vkwarm_client *other;
    EXPECT(VKWARM_INVALID, vkwarm_open(&(vkwarm_options){0}, &other), "size");
    EXPECT(VKWARM_INVALID, vkwarm_open(&(vkwarm_options){sizeof(vkwarm_options), "a\nb"}, &other),
           "name");
    struct {
        vkwarm_options known;
        uint64_t later;
    } newer = {{sizeof newer}, 1};
    EXPECT(VKWARM_UNSUPPORTED, vkwarm_open(&newer.known, &other), "newer");
    newer.later = 0;
    CHECK(vkwarm_open(&newer.known, &other) == VKWARM_OK);
    vkwarm_close(other);
    const size_t older = sizeof older;
    CHECK(vkwarm_open((const void *)&older, &other) == VKWARM_OK);
    EXPECT(VKWARM_INVALID, vkwarm_flush(other), "device");
    vkwarm_close(other);

    struct asset asset;
    load(&asset, COMPUTE, 0);
    asset.source.alias_size = VKWARM_ALIAS_MAX + 1;
    EXPECT(VKWARM_INVALID, vkwarm_register(client, 1, &asset.source, NULL), "alias");
    load(&asset, COMPUTE, 0);
    asset.spirv.words[0] = 0;
    EXPECT(VKWARM_INVALID, vkwarm_register(client, 1, &asset.source, NULL), "SPIR-V");
    VkComputePipelineCreateInfo info = gpu_compute(VK_NULL_HANDLE, NULL);
    const vkwarm_create_options options = {sizeof options, give_source, &asset};
    VkPipeline pipeline;
    EXPECT(VK_ERROR_INITIALIZATION_FAILED,
           vkwarm_create_pipeline(client, &info, &options, &pipeline, NULL), "stage 0");
    EXPECT(VKWARM_INVALID, vkwarm_submit(client, &gpu.application, 0), "pipeline");
    EXPECT(VKWARM_INVALID, vkwarm_track(client, 1, &gpu.application), "create info");

    const VkPipelineShaderStageModuleIdentifierCreateInfoEXT unknown = {
        STYPE(PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT), NULL, 3,
        (const void *)"abc"};
    info.stage.pNext = &unknown;
    EXPECT(VKWARM_MISS, vkwarm_submit(client, &info, 0), "616263");
    load(&asset, COMPUTE, 0);
    info.stage.pNext = &asset.spirv.info;
    info.pNext = &(VkBaseInStructure){(VkStructureType)1000999000};
    EXPECT(VKWARM_UNSUPPORTED, vkwarm_submit(client, &info, 0), "1000999000");
    info.pNext = NULL;
    vkwarm_forget(client, VK_OBJECT_TYPE_PIPELINE_LAYOUT, VKW_HANDLE_BITS(gpu.layout));
    EXPECT(VKWARM_UNSUPPORTED, vkwarm_submit(client, &info, 0), "untracked");
    printf("refused");
}

static void flush(struct range range)
{
    (void)range;
    printf("%s", result_name(vkwarm_flush(client)));
}

static void on_threads(struct range range)
{
    run_threads(create, range);
}

static void create_and_end(struct range range)
{
    create(range);
    vkwarm_close(client);
    fflush(stdout);
    _exit(0);
}

static void in_child(struct range range)
{
    run_in_child(create_and_end, range);
}

static void set_timeout(struct range range)
{
    timeout_ms = range.first;
}

static void forbid_compiling(struct range range)
{
    (void)range;
    flags = FAIL_ON_COMPILE;
}

int main(int argc, char **argv)
{
    static const struct step steps[] = {
        {"register", register_modules},
        {"alias", by_alias},
        {"spirv", by_spirv},
        {"identifier", by_identifier},
        {"name", by_name},
        {"prefetch", prefetch},
        {"prime-app", prime_app},
        {"timeout", set_timeout},
        {"strict", forbid_compiling},
        {"create", create, true},
        {"sourceless", create_without_source, true},
        {"graphics", create_graphics, true},
        {"linked", create_linked, true},
        {"submit", submit, true},
        {"prime", submit_and_wait, true},
        {"blob", use_blob, true},
        {"misuse", misuse, true},
        {"flush", flush, true},
        {"threads", on_threads, true},
        {"fork", in_child, true},
        {NULL},
    };
    (void)argc;
    run_steps(steps, open_device, argv + 1);
    vkwarm_close(client);
    gpu_close();
    return 0;
}
