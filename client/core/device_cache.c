#include "client/core/device_cache.h"

#include <stdlib.h>

#include "client/core/app_name.h"
#include "client/core/stage_identifiers.h"
#include "lib/recipe/options.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define SPARE_BYTES_MAX (512 * VKW_KIB)

/* The memory that one call needs, kept so that a hit allocates next to nothing. */
struct workspace {
    struct workspace *next;
    struct encoded_info encoding;
    struct vkw_blob_reader reader;
    struct vkw_arena arena;
};

enum vkw_code device_cache_init(struct device_cache *device,
                                const struct vkw_client_options *options,
                                struct vkw_profile profile, size_t blob_budget,
                                struct run_stats *stats, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) encoded = {0};
    const struct vkw_options launch = vkw_options_current();
    profile.options = launch.text;
    profile.executable = app_executable();
    VKW_TRY(vkw_profile_encode(&profile, &encoded, err));
    struct vkw_named named = {.ref = {VKW_KIND_PROFILE, vkw_hash_of(VKW_VIEW(encoded))}};
    *device = (struct device_cache){
        .target = *options->target,
        .variant = vkw_profile_variant(&profile, &named.ref.name),
        .has_identifiers = vkw_profile_enables(&profile, "shaderModuleIdentifier"),
        .profile = encoded_object_create(&named, VKW_VIEW(encoded), VKW_BYTES(NULL, 0),
                                         VKW_BYTES(NULL, 0)),
    };
    if (!device->profile)
        return vkw_fail_memory(err);
    enum vkw_code code = recorder_create(options, device->profile, stats, &device->recorder, err);
    if (code) {
        encoded_object_release(device->profile);
        return code;
    }
    handle_map_init(&device->map);
    blob_cache_init(&device->blobs, &device->driver, blob_budget);
    fork_mutex_init(&device->mutex, NULL, NULL);
    return VKW_OK;
}

static void destroy_workspace(struct workspace *workspace)
{
    encoded_info_finish(&workspace->encoding);
    vkw_blob_reader_finish(&workspace->reader);
    vkw_arena_finish(&workspace->arena);
    free(workspace);
}

void device_cache_finish(struct device_cache *device)
{
    recorder_destroy(device->recorder);
    blob_cache_finish(&device->blobs);
    handle_map_finish(&device->map);
    encoded_object_release(device->profile);
    fork_mutex_finish(&device->mutex);
    while (device->spares) {
        struct workspace *spare = device->spares;
        device->spares = spare->next;
        destroy_workspace(spare);
    }
}

static struct workspace *take_workspace(struct device_cache *device)
{
    fork_mutex_lock(&device->mutex);
    struct workspace *spare = device->spares;
    if (spare)
        device->spares = spare->next;
    fork_mutex_unlock(&device->mutex);
    return spare ? spare : calloc(1, sizeof *spare);
}

static void return_workspace(struct device_cache *device, struct workspace *workspace)
{
    if (workspace->reader.stored.capacity + workspace->reader.plain.capacity +
            workspace->encoding.encoded.capacity >
        SPARE_BYTES_MAX) {
        destroy_workspace(workspace);
        return;
    }
    vkw_arena_clear(&workspace->arena);
    fork_mutex_lock(&device->mutex);
    workspace->next = device->spares;
    device->spares = workspace;
    fork_mutex_unlock(&device->mutex);
}

static bool find_module(void *context, const struct vkw_identifier *identifier,
                        struct vkw_hash *module)
{
    struct device_cache *device = context;
    const struct sources *sources = &device->sources;
    return pack_cache_find_module(recorder_pack_cache(device->recorder), identifier, module) ||
           (sources->find_module && sources->find_module(sources->context, identifier, module));
}

void device_cache_track_module(struct device_cache *device, uint64_t handle, struct vkw_bytes spirv,
                               struct vkw_bytes alias)
{
    struct vkw_hash name = vkw_hash_of(spirv);
    if (handle)
        handle_map_add_module(&device->map, handle, &name);
    recorder_add_module(device->recorder, &name, spirv, alias);
}

