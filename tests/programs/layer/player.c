/* A program that knows nothing of vkwarm, and creates pipelines in every way that Vulkan allows. */
#include <signal.h>
#include <unistd.h>

#include "lib/util/file.h"
#include "tests/programs/gpu/gpu.h"

#define PART(name) VK_GRAPHICS_PIPELINE_LIBRARY_##name##_BIT_EXT

static VkPipelineCache cache;
static VkPipelineCreateFlags flags;
static const void *junk;

static void create_one(VkComputePipelineCreateInfo info)
{
    info.flags |= flags;
    struct vkw_flags2 wide;
    heaps_flag(&info, &wide);
    VkPipeline pipeline = VK_NULL_HANDLE;
    VkResult result = vkCreateComputePipelines(gpu.device, cache, 1, &info, NULL, &pipeline);
    CHECK(result == (pipeline ? VK_SUCCESS : VK_PIPELINE_COMPILE_REQUIRED));
    show_pipeline(pipeline);
}

/* Each module is destroyed before the next is made, so the driver reuses handles. */
static void create_chained(struct range range, const void *next)
{
    for (uint32_t i = range.first; i < range.end; i++) {
        VkComputePipelineCreateInfo info = gpu_compute(gpu_module(COMPUTE, i), NULL);
        info.pNext = next;
        create_one(info);
        vkDestroyShaderModule(gpu.device, info.stage.module, NULL);
    }
}

static void from_modules(struct range range)
{
    create_chained(range, NULL);
}

/* Modules of 64 KiB that no pipeline uses: a header with their number, then OpNop. */
static void create_ballast(struct range range)
{
    static uint32_t words[16384] = {0x07230203, 0x10000, 0, 1};
    for (size_t i = 5; i < VKW_COUNT(words); i++)
        words[i] = 0x10000;
    const VkShaderModuleCreateInfo info = {STYPE(SHADER_MODULE_CREATE_INFO),
                                           .codeSize = sizeof words, .pCode = words};
    for (words[2] = range.first; words[2] < range.end; words[2]++) {
        VkShaderModule module;
        CHECK_VK(vkCreateShaderModule(gpu.device, &info, NULL, &module));
        vkDestroyShaderModule(gpu.device, module, NULL);
    }
}

/* Asks again and again, without compiling, for up to a minute. */
static void until_warm(struct range range)
{
    VkComputePipelineCreateInfo info = gpu_compute(gpu_module(COMPUTE, range.first), NULL);
    info.flags = FAIL_ON_COMPILE;
    VkPipeline pipeline = VK_NULL_HANDLE;
    for (int i = 0; i < 6000; i++) {
        if (vkCreateComputePipelines(gpu.device, cache, 1, &info, NULL, &pipeline) == VK_SUCCESS)
            break;
        usleep(10000);
    }
    show_pipeline(pipeline);
    vkDestroyShaderModule(gpu.device, info.stage.module, NULL);
}

static void from_inline(struct range range)
{
    for (uint32_t i = range.first; i < range.end; i++) {
        struct spirv spirv;
        gpu_spirv(&spirv, COMPUTE, i);
        create_one(gpu_compute(VK_NULL_HANDLE, &spirv.info));
    }
}

static void print_identifiers(struct range range)
{
    for (uint32_t i = range.first; i < range.end; i++) {
        struct spirv spirv;
        gpu_spirv(&spirv, COMPUTE, i);
        VkShaderModuleIdentifierEXT identifier = {STYPE(SHADER_MODULE_IDENTIFIER_EXT)};
        DEVICE_CALL(vkGetShaderModuleCreateInfoIdentifierEXT)(gpu.device, &spirv.info, &identifier);
        printf("%s%s", i == range.first ? "" : ",",
               vkw_hex(VKW_BYTES(identifier.identifier, identifier.identifierSize)).text);
    }
}

static void from_identifiers(struct range range)
{
    for (char *rest = (char *)range.text; rest;) {
        uint8_t bytes[VK_MAX_SHADER_MODULE_IDENTIFIER_SIZE_EXT];
        size_t size;
        CHECK(vkw_hex_parse(strsep(&rest, ","), bytes, sizeof bytes, &size));
        const VkPipelineShaderStageModuleIdentifierCreateInfoEXT identifier = {
            STYPE(PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT), NULL, (uint32_t)size,
            bytes};
        VkComputePipelineCreateInfo info = gpu_compute(VK_NULL_HANDLE, &identifier);
        info.flags = FAIL_ON_COMPILE;
        create_one(info);
    }
}

