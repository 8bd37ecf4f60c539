#include <stdio.h>
#include <stdlib.h>

#include "deploy/sample/sample.h"
#include "lib/foz/foz.h"
#include "lib/recipe/profile.h"
#include "lib/util/file.h"
#include "lib/util/text.h"
#include "noise.comp.h"

#define VARIANTS_MAX 1000000

static struct vkw_buffer archive;
static struct vkw_foz_writer *writer;
static struct vkw_buffer names; /* of struct vkw_named; a handle is an index plus 1 */
static struct vkw_map handles = {sizeof(struct vkw_hash), sizeof(uint64_t)};
static struct vkw_hash profile_name;
static unsigned pipeline_count;
static struct vkw_error error = {.message = "out of memory"};

static void require(bool condition)
{
    if (condition)
        return;
    fprintf(stderr, "vkwarm-sample: %s\n", error.message);
    exit(1);
}

static uint64_t write_once(struct vkw_bytes bytes, const struct vkw_named *named)
{
    bool added;
    uint64_t *handle = vkw_map_put(&handles, &named->ref.name, &added);
    require(handle);
    if (!added)
        return *handle;
    vkw_buffer_append(&names, named, sizeof *named);
    require(!names.failed && !vkw_foz_write_object(writer, bytes, &error));
    if (vkw_kind_is_pipeline(named->ref.kind)) {
        require(!vkw_foz_write_use(writer, &named->ref.name, &profile_name, &error));
        pipeline_count++;
    }
    return *handle = names.size / sizeof *named;
}

static enum vkw_code name_handle(void *context, enum vkw_kind family, uint64_t handle,
                                 struct vkw_named *named, struct vkw_error *err)
{
    (void)context, (void)family, (void)err;
    *named = ((const struct vkw_named *)names.data)[handle - 1];
    return VKW_OK;
}

uint64_t sample_add(enum vkw_kind kind, const void *info)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_named named;
    require(!vkw_encode(kind, info, &(struct vkw_namer){name_handle}, &bytes, &named, &error));
    return write_once(VKW_VIEW(bytes), &named);
}

VkPipelineShaderStageCreateInfo sample_stage(VkShaderStageFlagBits stage, struct vkw_bytes spirv)
{
    struct vkw_named named = {.ref = {VKW_KIND_MODULE, vkw_hash_of(spirv)}};
    return (VkPipelineShaderStageCreateInfo){STYPE(PIPELINE_SHADER_STAGE_CREATE_INFO),
                                             .stage = stage, .pName = "main",
                                             .module = (VkShaderModule)write_once(spirv, &named)};
}

VkPipelineLayout sample_layout(VkDescriptorType first, const VkSampler *immutable)
{
    VkDescriptorSetLayoutBinding bindings[] = {
        {0, first, 1, VK_SHADER_STAGE_ALL, immutable},
        {1, VK_DESCRIPTOR_TYPE_STORAGE_BUFFER, 1, VK_SHADER_STAGE_ALL},
    };
    VkDescriptorSetLayoutCreateInfo set_info = {STYPE(DESCRIPTOR_SET_LAYOUT_CREATE_INFO),
                                                .bindingCount = 2, .pBindings = bindings};
    VkDescriptorSetLayout set = SAMPLE_ADD(VkDescriptorSetLayout, SET_LAYOUT, &set_info);
    VkPushConstantRange matrix = {VK_SHADER_STAGE_VERTEX_BIT, 0, 64};
    VkPipelineLayoutCreateInfo info = {STYPE(PIPELINE_LAYOUT_CREATE_INFO), .setLayoutCount = 1,
                                       .pSetLayouts = &set, .pushConstantRangeCount = 1,
                                       .pPushConstantRanges = &matrix};
    return SAMPLE_ADD(VkPipelineLayout, PIPELINE_LAYOUT, &info);
}

const VkSpecializationInfo *sample_constants(unsigned variant)
{
    static struct {
        uint32_t rounds;
        float seed;
    } data;
    static const VkSpecializationMapEntry entries[] = {{0, 0, 4}, {1, 4, 4}};
    static const VkSpecializationInfo info = {2, entries, sizeof data, &data};
    data.rounds = 2 + variant % 6;
    data.seed = (float)variant;
    return &info;
}

static void add_compute(const VkSpecializationInfo *constants, const void *chain)
{
    VkComputePipelineCreateInfo info = {
        STYPE(COMPUTE_PIPELINE_CREATE_INFO),
        .pNext = chain,
        .stage = SAMPLE_STAGE(COMPUTE_BIT, noise_comp),
        .layout = sample_layout(VK_DESCRIPTOR_TYPE_COMBINED_IMAGE_SAMPLER, NULL),
    };
    info.stage.pSpecializationInfo = constants;
    sample_add(VKW_KIND_COMPUTE, &info);
}