void device_cache_record_inline_modules(struct device_cache *device,
                                        const struct encoded_info *encoding)
{
    const struct inline_module *modules = (const void *)encoding->inline_modules.data;
    for (size_t i = 0; i < VKW_LENGTH(encoding->inline_modules, *modules); i++)
        recorder_add_module(device->recorder, &modules[i].name, modules[i].spirv,
                            VKW_BYTES(NULL, 0));
}

enum vkw_code device_cache_track(struct device_cache *device, enum vkw_kind kind, uint64_t handle,
                                 const void *info, struct vkw_error *err)
{
    if (kind == VKW_KIND_MODULE) {
        const VkShaderModuleCreateInfo *module = info;
        device_cache_track_module(device, handle, VKW_BYTES(module->pCode, module->codeSize),
                                  VKW_BYTES(NULL, 0));
        return VKW_OK;
    }
    VkSamplerCreateInfo sampler;
    vkw_border_slot border = {VKW_STYPE_BORDER_SLOT};
    if (kind == VKW_KIND_SAMPLER && vkw_border_needs_slot(device->target.driver_id, info) &&
        (border.slot = handle_map_take_border_slot(&device->map, handle))) {
        sampler = *(const VkSamplerCreateInfo *)info;
        border.pNext = sampler.pNext;
        sampler.pNext = &border;
        info = &sampler;
    }
    struct workspace *workspace = take_workspace(device);
    enum vkw_code code = workspace ? encoded_info_write(&workspace->encoding, &device->map, kind,
                                                        info, find_module, device, err)
                                   : vkw_fail_memory(err);
    struct encoded_object *object = code ? NULL : encoded_info_keep(&workspace->encoding);
    if (object)
        device_cache_record_inline_modules(device, &workspace->encoding);
    handle_map_add(&device->map, vkw_kind_family(kind), handle, object);
    if (!code && !object)
        code = vkw_fail_memory(err);
    encoded_object_release(object);
    if (workspace)
        return_workspace(device, workspace);
    return code;
}

/* The driver is told to refuse rather than compile. So success proves a hit, and a blob that does
 * not fit leaves the program's own call, with its own cache, to be made unchanged. */
static bool create_from(struct device_cache *device, struct workspace *workspace, const void *info,
                        const VkAllocationCallbacks *allocator, VkPipelineCache cache,
                        struct attempt *attempt)
{
    const struct driver *driver = &device->driver;
    enum vkw_kind kind = workspace->encoding.named.ref.kind;
    union pipeline_info copy;
    info_copy(&copy, kind, info);
    /* Alone, it has no base to point to. Deriving is only a hint. */
    uint64_t clear = info_derives_by_index(&copy, kind) ? VK_PIPELINE_CREATE_DERIVATIVE_BIT : 0;
    if (clear)
        *info_base(&copy, kind).index = -1;
    /* RADV hashes a layout that Vulkan ignores, as an interface library's. Its blob has none. */
    if (kind == VKW_KIND_GRAPHICS && !workspace->encoding.named.has_layout)
        copy.graphics.layout = VK_NULL_HANDLE;
    uint64_t set =
        driver->can_refuse ? VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT : 0;
    if (!info_change_flags(&copy, set, clear, &workspace->arena))
        return false;
    union pipeline_info identified = copy;
    bool identifies =
        driver->can_refuse && device->has_identifiers &&
        stage_identifiers_put(&identified, &workspace->encoding,
                              recorder_pack_cache(device->recorder), &workspace->arena);
    /* Some drivers give some hits only with the SPIR-V at hand. */
    VkPipeline pipeline = VK_NULL_HANDLE;
    bool created = (identifies && driver_create(driver, kind, cache, 1, &identified, allocator,
                                                &pipeline) == VK_SUCCESS) ||
                   driver_create(driver, kind, cache, 1, &copy, allocator, &pipeline) == VK_SUCCESS;
    if (created)
        attempt->pipeline = pipeline;
    return created;
}

/* On a cache hit, RADV retains only a library's own stages, and not those that it links. A later
 * optimised link would then lack shaders. */