static void in_one_call(struct range range, VkPipelineCreateFlags added, bool derives)
{
    VkComputePipelineCreateInfo infos[BATCH_MAX] = {0};
    VkPipeline pipelines[BATCH_MAX];
    uint32_t count = range.end - range.first;
    CHECK(count <= BATCH_MAX);
    for (uint32_t i = 0; i < count; i++) {
        infos[i] = gpu_compute(gpu_module(COMPUTE, range.first + i), NULL);
        infos[i].flags = flags | added;
        if (derives && i) {
            infos[i].flags |= VK_PIPELINE_CREATE_DERIVATIVE_BIT;
            infos[i].basePipelineIndex = (int32_t)i - 1;
        }
    }
    VkResult result = vkCreateComputePipelines(gpu.device, cache, count, infos, NULL, pipelines);
    bool all = true;
    for (uint32_t i = 0; i < count; i++) {
        all &= pipelines[i] != VK_NULL_HANDLE;
        show_pipeline(pipelines[i]);
        vkDestroyShaderModule(gpu.device, infos[i].stage.module, NULL);
    }
    CHECK(result == (all ? VK_SUCCESS : VK_PIPELINE_COMPILE_REQUIRED));
}

static void derived_batch(struct range range)
{
    in_one_call(range, VK_PIPELINE_CREATE_ALLOW_DERIVATIVES_BIT, true);
}

static void early_batch(struct range range)
{
    in_one_call(range, VK_PIPELINE_CREATE_EARLY_RETURN_ON_FAILURE_BIT, false);
}

static void with_feedback(struct range range)
{
    VkPipelineCreationFeedback whole = {0};
    VkPipelineCreationFeedback stage = {0};
    const VkPipelineCreationFeedbackCreateInfo info = {
        STYPE(PIPELINE_CREATION_FEEDBACK_CREATE_INFO), NULL, &whole, 1, &stage};
    create_chained(range, &info);
    printf(" %s", !(whole.flags & VK_PIPELINE_CREATION_FEEDBACK_VALID_BIT) ? "invalid"
                  : whole.flags & VK_PIPELINE_CREATION_FEEDBACK_APPLICATION_PIPELINE_CACHE_HIT_BIT
                      ? "from-own-cache"
                      : "valid");
}

static void with_flags2(struct range range)
{
    static const struct vkw_flags2 wide = {VKW_STYPE_FLAGS2};
    VkPipelineCreationFeedback feedback;
    const VkPipelineCreationFeedbackCreateInfo before = {
        STYPE(PIPELINE_CREATION_FEEDBACK_CREATE_INFO), &wide, &feedback};
    create_chained(range, range.first % 2 ? (const void *)&before : &wide);
}

static void with_capture(struct range range)
{
    create_chained(range, &(struct vkw_flags2){VKW_STYPE_FLAGS2, NULL, VKW_PIPELINE_CAPTURE_DATA});
}

#ifdef VK_KHR_pipeline_binary
/* Captures a pipeline's binaries, and creates it again from them alone. */
static void from_binaries(struct range range)
{
    VkComputePipelineCreateInfo info = gpu_compute(gpu_module(COMPUTE, range.first), NULL);
    info.pNext = &(struct vkw_flags2){VKW_STYPE_FLAGS2, NULL, VKW_PIPELINE_CAPTURE_DATA};
    VkPipelineBinaryCreateInfoKHR source = {STYPE(PIPELINE_BINARY_CREATE_INFO_KHR)};
    CHECK_VK(
        vkCreateComputePipelines(gpu.device, VK_NULL_HANDLE, 1, &info, NULL, &source.pipeline));
    vkDestroyShaderModule(gpu.device, info.stage.module, NULL);
    VkPipelineBinaryKHR binary;
    VkPipelineBinaryHandlesInfoKHR handles = {STYPE(PIPELINE_BINARY_HANDLES_INFO_KHR), NULL, 1,
                                              &binary};
    CHECK_VK(DEVICE_CALL(vkCreatePipelineBinariesKHR)(gpu.device, &source, NULL, &handles));
    show_pipeline(source.pipeline);

    info = gpu_compute(VK_NULL_HANDLE, NULL);
    info.pNext = &(VkPipelineBinaryInfoKHR){STYPE(PIPELINE_BINARY_INFO_KHR), NULL, 1, &binary};
    create_one(info);
    DEVICE_CALL(vkDestroyPipelineBinaryKHR)(gpu.device, binary, NULL);
}
#endif

