#include "daemon/worker/create_pipeline.h"

#include <sys/mman.h>
#include <time.h>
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
    struct kept_object made;
    uint64_t flags; /* of a pipeline */
};

struct pipeline_build {
    struct worker_device *gpu;
    struct kept *kept;
    const Vkw__Build *request;
    struct vkw_arena *arena;
    struct part *parts;
    size_t count;
    struct vkw_map created; /* names to indexes */
    Vkw__WorkerReply *reply;
};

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

static enum vkw_code name_module(struct pipeline_build *build, const struct part *part,
                                 struct vkw_error *err)
{
    const struct worker_device *gpu = build->gpu;
    if (part->made.kind != VKW_KIND_MODULE || !part->made.bits || !gpu->identify_module ||
        build->request->mode != VKW__BUILD__MODE__COMPILE)
        return VKW_OK;
    VkShaderModuleIdentifierEXT identifier = {VK_STRUCTURE_TYPE_SHADER_MODULE_IDENTIFIER_EXT};
    gpu->identify_module(gpu->device, part->made.module, &identifier);
    return add_identifier(&identifier, VKW_FIELD(part->given->name), build->arena, build->reply,
                          err);
}

static enum vkw_code resolve(void *context, const struct vkw_ref *ref, uint64_t *handle,
                             struct vkw_identifier *identifier, struct vkw_error *err)
{
    const struct pipeline_build *build = context;
    const size_t *index = vkw_map_get(&build->created, &ref->name);
    const struct part *part = index ? &build->parts[*index] : NULL;
    if (!part || part->made.kind != ref->kind ||
        (!part->made.bits && !vkw_identifier_from(identifier, VKW_FIELD(part->given->identifier))))
        return vkw_fail(err, VKW_INVALID, "a %s is missing", vkw_kind_name(ref->kind));
    *handle = part->made.bits;
    return VKW_OK;
}

static VkResult call_create(VkDevice device, struct kept_object *made, const void *info,
                            VkPipelineCache cache)
{
    PFN_vkCreateSamplerYcbcrConversion conversion;
    PFN_vkCreateRenderPass2 pass2;
    PFN_vkCreateRayTracingPipelinesKHR ray_tracing;
    switch (made->kind) {
    case VKW_KIND_CONVERSION:
        conversion = DEVICE_CALL(device, vkCreateSamplerYcbcrConversion);
        return conversion ? conversion(device, info, NULL, &made->conversion)
                          : VK_ERROR_EXTENSION_NOT_PRESENT;
    case VKW_KIND_SET_LAYOUT:
        return vkCreateDescriptorSetLayout(device, info, NULL, &made->set_layout);
    case VKW_KIND_PIPELINE_LAYOUT:
        return vkCreatePipelineLayout(device, info, NULL, &made->layout);
    case VKW_KIND_RENDER_PASS:
        return vkCreateRenderPass(device, info, NULL, &made->pass);
    case VKW_KIND_RENDER_PASS2:
        pass2 = DEVICE_CALL(device, vkCreateRenderPass2);
        return pass2 ? pass2(device, info, NULL, &made->pass) : VK_ERROR_EXTENSION_NOT_PRESENT;
    case VKW_KIND_GRAPHICS:
        return vkCreateGraphicsPipelines(device, cache, 1, info, NULL, &made->pipeline);
    case VKW_KIND_COMPUTE:
        return vkCreateComputePipelines(device, cache, 1, info, NULL, &made->pipeline);
    default:
        ray_tracing = DEVICE_CALL(device, vkCreateRayTracingPipelinesKHR);
        return ray_tracing
                   ? ray_tracing(device, VK_NULL_HANDLE, cache, 1, info, NULL, &made->pipeline)
                   : VK_ERROR_EXTENSION_NOT_PRESENT;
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

/* Of all threads, as some drivers compile on their own. */
static uint64_t cpu_time_us(void)
{
    struct timespec time;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
    return (uint64_t)time.tv_sec * 1000000 + (uint64_t)time.tv_nsec / 1000;
}

/* Unless it `compiles`, VKW_NOT_FOUND is a miss. */
static enum vkw_code create_from(struct pipeline_build *build, struct part *part,
                                 VkPipelineCache cache, bool compiles, struct vkw_error *err)
{
    struct vkw_resolver resolver = {resolve, build};
    if (!compiles)
        resolver.pipeline_flags = VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT;
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_DECODE_LIMIT};
    void *info;
    VKW_TRY(vkw_decode(&part->object, &resolver, &arena, &info, err));
    enum vkw_kind kind = part->made.kind;
    if (kind == VKW_KIND_SAMPLER)
        return create_result(
            sampler_create(build->gpu, &build->kept->borders, info, &part->made.sampler), kind,
            err);
    if (compiles && vkw_kind_is_pipeline(kind))
        clear_stack();
    return create_result(call_create(build->gpu->device, &part->made, info, cache), kind, err);
}

static enum vkw_code read_blob(struct pipeline_build *build, VkPipelineCache cache,
                               struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) blob = {0};
    VKW_TRY(gpu_read_cache(build->gpu, cache, VKW_BLOB_MAX, &blob, err));
    build->reply->blob = vkw_binary_copy(build->arena, blob.data, blob.size);
    return VKW_OK;
}

