#include "daemon/worker/create_pipeline.h"

#include <sys/mman.h>
#include <unistd.h>

#include "daemon/worker/sampler.h"
#include "daemon/worker/support.h"
#include "lib/recipe/codec.h"
#include "lib/util/clock.h"
#include "lib/util/message.h"

#define STACK_CLEARED (512 * VKW_KIB)
#define STACK_USUAL (144 * VKW_KIB)

struct part {
    const Vkw__Part *given;
    struct vkw_object object;
    union {
        uint64_t bits;
        VkShaderModule module;
        VkSamplerYcbcrConversion conversion;
        VkSampler sampler;
        VkDescriptorSetLayout set_layout;
        VkPipelineLayout layout;
        VkRenderPass pass;
        VkPipeline pipeline;
    };
};

struct pipeline_build {
    struct worker_device *gpu;
    Vkw__Build__Mode mode;
    struct vkw_arena *arena;
    struct part *parts;
    size_t count;
    struct vkw_map created; /* names to indexes */
    struct vkw_border_table borders;
    Vkw__WorkerReply *reply;
};

/* The core name, or the extension's where the app's version is too old for that. */
#define DEVICE_CALL(device, name) ((PFN_##name)device_call(device, #name, #name "KHR"))

static PFN_vkVoidFunction device_call(VkDevice device, const char *name, const char *extension_name)
{
    PFN_vkVoidFunction call = vkGetDeviceProcAddr(device, name);
    return call ? call : vkGetDeviceProcAddr(device, extension_name);
}

static VkShaderModuleCreateInfo module_info(struct vkw_bytes spirv)
{
    return (VkShaderModuleCreateInfo){.sType = VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO,
                                      .codeSize = spirv.size,
                                      .pCode = (const void *)spirv.data};
}