static void with_unknown_struct(struct range range)
{
    create_chained(range, &(VkBaseInStructure){(VkStructureType)1000999000});
}

static VkPipeline create_graphics(VkGraphicsPipelineCreateInfo info)
{
    struct vkw_flags2 wide;
    heaps_flag(&info, &wide);
    VkPipeline pipeline;
    CHECK_VK(vkCreateGraphicsPipelines(gpu.device, cache, 1, &info, NULL, &pipeline));
    return pipeline;
}

static void whole_graphics(struct range range)
{
    const VkPipelineShaderStageCreateInfo stages[] = {
        gpu_stage(VERTEX, gpu_module(VERTEX, range.first), NULL),
        gpu_stage(FRAGMENT, gpu_module(FRAGMENT, range.first), NULL)};
    show_pipeline(create_graphics(gpu_graphics(stages, junk)));
    for (int i = 0; i < 2; i++)
        vkDestroyShaderModule(gpu.device, stages[i].module, NULL);
}

static VkPipeline create_part(VkGraphicsPipelineLibraryFlagsEXT part, uint32_t number)
{
    enum test_shader shader = part == PART(FRAGMENT_SHADER) ? FRAGMENT : VERTEX;
    const VkPipelineShaderStageCreateInfo stage =
        gpu_stage(shader, gpu_module(shader, number), NULL);
    VkGraphicsPipelineCreateInfo info = gpu_graphics(&stage, junk);
    const VkGraphicsPipelineLibraryCreateInfoEXT parts = {
        STYPE(GRAPHICS_PIPELINE_LIBRARY_CREATE_INFO_EXT), NULL, part};
    info.pNext = &parts;
    info.flags = VK_PIPELINE_CREATE_LIBRARY_BIT_KHR |
                 VK_PIPELINE_CREATE_RETAIN_LINK_TIME_OPTIMIZATION_INFO_BIT_EXT;
    info.stageCount = part == PART(FRAGMENT_SHADER) || part == PART(PRE_RASTERIZATION_SHADERS);
    if (part != PART(VERTEX_INPUT_INTERFACE)) {
        info.pVertexInputState = junk;
        info.pInputAssemblyState = junk;
    }
    if (part != PART(PRE_RASTERIZATION_SHADERS))
        info.pViewportState = junk;
    if (part != PART(FRAGMENT_OUTPUT_INTERFACE))
        info.pColorBlendState = junk;
    VkPipeline library = create_graphics(info);
    vkDestroyShaderModule(gpu.device, stage.module, NULL);
    return library;
}

/* Four libraries, a fast link and an optimised one. Three of the six have code to compile. */
static void from_libraries(struct range range)
{
    VkPipeline libraries[4];
    for (unsigned i = 0; i < 4; i++)
        libraries[i] = create_part(1U << i, range.first);
    const VkPipelineLibraryCreateInfoKHR links = {STYPE(PIPELINE_LIBRARY_CREATE_INFO_KHR), NULL, 4,
                                                  libraries};
    VkGraphicsPipelineCreateInfo info = {STYPE(GRAPHICS_PIPELINE_CREATE_INFO), &links,
                                         .layout = gpu.layout, .basePipelineIndex = -1};
    show_pipeline(create_graphics(info));
    info.flags = VK_PIPELINE_CREATE_LINK_TIME_OPTIMIZATION_BIT_EXT;
    show_pipeline(create_graphics(info));
    for (unsigned i = 0; i < 4; i++)
        show_pipeline(libraries[i]);
}

static VkRayTracingPipelineCreateInfoKHR describe_rays(const VkPipelineShaderStageCreateInfo *stage)
{
    static const VkRayTracingShaderGroupCreateInfoKHR group = {
        STYPE(RAY_TRACING_SHADER_GROUP_CREATE_INFO_KHR), .closestHitShader = VK_SHADER_UNUSED_KHR,
        .anyHitShader = VK_SHADER_UNUSED_KHR, .intersectionShader = VK_SHADER_UNUSED_KHR};
    return (VkRayTracingPipelineCreateInfoKHR){
        STYPE(RAY_TRACING_PIPELINE_CREATE_INFO_KHR),
        .stageCount = stage != NULL,
        .pStages = stage,
        .groupCount = stage != NULL,
        .pGroups = &group,
        .layout = gpu.layout,
    };
}