/* With a fresh cache, whose data is then the pipeline's blob if it `reads`. */
static enum vkw_code create_alone(struct pipeline_build *build, struct part *part, bool compiles,
                                  bool reads, struct vkw_error *err)
{
    VkPipelineCache cache;
    VKW_TRY(gpu_create_cache(build->gpu, (struct vkw_bytes){0}, &cache, err));
    enum vkw_code code = create_from(build, part, cache, compiles, err);
    if (code == VKW_OK && reads)
        code = read_blob(build, cache, err);
    vkDestroyPipelineCache(build->gpu->device, cache, NULL);
    return code;
}

static enum vkw_code find_cache(const struct pipeline_build *build, uint64_t id,
                                struct kept_cache **cache, struct vkw_error *err)
{
    *cache = vkw_map_get(&build->kept->caches, &id);
    return *cache ? VKW_OK : vkw_fail(err, VKW_UNAVAILABLE, "the worker has no such cache");
}

static size_t size_now(const struct pipeline_build *build, const struct kept_cache *cache)
{
    size_t size = 0;
    vkGetPipelineCacheData(build->gpu->device, cache->cache, &size, NULL);
    return size;
}

static bool has_own_modules(const struct part *part)
{
    for (size_t i = 0; i < part->object.ref_count; i++)
        if (part->object.refs[i].kind == VKW_KIND_MODULE)
            return true;
    return false;
}

/* VKW_NOT_FOUND if it has to be compiled. An empty cache goes first: a fast link needs no more, and
 * a hit that it gives too would say nothing of a candidate. */
static enum vkw_code create_without_compiling(struct pipeline_build *build, struct part *part,
                                              struct vkw_error *err)
{
    const Vkw__Build *request = build->request;
    if (!request->n_candidates && has_own_modules(part))
        return VKW_NOT_FOUND;
    enum vkw_code code = create_alone(build, part, false, true, err);
    for (size_t i = 0; i < request->n_candidates && code == VKW_NOT_FOUND; i++) {
        struct kept_cache *candidate;
        VKW_TRY(find_cache(build, request->candidates[i], &candidate, err));
        code = create_from(build, part, candidate->cache, false, err);
        if (code)
            continue;
        build->reply->cache = request->candidates[i];
        /* It has more by now than the blob that it came from. */
        if (size_now(build, candidate) != candidate->size) {
            build->reply->cache = 0;
            return read_blob(build, candidate->cache, err);
        }
    }
    return code;
}

static enum vkw_code compile(struct pipeline_build *build, struct part *part, struct vkw_error *err)
{
    uint64_t given = build->request->cache;
    if (!given)
        return create_alone(build, part, true, true, err);
    enum vkw_code code = create_without_compiling(build, part, err);
    if (code != VKW_NOT_FOUND)
        return code;
    struct kept_cache *group;
    VKW_TRY(find_cache(build, given, &group, err));
    VKW_TRY(create_from(build, part, group->cache, true, err));
    build->reply->cache = given;
    size_t before = group->size;
    group->size = size_now(build, group);
    return group->size == before ? VKW_OK : read_blob(build, group->cache, err);
}

/* A library that RADV takes from a cache keeps its SPIR-V in place of its NIR, so that every
 * optimised link of it repeats the compiler's front end. */
static bool wants_libraries_compiled(const struct pipeline_build *build)
{
    return build->request->mode == VKW__BUILD__MODE__COMPILE &&
           build->gpu->target.driver_id == VK_DRIVER_ID_MESA_RADV &&
           (build->parts[build->count - 1].flags &
            VK_PIPELINE_CREATE_LINK_TIME_OPTIMIZATION_BIT_EXT);
}

/* A library has a cache apart from the pipeline's, so that a blob holds no library's code. */
static enum vkw_code create_pipeline(struct pipeline_build *build, struct part *part,
                                     struct vkw_error *err)
{
    Vkw__Build__Mode mode = build->request->mode;
    bool compiles = mode != VKW__BUILD__MODE__VERIFY;
    if (mode == VKW__BUILD__MODE__DRIVER_CACHE)
        return create_from(build, part, VK_NULL_HANDLE, true, err);
    if (mode == VKW__BUILD__MODE__COMPILE && part == &build->parts[build->count - 1])
        return compile(build, part, err);
    if (!part->given->cache || wants_libraries_compiled(build))
        return create_alone(build, part, compiles, false, err);
    struct kept_cache *loaded;
    VKW_TRY(find_cache(build, part->given->cache, &loaded, err));
    return create_from(build, part, loaded->cache, compiles, err);
}