static void add_basic(void)
{
    add_compute(NULL, NULL);
    add_compute(NULL, &(struct vkw_flags2){VKW_STYPE_FLAGS2, NULL,
                                           VK_PIPELINE_CREATE_DISABLE_OPTIMIZATION_BIT});
    sample_basic();
}

/* Empty with headers that lack descriptor heaps. */
static void add_heaps(void)
{
#ifdef VK_EXT_descriptor_heap
    const VkDescriptorSetAndBindingMappingEXT mappings[] = {
        {STYPE(DESCRIPTOR_SET_AND_BINDING_MAPPING_EXT), .bindingCount = 1,
         .resourceMask = VK_SPIRV_RESOURCE_TYPE_COMBINED_SAMPLED_IMAGE_BIT_EXT,
         .source = VK_DESCRIPTOR_MAPPING_SOURCE_HEAP_WITH_CONSTANT_OFFSET_EXT,
         .sourceData.constantOffset.pEmbeddedSampler =
             &(VkSamplerCreateInfo){STYPE(SAMPLER_CREATE_INFO)}},
        {STYPE(DESCRIPTOR_SET_AND_BINDING_MAPPING_EXT), .firstBinding = 1, .bindingCount = 1,
         .resourceMask = VK_SPIRV_RESOURCE_TYPE_ALL_EXT,
         .source = VK_DESCRIPTOR_MAPPING_SOURCE_PUSH_ADDRESS_EXT},
    };
    VkComputePipelineCreateInfo info = {
        STYPE(COMPUTE_PIPELINE_CREATE_INFO),
        .pNext = &(struct vkw_flags2){VKW_STYPE_FLAGS2, NULL,
                                      VK_PIPELINE_CREATE_2_DESCRIPTOR_HEAP_BIT_EXT},
        .stage = SAMPLE_STAGE(COMPUTE_BIT, noise_comp),
    };
    info.stage.pNext = &(VkShaderDescriptorSetAndBindingMappingInfoEXT){
        STYPE(SHADER_DESCRIPTOR_SET_AND_BINDING_MAPPING_INFO_EXT),
        .mappingCount = VKW_COUNT(mappings), .pMappings = mappings};
    sample_add(VKW_KIND_COMPUTE, &info);
#endif
}

static void add_profile(void)
{
    /* Fossilize's replayer leaves mesh shaders off unless the archive asks for them. */
    struct vkw_feature_set task_and_mesh = {
        VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_MESH_SHADER_FEATURES_EXT, 0x3};
    struct vkw_profile profile = {.application = "vkwarm-sample",
                                  .api_version = VK_API_VERSION_1_3,
                                  .partial = true,
                                  .feature_count = 1,
                                  .features = &task_and_mesh};
    VKW_AUTO(vkw_buffer) bytes = {0};
    require(!vkw_profile_encode(&profile, &bytes, &error) &&
            !vkw_foz_write_object(writer, VKW_VIEW(bytes), &error));
    profile_name = vkw_hash_of(VKW_VIEW(bytes));
}

static bool add_set(const char *word)
{
    static const struct {
        const char *name;
        void (*add)(void);
    } sets[] = {{"basic", add_basic},  {"ycbcr", sample_ycbcr}, {"libraries", sample_libraries},
                {"mesh", sample_mesh}, {"heaps", add_heaps},    {"rays", sample_rays}};
    for (size_t i = 0; i < VKW_COUNT(sets); i++) {
        if (strcmp(word, sets[i].name) == 0) {
            sets[i].add();
            return true;
        }
    }
    uint64_t count;
    if (!vkw_parse_number(word, &count) || count > VARIANTS_MAX)
        return false;
    for (unsigned variant = 0; variant < count; variant++) {
        if (variant % 2)
            sample_graphics(variant);
        else
            add_compute(sample_constants(variant), NULL);
    }
    return true;
}

int main(int argc, char **argv)
{
    require((writer = vkw_foz_writer_create(&archive)));
    add_profile();
    bool understood = argc > 2;
    for (int i = 2; i < argc && understood; i++)
        understood = add_set(argv[i]);
    if (!understood) {
        fputs("Usage: vkwarm-sample FILE SET...\n"
              "Writes a Fossilize archive, and prints how many pipelines it has. A SET is basic,\n"
              "ycbcr, libraries, mesh, heaps, rays, or a number of specialized pipelines.\n",
              stderr);
        return 2;
    }
    require(!vkw_file_write(argv[1], VKW_VIEW(archive), 0644, &error));
    printf("%u\n", pipeline_count);
    return 0;
}