static VkResult create_rays(VkDeferredOperationKHR operation, uint32_t count,
                            const VkRayTracingPipelineCreateInfoKHR *infos, VkPipeline *pipelines)
{
    VkResult result = DEVICE_CALL(vkCreateRayTracingPipelinesKHR)(gpu.device, operation, cache,
                                                                  count, infos, NULL, pipelines);
    CHECK(result >= VK_SUCCESS);
    if (result == VK_OPERATION_DEFERRED_KHR)
        CHECK_VK(DEVICE_CALL(vkDeferredOperationJoinKHR)(gpu.device, operation));
    return result;
}

static void trace_rays(struct range range, VkDeferredOperationKHR operation)
{
    VkPipelineShaderStageCreateInfo stages[BATCH_MAX];
    VkRayTracingPipelineCreateInfoKHR infos[BATCH_MAX] = {0};
    VkPipeline pipelines[BATCH_MAX];
    uint32_t count = range.end - range.first;
    CHECK(count <= BATCH_MAX);
    for (uint32_t i = 0; i < count; i++) {
        stages[i] = gpu_stage(RAY_GENERATION, gpu_module(RAY_GENERATION, range.first + i), NULL);
        infos[i] = describe_rays(&stages[i]);
        infos[i].flags = VK_PIPELINE_CREATE_EARLY_RETURN_ON_FAILURE_BIT;
    }
    VkResult result = create_rays(operation, count, infos, pipelines);
    for (uint32_t i = 0; i < count; i++) {
        show_pipeline(pipelines[i]);
        vkDestroyShaderModule(gpu.device, stages[i].module, NULL);
    }
    if (operation)
        printf(" %s", result == VK_OPERATION_DEFERRED_KHR       ? "deferred"
                      : result == VK_OPERATION_NOT_DEFERRED_KHR ? "not-deferred"
                                                                : "done");
}

static void rays(struct range range)
{
    trace_rays(range, VK_NULL_HANDLE);
}

static void deferred_rays(struct range range)
{
    VkDeferredOperationKHR operation;
    CHECK_VK(DEVICE_CALL(vkCreateDeferredOperationKHR)(gpu.device, NULL, &operation));
    trace_rays(range, operation);
    CHECK_VK(DEVICE_CALL(vkGetDeferredOperationResultKHR)(gpu.device, operation));
    DEVICE_CALL(vkDestroyDeferredOperationKHR)(gpu.device, operation, NULL);
}

static void deferred_library(struct range range)
{
    VkDeferredOperationKHR operation;
    CHECK_VK(DEVICE_CALL(vkCreateDeferredOperationKHR)(gpu.device, NULL, &operation));
    const VkPipelineShaderStageCreateInfo stage =
        gpu_stage(RAY_GENERATION, gpu_module(RAY_GENERATION, range.first), NULL);
    const VkRayTracingPipelineInterfaceCreateInfoKHR interface = {
        STYPE(RAY_TRACING_PIPELINE_INTERFACE_CREATE_INFO_KHR), NULL, 16, 16};
    VkPipeline pipelines[2];
    VkRayTracingPipelineCreateInfoKHR infos[] = {describe_rays(&stage), describe_rays(NULL)};
    infos[0].flags = VK_PIPELINE_CREATE_LIBRARY_BIT_KHR;
    infos[1].pLibraryInfo = &(VkPipelineLibraryCreateInfoKHR){
        STYPE(PIPELINE_LIBRARY_CREATE_INFO_KHR), NULL, 1, pipelines};
    for (int i = 0; i < 2; i++) {
        infos[i].pLibraryInterface = &interface;
        create_rays(operation, 1, &infos[i], &pipelines[i]);
    }
    show_pipeline(pipelines[1]);
    show_pipeline(pipelines[0]);
    vkDestroyShaderModule(gpu.device, stage.module, NULL);
    DEVICE_CALL(vkDestroyDeferredOperationKHR)(gpu.device, operation, NULL);
}