static enum vkw_code create(struct pipeline_build *build, struct part *part, struct vkw_error *err)
{
    if (part->made.kind == VKW_KIND_MODULE) {
        VkShaderModuleCreateInfo info = module_info(part->object.body);
        return gpu_result(vkCreateShaderModule(build->gpu->device, &info, NULL, &part->made.module),
                          "module", err);
    }
    if (!vkw_kind_is_pipeline(part->made.kind))
        return create_from(build, part, VK_NULL_HANDLE, true, err);
    uint64_t (*now)(void) =
        build->request->mode == VKW__BUILD__MODE__COMPILE ? cpu_time_us : vkw_now_us;
    uint64_t start = now();
    enum vkw_code code = create_pipeline(build, part, err);
    build->reply->time_us = now() - start;
    return code;
}

/* Of the pipelines that are asked for, only a library can be needed again. */
static enum vkw_code provide(struct pipeline_build *build, struct part *part, struct vkw_error *err)
{
    if (!part->given->object.len)
        return VKW_OK;
    bool last = part == &build->parts[build->count - 1];
    const struct kept_object *known = vkw_map_get(&build->kept->names, part->given->name.data);
    if (known && !last) {
        part->made = *known;
        return VKW_OK;
    }
    enum vkw_code code = create(build, part, err);
    bool is_library = part->flags & VK_PIPELINE_CREATE_LIBRARY_BIT_KHR;
    if (last && vkw_kind_is_pipeline(part->made.kind) && (code || !is_library)) {
        vkDestroyPipeline(build->gpu->device, part->made.pipeline, NULL);
        return code;
    }
    return code ? code : kept_add(build->kept, build->gpu, part->given->name.data, part->made, err);
}

static enum vkw_code check(const struct pipeline_build *build, const struct device_caps *caps,
                           struct part *part, struct vkw_error *err)
{
    part->made.kind = VKW_KIND_MODULE;
    if (part->given->name.len != VKW_HASH_SIZE)
        return vkw_fail(err, VKW_INVALID, "a part has no name");
    if (part->given->kept) {
        const struct kept_object *known = vkw_map_get(&build->kept->names, part->given->name.data);
        build->reply->start_over |= !known;
        if (known)
            part->made = *known;
    }
    if (!part->given->object.len)
        return VKW_OK;
    VKW_TRY(vkw_object_parse(VKW_FIELD(part->given->object), &part->object, err));
    part->made.kind = part->object.kind;
    if (part->object.kind == VKW_KIND_MODULE)
        return support_module(caps, part->object.body, err);
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_DECODE_LIMIT};
    void *info;
    VKW_TRY(vkw_decode(&part->object, NULL, &arena, &info, err));
    if (part->object.kind == VKW_KIND_GRAPHICS || part->object.kind == VKW_KIND_RAY_TRACING)
        part->flags = vkw_pipeline_flags(info);
    return support_object(caps, part->object.kind, info, err);
}

/* The daemon sends each only once, whether or not it is needed now. */
static enum vkw_code load_caches(struct pipeline_build *build, struct vkw_error *err)
{
    const Vkw__Build *request = build->request;
    for (size_t i = 0; i < request->n_caches; i++)
        VKW_TRY(kept_add_cache(build->kept, build->gpu, request->caches[i], err));
    return VKW_OK;
}

static enum vkw_code create_all(struct pipeline_build *build, struct vkw_error *err)
{
    struct device_caps caps = build->gpu->caps;
    caps.needed = VKW_ARENA_NEW(build->arena, bool, caps.extension_count);
    if (!caps.needed)
        return vkw_fail_memory(err);
    /* Backwards, as what the pipeline itself lacks makes the best reason. */
    for (size_t i = build->count; i--;)
        VKW_TRY(check(build, &caps, &build->parts[i], err));
    build->reply->start_over |= build->request->resumes && !gpu_provides(build->gpu, caps.needed);
    if (build->reply->start_over)
        return VKW_NOT_FOUND;
    VKW_TRY(gpu_provide(build->gpu, caps.needed, err));
    VKW_TRY(load_caches(build, err));
    for (size_t i = 0; i < build->count; i++) {
        VKW_TRY(provide(build, &build->parts[i], err));
        VKW_TRY(name_module(build, &build->parts[i], err));
        size_t *index = vkw_map_put(&build->created, build->parts[i].given->name.data, NULL);
        if (!index)
            return vkw_fail_memory(err);
        *index = i;
    }
    return build->arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code build_pipeline(struct worker_device *gpu, struct kept *kept,
                             const Vkw__Build *request, struct vkw_arena *arena,
                             Vkw__WorkerReply *reply, struct vkw_error *err)
{
    struct pipeline_build build = {
        .gpu = gpu,
        .kept = kept,
        .request = request,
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
    if (!request->resumes)
        kept_clear(kept, gpu);
    reply->start_over = request->resumes && !kept->objects.size && !kept->caches.count;
    enum vkw_code code = create_all(&build, err);
    vkw_map_finish(&build.created);
    reply->hit = code == VKW_OK;
    /* The next pipeline may need a border colour's slot for another. */
    reply->keeps = request->keeps && reply->hit &&
                   memcmp(&kept->borders, &(struct vkw_border_table){0}, sizeof kept->borders) == 0;
    if (!reply->keeps)
        kept_clear(kept, gpu);
    return code == VKW_NOT_FOUND ? VKW_OK : code;
}