static enum vkw_code add_identifier(const VkShaderModuleIdentifierEXT *identifier,
                                    struct vkw_bytes module, struct vkw_arena *arena,
                                    Vkw__WorkerReply *reply, struct vkw_error *err)
{
    Vkw__Identifier *entry = vkw_message_create(&vkw__identifier__descriptor, arena);
    if (!entry)
        return vkw_fail_memory(err);
    entry->module = vkw_binary_copy(arena, module.data, module.size);
    entry->identifier = vkw_binary_copy(arena, identifier->identifier,
                                        VKW_MIN(identifier->identifierSize, VKW_IDENTIFIER_MAX));
    VKW_PUSH(arena, reply, identifiers, entry);
    return arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code build_identifier(const struct worker_device *gpu, struct vkw_bytes spirv,
                               struct vkw_arena *arena, Vkw__WorkerReply *reply,
                               struct vkw_error *err)
{
    if (!gpu->identify)
        return VKW_OK;
    VkShaderModuleCreateInfo info = module_info(spirv);
    VkShaderModuleIdentifierEXT identifier = {VK_STRUCTURE_TYPE_SHADER_MODULE_IDENTIFIER_EXT};
    gpu->identify(gpu->device, &info, &identifier);
    struct vkw_hash name = vkw_hash_of(spirv);
    return add_identifier(&identifier, VKW_BYTES(&name, sizeof name), arena, reply, err);
}

static enum vkw_code create_module(struct pipeline_build *build, struct part *part,
                                   struct vkw_error *err)
{
    const struct worker_device *gpu = build->gpu;
    if (!part->object.body.size)
        return VKW_OK;
    VkShaderModuleCreateInfo info = module_info(part->object.body);
    VKW_TRY(
        gpu_result(vkCreateShaderModule(gpu->device, &info, NULL, &part->module), "module", err));
    if (build->mode != VKW__BUILD__MODE__COMPILE || !gpu->identify_module)
        return VKW_OK;
    VkShaderModuleIdentifierEXT identifier = {VK_STRUCTURE_TYPE_SHADER_MODULE_IDENTIFIER_EXT};
    gpu->identify_module(gpu->device, part->module, &identifier);
    return add_identifier(&identifier, VKW_FIELD(part->given->name), build->arena, build->reply,
                          err);
}

static enum vkw_code resolve(void *context, const struct vkw_ref *ref, uint64_t *handle,
                             struct vkw_identifier *identifier, struct vkw_error *err)
{
    const struct pipeline_build *build = context;
    const size_t *index = vkw_map_get(&build->created, &ref->name);
    const struct part *part = index ? &build->parts[*index] : NULL;
    if (!part || part->object.kind != ref->kind ||
        (!part->bits && !vkw_identifier_from(identifier, VKW_FIELD(part->given->identifier))))
        return vkw_fail(err, VKW_INVALID, "a %s is missing", vkw_kind_name(ref->kind));
    *handle = part->bits;
    return VKW_OK;
}

static VkResult call_create(VkDevice device, struct part *part, const void *info,
                            VkPipelineCache cache)
{
    PFN_vkCreateSamplerYcbcrConversion conversion;
    PFN_vkCreateRenderPass2 pass2;
    PFN_vkCreateRayTracingPipelinesKHR ray_tracing;
    switch (part->object.kind) {
    case VKW_KIND_CONVERSION:
        conversion = DEVICE_CALL(device, vkCreateSamplerYcbcrConversion);
        return conversion ? conversion(device, info, NULL, &part->conversion)
                          : VK_ERROR_EXTENSION_NOT_PRESENT;
    case VKW_KIND_SET_LAYOUT:
        return vkCreateDescriptorSetLayout(device, info, NULL, &part->set_layout);
    case VKW_KIND_PIPELINE_LAYOUT:
        return vkCreatePipelineLayout(device, info, NULL, &part->layout);
    case VKW_KIND_RENDER_PASS:
        return vkCreateRenderPass(device, info, NULL, &part->pass);
    case VKW_KIND_RENDER_PASS2:
        pass2 = DEVICE_CALL(device, vkCreateRenderPass2);
        return pass2 ? pass2(device, info, NULL, &part->pass) : VK_ERROR_EXTENSION_NOT_PRESENT;
    case VKW_KIND_GRAPHICS:
        return vkCreateGraphicsPipelines(device, cache, 1, info, NULL, &part->pipeline);
    case VKW_KIND_COMPUTE:
        return vkCreateComputePipelines(device, cache, 1, info, NULL, &part->pipeline);
    default:
        ray_tracing = DEVICE_CALL(device, vkCreateRayTracingPipelinesKHR);
        return ray_tracing
                   ? ray_tracing(device, VK_NULL_HANDLE, cache, 1, info, NULL, &part->pipeline)
                   : VK_ERROR_EXTENSION_NOT_PRESENT;
    }
}

static void destroy(VkDevice device, const struct part *part)
{
    switch (part->bits ? vkw_kind_family(part->object.kind) : VKW_KIND_END) {
    case VKW_KIND_MODULE:
        vkDestroyShaderModule(device, part->module, NULL);
        break;
    case VKW_KIND_CONVERSION:
        DEVICE_CALL(device, vkDestroySamplerYcbcrConversion)(device, part->conversion, NULL);
        break;
    case VKW_KIND_SAMPLER:
        vkDestroySampler(device, part->sampler, NULL);
        break;
    case VKW_KIND_SET_LAYOUT:
        vkDestroyDescriptorSetLayout(device, part->set_layout, NULL);
        break;
    case VKW_KIND_PIPELINE_LAYOUT:
        vkDestroyPipelineLayout(device, part->layout, NULL);
        break;
    case VKW_KIND_RENDER_PASS:
        vkDestroyRenderPass(device, part->pass, NULL);
        break;
    case VKW_KIND_GRAPHICS:
        vkDestroyPipeline(device, part->pipeline, NULL);
        break;
    default:
        break;
    }
}

static enum vkw_code create_result(VkResult result, enum vkw_kind kind, struct vkw_error *err)
{
    if (result == VK_PIPELINE_COMPILE_REQUIRED)
        return vkw_fail(err, VKW_NOT_FOUND, "the driver would have to compile it");
    if (result == VK_ERROR_EXTENSION_NOT_PRESENT)
        return vkw_fail(err, VKW_UNSUPPORTED, "its profile does not enable what a %s needs",
                        vkw_kind_name(kind));
    return gpu_result(result, vkw_kind_name(kind), err);
}

/* Compilers have bugs that read stack which they never wrote: RADV 22.3 crashes on one valid
 * pipeline, or not, depending on what was compiled before it. So every compile gets the stack of a
 * new process. */
__attribute__((noinline)) static void clear_stack(void)
{
    char below[STACK_CLEARED];
    /* Few compiles reach the deep part, and writing it would empty the processor's cache. */
    size_t page = (size_t)getpagesize();
    size_t edge = -(uintptr_t)below % page;
    size_t deep = (sizeof below - STACK_USUAL) / page * page;
    if (madvise(below + edge, deep, MADV_DONTNEED) != 0)
        deep = 0;
    explicit_bzero(below, edge);
    explicit_bzero(below + edge + deep, sizeof below - edge - deep);
}

/* Every pipeline has a cache of its own, so that a blob holds no library's code. */
static enum vkw_code create_pipeline(struct pipeline_build *build, struct part *part,
                                     const void *info, struct vkw_error *err)
{
    const struct worker_device *gpu = build->gpu;
    if (build->mode != VKW__BUILD__MODE__VERIFY)
        clear_stack();
    uint64_t start = vkw_now_us();
    VkPipelineCache cache = VK_NULL_HANDLE;
    if (build->mode != VKW__BUILD__MODE__DRIVER_CACHE)
        VKW_TRY(gpu_create_cache(gpu, VKW_FIELD(part->given->blob), &cache, err));
    enum vkw_code code =
        create_result(call_create(gpu->device, part, info, cache), part->object.kind, err);
    build->reply->time_us = vkw_now_us() - start;

    bool last = part == &build->parts[build->count - 1];
    if (code == VKW_OK && last && build->mode == VKW__BUILD__MODE__COMPILE) {
        VKW_AUTO(vkw_buffer) blob = {0};
        code = gpu_read_cache(gpu, cache, VKW_BLOB_MAX, &blob, err);
        build->reply->blob = vkw_binary_copy(build->arena, blob.data, blob.size);
    }
    vkDestroyPipelineCache(gpu->device, cache, NULL);
    return code;
}

static enum vkw_code create(struct pipeline_build *build, struct part *part, struct vkw_error *err)
{
    enum vkw_kind kind = part->object.kind;
    if (kind == VKW_KIND_MODULE)
        return create_module(build, part, err);
    struct vkw_resolver resolver = {resolve, build};
    if (build->mode == VKW__BUILD__MODE__VERIFY)
        resolver.pipeline_flags = VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT;
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_DECODE_LIMIT};
    void *info;
    VKW_TRY(vkw_decode(&part->object, &resolver, &arena, &info, err));
    if (vkw_kind_is_pipeline(kind))
        return create_pipeline(build, part, info, err);
    VkResult result = kind == VKW_KIND_SAMPLER
                          ? sampler_create(build->gpu, &build->borders, info, &part->sampler)
                          : call_create(build->gpu->device, part, info, VK_NULL_HANDLE);
    return create_result(result, kind, err);
}