static bool is_unsafe_to_serve(const void *info)
{
    const uint64_t retaining = VK_PIPELINE_CREATE_LIBRARY_BIT_KHR |
                               VK_PIPELINE_CREATE_RETAIN_LINK_TIME_OPTIMIZATION_INFO_BIT_EXT;
    if ((vkw_pipeline_flags(info) & retaining) != retaining)
        return false;
    const VkPipelineLibraryCreateInfoKHR *links =
        vkw_chain_find(info, VK_STRUCTURE_TYPE_PIPELINE_LIBRARY_CREATE_INFO_KHR);
    return links && links->libraryCount;
}

/* An empty blob is all that a link needs where linking compiles nothing, as on Turnip. With stages
 * of its own, it means that the driver keeps nothing in caches. */
static bool is_worth_trying(const struct encoded_info *encoding, const void *info, size_t blob_size)
{
    return blob_size > EMPTY_BLOB_MAX ? !is_unsafe_to_serve(info) : !encoding->has_stages;
}

/* Gives `blob` the candidate's bytes, if they are the ones that it stands for, and this target's.
 */
static bool load(struct device_cache *device, struct loaded_blob *blob,
                 const struct blob_candidate *read)
{
    bool fits = blob_id_equal(&read->id, &blob->id) && vkw_target_owns(&device->target, read->blob);
    return blob_cache_load(&device->blobs, blob, fits ? read->blob : VKW_BYTES(NULL, 0));
}

static struct blob_candidate find_blob(struct device_cache *device, struct pack_cache *pack_cache,
                                       struct workspace *workspace, size_t rank, bool reads)
{
    const struct vkw_hash *recipe = &workspace->encoding.named.ref.name;
    const struct sources *sources = &device->sources;
    if (sources->find_blob && recorder_is_remote(device->recorder))
        return sources->find_blob(sources->context, recipe,
                                  reads ? &workspace->reader.plain : NULL);
    return pack_cache_find_blob(pack_cache, recipe, device->variant, rank,
                                reads ? &workspace->reader : NULL);
}

/* NULL if there is none that the driver may have. */
static struct loaded_blob *hold_blob(struct device_cache *device, struct pack_cache *pack_cache,
                                     struct workspace *workspace, size_t rank,
                                     struct blob_candidate *candidate)
{
    /* Where nothing is kept, the data will be needed. */
    *candidate = find_blob(device, pack_cache, workspace, rank, !device->blobs.budget);
    while (candidate->id.size) {
        struct blob_id id = candidate->id;
        struct loaded_blob *blob = blob_cache_hold(&device->blobs, &id);
        if (!blob || blob->cache)
            return blob;
        if (!candidate->blob.size)
            *candidate = find_blob(device, pack_cache, workspace, rank, true);
        if (load(device, blob, candidate))
            return blob;
        blob_cache_release(&device->blobs, blob);
        /* Otherwise the packs changed between the two searches. */
        if (blob_id_equal(&id, &candidate->id))
            break;
    }
    return NULL;
}

void device_cache_load_ahead(struct device_cache *device, const struct vkw_hash *recipe,
                             struct vkw_blob_reader *reader)
{
    struct pack_cache *pack_cache = recorder_pack_cache(device->recorder);
    struct blob_candidate found =
        pack_cache_find_blob(pack_cache, recipe, device->variant, 0, NULL);
    struct loaded_blob *blob =
        found.id.size ? blob_cache_hold_ahead(&device->blobs, &found.id) : NULL;
    if (!blob)
        return;
    found = pack_cache_find_blob(pack_cache, recipe, device->variant, 0, reader);
    load(device, blob, &found);
    blob_cache_release(&device->blobs, blob);
}