#ifdef VK_EXT_shader_object
static void shader_objects(struct range range)
{
    for (uint32_t i = range.first; i < range.end; i++) {
        struct spirv spirv;
        gpu_spirv(&spirv, FRAGMENT, i);
        const VkShaderCreateInfoEXT info = {STYPE(SHADER_CREATE_INFO_EXT),
                                            .stage = VK_SHADER_STAGE_FRAGMENT_BIT,
                                            .codeType = VK_SHADER_CODE_TYPE_SPIRV_EXT,
                                            .codeSize = spirv.info.codeSize,
                                            .pCode = spirv.words,
                                            .pName = "main"};
        VkShaderEXT shader;
        CHECK_VK(DEVICE_CALL(vkCreateShadersEXT)(gpu.device, 1, &info, NULL, &shader));
        putchar('+');
        DEVICE_CALL(vkDestroyShaderEXT)(gpu.device, shader, NULL);
    }
}
#endif

static void load_cache(struct range range)
{
    VKW_AUTO(vkw_buffer) data = {0};
    CHECK(!range.text || vkw_file_read(range.text, 64 * VKW_MIB, &data, NULL) == VKW_OK);
    const VkPipelineCacheCreateInfo info = {STYPE(PIPELINE_CACHE_CREATE_INFO), NULL, 0, data.size,
                                            data.data};
    CHECK_VK(vkCreatePipelineCache(gpu.device, &info, NULL, &cache));
}

static void save_cache(struct range range)
{
    size_t size;
    CHECK_VK(vkGetPipelineCacheData(gpu.device, cache, &size, NULL));
    void *data = malloc(size);
    CHECK_VK(vkGetPipelineCacheData(gpu.device, cache, &size, data));
    CHECK(vkw_file_write(range.text, VKW_BYTES(data, size), 0600, NULL) == VKW_OK);
    free(data);
}

static void on_threads(struct range range)
{
    run_threads(from_modules, range);
}

/* The child goes on with the inherited device, and exits without destroying it. */
static void in_child(struct range range)
{
    run_in_child(from_modules, range);
}

static void forbid_compiling(struct range range)
{
    (void)range;
    flags = FAIL_ON_COMPILE;
}

static void use_junk(struct range range)
{
    (void)range;
    junk = (const void *)8;
}

static void close_device(struct range range)
{
    (void)range;
    if (cache)
        vkDestroyPipelineCache(gpu.device, cache, NULL);
    cache = VK_NULL_HANDLE;
    gpu_close();
}

/* Swaps the device with one that is kept aside, so that two can be alive at once. */
static void swap_device(struct range range)
{
    (void)range;
    static struct gpu aside;
    struct gpu was = gpu;
    gpu = aside;
    aside = was;
}

static void leave(struct range range)
{
    if (range.first)
        raise((int)range.first);
    exit(0);
}

static void open_device(void)
{
    gpu_open();
    gpu_make_layouts();
}

int main(int argc, char **argv)
{
    static const struct step steps[] = {
        {"modules", from_modules, true},
        {"ballast", create_ballast, true},
        {"until", until_warm, true},
        {"inline", from_inline, true},
        {"identify", print_identifiers, true},
        {"identifiers", from_identifiers, true},
        {"batch", derived_batch, true},
        {"early", early_batch, true},
        {"feedback", with_feedback, true},
        {"flags2", with_flags2, true},
        {"capture", with_capture, true},
#ifdef VK_KHR_pipeline_binary
        {"binaries", from_binaries, true},
#endif
        {"unknown", with_unknown_struct, true},
        {"graphics", whole_graphics, true},
        {"libraries", from_libraries, true},
        {"rays", rays, true},
        {"deferred", deferred_rays, true},
        {"deferred-library", deferred_library, true},
#ifdef VK_EXT_shader_object
        {"shaders", shader_objects, true},
#endif
        {"cache", load_cache, true},
        {"save", save_cache, true},
        {"threads", on_threads, true},
        {"fork", in_child, true},
        {"strict", forbid_compiling},
        {"junk", use_junk},
        {"close", close_device},
        {"swap", swap_device},
        {"exit", leave},
        {NULL},
    };
    (void)argc;
    run_steps(steps, open_device, argv + 1);
    close_device((struct range){0});
    return 0;
}