static enum vkw_code check(const struct device_caps *caps, struct part *part, struct vkw_error *err)
{
    part->object.kind = VKW_KIND_MODULE;
    if (part->given->name.len != VKW_HASH_SIZE)
        return vkw_fail(err, VKW_INVALID, "a part has no name");
    if (!part->given->object.len)
        return VKW_OK;
    VKW_TRY(vkw_object_parse(VKW_FIELD(part->given->object), &part->object, err));
    if (part->object.kind == VKW_KIND_MODULE)
        return support_module(caps, part->object.body, err);
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_DECODE_LIMIT};
    void *info;
    VKW_TRY(vkw_decode(&part->object, NULL, &arena, &info, err));
    return support_object(caps, part->object.kind, info, err);
}

static enum vkw_code create_all(struct pipeline_build *build, struct vkw_error *err)
{
    struct device_caps caps = build->gpu->caps;
    caps.needed = VKW_ARENA_NEW(build->arena, bool, caps.extension_count);
    if (!caps.needed)
        return vkw_fail_memory(err);
    /* Backwards, as what the pipeline itself lacks makes the best reason. */
    for (size_t i = build->count; i--;)
        VKW_TRY(check(&caps, &build->parts[i], err));
    VKW_TRY(gpu_provide(build->gpu, caps.needed, err));
    for (size_t i = 0; i < build->count; i++) {
        VKW_TRY(create(build, &build->parts[i], err));
        size_t *index = vkw_map_put(&build->created, build->parts[i].given->name.data, NULL);
        if (!index)
            return vkw_fail_memory(err);
        *index = i;
    }
    return build->arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code build_pipeline(struct worker_device *gpu, const Vkw__Build *request,
                             struct vkw_arena *arena, Vkw__WorkerReply *reply,
                             struct vkw_error *err)
{
    struct pipeline_build build = {
        .gpu = gpu,
        .mode = request->mode,
        .arena = arena,
        .parts = VKW_ARENA_NEW(arena, struct part, request->n_parts),
        .count = request->n_parts,
        .created = VKW_MAP(struct vkw_hash, size_t),
        .reply = reply,
    };
    if (!build.parts)
        return vkw_fail_memory(err);
    for (size_t i = 0; i < build.count; i++)
        build.parts[i].given = request->parts[i];
    enum vkw_code code = create_all(&build, err);
    for (size_t i = build.count; i--;)
        destroy(gpu->device, &build.parts[i]);
    vkw_map_finish(&build.created);
    reply->hit = code == VKW_OK;
    return code == VKW_NOT_FOUND ? VKW_OK : code;
}