static enum lookup_result try_blobs(struct device_cache *device, struct pack_cache *pack_cache,
                                    struct workspace *workspace, const void *info,
                                    const VkAllocationCallbacks *allocator, struct attempt *attempt)
{
    enum lookup_result found = LOOKUP_RESULT_ABSENT;
    bool damaged = false;
    bool more = true;
    for (size_t rank = 0; more && !attempt->pipeline; rank++) {
        struct blob_candidate candidate;
        struct loaded_blob *blob = hold_blob(device, pack_cache, workspace, rank, &candidate);
        more = candidate.more;
        damaged |= candidate.damaged;
        if (!blob)
            continue;
        attempt->primed |= candidate.exact;
        attempt->cost_us = candidate.cost_us;
        attempt->blob = candidate.id;
        attempt->rank = rank;
        if (is_worth_trying(&workspace->encoding, info, candidate.id.size) &&
            create_from(device, workspace, info, allocator, blob->cache, attempt))
            found = device->driver.can_refuse ? LOOKUP_RESULT_HIT : LOOKUP_RESULT_LOADED;
        else
            found = attempt->primed ? LOOKUP_RESULT_REJECTED : LOOKUP_RESULT_OTHER_PROFILE;
        blob_cache_release(&device->blobs, blob);
    }
    if (damaged)
        recorder_count(device->recorder, VKW__COUNTER__DAMAGED);
    return found;
}

static void try_in(struct device_cache *device, struct pack_cache *pack_cache,
                   struct workspace *workspace, enum vkw_kind kind, const void *info,
                   const VkAllocationCallbacks *allocator, struct attempt *attempt)
{
    struct encoded_info *encoding = &workspace->encoding;
    struct vkw_error error;
    uint64_t flags = vkw_pipeline_flags(info);
    enum vkw_code code =
        flags & VKW_PIPELINE_CAPTURE_DATA
            ? vkw_fail(&error, VKW_UNSUPPORTED, "capturing its data rules out a cache")
            : encoded_info_write(encoding, &device->map, kind, info, find_module, device, &error);
    if (code) {
        vkw_log(VKW_LOG_DEBUG, "a %s has no recipe: %s", vkw_kind_name(kind), error.message);
        attempt->reason = strdup(error.message);
        attempt->found = code == VKW_NOT_FOUND ? LOOKUP_RESULT_UNNAMED : LOOKUP_RESULT_UNSUPPORTED;
        return;
    }
    attempt->compiles = encoding->has_stages || kind != VKW_KIND_GRAPHICS ||
                        (flags & VK_PIPELINE_CREATE_LINK_TIME_OPTIMIZATION_BIT_EXT);
    attempt->has_stages = encoding->has_stages;
    attempt->is_named = !encoding->unresolved_ids.size;
    attempt->recipe = encoding->named.ref.name;
    attempt->found = attempt->is_named
                         ? try_blobs(device, pack_cache, workspace, info, allocator, attempt)
                         : LOOKUP_RESULT_ABSENT;
    if (!attempt->primed || attempt->found == LOOKUP_RESULT_REJECTED) {
        device_cache_record_inline_modules(device, encoding);
        attempt->object = encoded_info_keep(encoding);
    } else if (attempt->is_library) {
        attempt->object = encoded_object_of_name(&encoding->named);
    }
    if (attempt->compiles && !attempt->pipeline)
        vkw_log(VKW_LOG_DEBUG, "%s %.16s missed: %s", vkw_kind_name(kind),
                vkw_hash_hex(&encoding->named.ref.name).text,
                attempt->found == LOOKUP_RESULT_ABSENT ? "there is no blob"
                : attempt->primed                      ? "the driver rejected its blob"
                                                       : "its blobs are for other profiles");
}

void device_cache_try(struct device_cache *device, enum vkw_kind kind, const void *info,
                      const VkAllocationCallbacks *allocator, struct attempt *attempt)
{
    *attempt = (struct attempt){
        .compiles = true,
        .is_library = vkw_pipeline_flags(info) & VK_PIPELINE_CREATE_LIBRARY_BIT_KHR,
    };
    struct pack_cache *pack_cache = recorder_pack_cache(device->recorder);
    struct workspace *workspace = pack_cache->disabled ? NULL : take_workspace(device);
    if (workspace) {
        try_in(device, pack_cache, workspace, kind, info, allocator, attempt);
        return_workspace(device, workspace);
        attempt->missed_at = attempt->pipeline ? 0 : vkw_now_us();
    }
}

/* A library that is on its way to the daemon ahead of its links need not stay in memory. */
static void track_library(struct device_cache *device, struct encoded_object *object,
                          bool sent_ahead, VkPipeline pipeline)
{
    struct encoded_object *name =
        sent_ahead && !object->unresolved_count ? encoded_object_of_name(&object->named) : NULL;
    handle_map_add(&device->map, VKW_KIND_GRAPHICS, VKW_HANDLE_BITS(pipeline),
                   name ? name : object);
    encoded_object_release(name);
}

static void report_miss(struct recorder *recorder, const struct attempt *attempt,
                        Vkw__Counter cause)
{
    uint64_t waited_us = attempt->missed_at ? vkw_now_us() - attempt->missed_at : 0;
    struct miss miss = {attempt->is_named ? &attempt->recipe : NULL, cause,
                        (uint32_t)VKW_MIN(waited_us / (attempt->companions + 1ULL), UINT32_MAX),
                        attempt->reason};
    if (attempt->found == LOOKUP_RESULT_UNDONE)
        miss.reason = "it was ready, but went to the driver with a batch that was not";
    else if (!miss.recipe && !miss.reason)
        miss.reason = "it names a shader by an identifier that no pack has";
    recorder_add_miss(recorder, &miss);
}

static void count_miss(struct recorder *recorder, const struct attempt *attempt, Vkw__Counter cause)
{
    recorder_count(recorder, cause);
    report_miss(recorder, attempt, cause);
}

void device_cache_conclude(struct device_cache *device, const struct attempt *attempt,
                           VkPipeline pipeline)
{
    struct recorder *recorder = device->recorder;
    bool missed = attempt->compiles && attempt->found == LOOKUP_RESULT_ABSENT;
    bool rejected = attempt->compiles && attempt->found == LOOKUP_RESULT_REJECTED;
    enum submit_news news = missed ? SUBMIT_MISSED : rejected ? SUBMIT_REJECTED : SUBMIT_PLAIN;
    bool queued = attempt->found >= LOOKUP_RESULT_ABSENT && (rejected || !attempt->primed) &&
                  recorder_add_use(recorder, attempt->object, news, attempt->captured);
    /* In a batch, only the uses that missed keep their place before the others. */
    if (attempt->is_library && pipeline)
        track_library(device, attempt->object, queued && missed, pipeline);
    bool is_first = attempt->is_named && recorder_add_first_use(recorder, &attempt->recipe);
    if (!attempt->compiles)
        return;
    switch (attempt->found) {
    case LOOKUP_RESULT_HIT:
        /* A cold run would have compiled it only once. */
        recorder_add_hit(recorder, is_first ? attempt->cost_us : 0);
        break;
    case LOOKUP_RESULT_ABSENT:
        /* The daemon counts it, as it knows the cause. */
        report_miss(recorder, attempt, VKW__COUNTER__NEVER_SEEN);
        break;
    case LOOKUP_RESULT_UNSUPPORTED:
        count_miss(recorder, attempt, VKW__COUNTER__UNSUPPORTED_STRUCT);
        break;
    case LOOKUP_RESULT_UNNAMED:
        count_miss(recorder, attempt, VKW__COUNTER__NEVER_SEEN);
        break;
    case LOOKUP_RESULT_UNDONE:
        count_miss(recorder, attempt, VKW__COUNTER__NOT_PRIMED);
        break;
    case LOOKUP_RESULT_OTHER_PROFILE:
        count_miss(recorder, attempt, VKW__COUNTER__OTHER_PROFILE);
        break;
    case LOOKUP_RESULT_REJECTED:
        count_miss(recorder, attempt, VKW__COUNTER__REJECTED);
        break;
    default:
        break;
    }
}

void device_cache_drop(struct attempt *attempt)
{
    encoded_object_release(attempt->object);
    attempt->object = NULL;
    free(attempt->reason);
    attempt->reason = NULL;
}
