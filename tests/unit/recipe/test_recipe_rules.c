/* What counts in a recipe, case by case, and the bytes of released recipes. */
#include "lib/recipe/spirv.h"
#include "tests/unit/recipe/naming.h"

#define TYPE(name) .sType = VK_STRUCTURE_TYPE_##name
#define HANDLE(type, number) ((type)(uintptr_t)(number))
/* Reading it ends the test. */
#define DANGLING ((void *)8)

/* Holds its own state, so it is changed in place and never copied. */
static struct {
    VkGraphicsPipelineCreateInfo info;
    VkPipelineShaderStageCreateInfo stages[2];
    VkPipelineVertexInputStateCreateInfo input;
    VkPipelineInputAssemblyStateCreateInfo assembly;
    VkPipelineViewportStateCreateInfo viewport;
    VkPipelineRasterizationStateCreateInfo raster;
    VkPipelineMultisampleStateCreateInfo samples;
    VkPipelineColorBlendAttachmentState attachment;
    VkPipelineColorBlendStateCreateInfo blend;
    VkDynamicState states[8];
    VkPipelineDynamicStateCreateInfo dynamic;
    VkFormat format;
    VkPipelineRenderingCreateInfo rendering;
} it;

static int make_triangle(void **state)
{
    (void)state;
    it = (__typeof__(it)){
        .info = {TYPE(GRAPHICS_PIPELINE_CREATE_INFO), .pNext = &it.rendering, .stageCount = 2,
                 .pStages = it.stages, .pVertexInputState = &it.input,
                 .pInputAssemblyState = &it.assembly, .pViewportState = &it.viewport,
                 .pRasterizationState = &it.raster, .pMultisampleState = &it.samples,
                 .pColorBlendState = &it.blend, .pDynamicState = &it.dynamic,
                 .layout = HANDLE(VkPipelineLayout, 3)},
        .stages = {{.stage = VK_SHADER_STAGE_VERTEX_BIT,
                    .module = HANDLE(VkShaderModule, 1),
                    .pName = "main"},
                   {.stage = VK_SHADER_STAGE_FRAGMENT_BIT,
                    .module = HANDLE(VkShaderModule, 2),
                    .pName = "main"}},
        .assembly.topology = VK_PRIMITIVE_TOPOLOGY_TRIANGLE_LIST,
        .viewport = {.viewportCount = 1, .scissorCount = 1},
        .raster.lineWidth = 1,
        .samples.rasterizationSamples = VK_SAMPLE_COUNT_1_BIT,
        .attachment.colorWriteMask = 15,
        .blend = {.attachmentCount = 1, .pAttachments = &it.attachment},
        .states = {VK_DYNAMIC_STATE_VIEWPORT, VK_DYNAMIC_STATE_SCISSOR},
        .dynamic = {.dynamicStateCount = 2, .pDynamicStates = it.states},
        .format = VK_FORMAT_R8G8B8A8_UNORM,
        .rendering = {TYPE(PIPELINE_RENDERING_CREATE_INFO), .colorAttachmentCount = 1,
                      .pColorAttachmentFormats = &it.format},
    };
    return 0;
}

static uint64_t key(void)
{
    return key_of(VKW_KIND_GRAPHICS, &it.info);
}

static void make_dynamic(VkDynamicState state)
{
    it.states[it.dynamic.dynamicStateCount++] = state;
}

#define DOES_NOT_COUNT(change)                                                                     \
    do {                                                                                           \
        uint64_t before_ = key();                                                                  \
        change;                                                                                    \
        assert_int_equal(key(), before_);                                                          \
    } while (0)

#define COUNTS(change)                                                                             \
    do {                                                                                           \
        uint64_t before_ = key();                                                                  \
        change;                                                                                    \
        assert_int_not_equal(key(), before_);                                                      \
    } while (0)

/* CI runs this against the oldest and the newest headers. A change here breaks every stored recipe.
 */
TEST(released_bytes_stay_as_they_are)
{
    VkSpecializationInfo constants = {1, &(VkSpecializationMapEntry){7, 0, 4}, 4, "\x2c\x01\0\0"};
    VkPipelineShaderStageRequiredSubgroupSizeCreateInfo size = {
        TYPE(PIPELINE_SHADER_STAGE_REQUIRED_SUBGROUP_SIZE_CREATE_INFO), .requiredSubgroupSize = 64};
    VkComputePipelineCreateInfo compute = {
        .flags = VK_PIPELINE_CREATE_DISPATCH_BASE_BIT,
        .stage = {.pNext = &size,
                  .stage = VK_SHADER_STAGE_COMPUTE_BIT,
                  .module = HANDLE(VkShaderModule, 'm'),
                  .pName = "main",
                  .pSpecializationInfo = &constants},
        .layout = HANDLE(VkPipelineLayout, 'l'),
    };
    static const char expected[] = "\x01\x0a\x02"                         /* version, kind, refs */
                                   "\x01mmmmmmmmmmmmmmmmmmmmmmmmmmmmmmmm" /* the module */
                                   "\x06llllllllllllllllllllllllllllllll" /* the layout */
                                   "\x00\x10"                             /* no chain; flags */
                                   "\x01\xe9\xf1\xf8\xdc\x03\x40"         /* the stage's chain */
                                   "\x00\x20\x01\x04main"     /* flags, stage, module, name */
                                   "\x01\x01\x01\x07\x00\x04" /* one map entry */
                                   "\x04\x01\x2c\x01\x00\x00" /* the data */
                                   "\x02";                    /* the layout */
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_named named;
    ASSERT_OK(vkw_encode(VKW_KIND_COMPUTE, &compute, &(struct vkw_namer){name_handle}, &bytes,
                         &named, &err));
    assert_int_equal(bytes.size, sizeof expected - 1);
    assert_memory_equal(bytes.data, expected, bytes.size);
    assert_int_equal(key(), 0x46bd004f1c4d733c);
}

TEST(ignored_pointers_are_not_read)
{
    DOES_NOT_COUNT(it.viewport.pViewports = DANGLING; it.viewport.pScissors = DANGLING);
    DOES_NOT_COUNT(it.info.pTessellationState = DANGLING);
    DOES_NOT_COUNT(it.info.pDepthStencilState = DANGLING);
    DOES_NOT_COUNT(it.input.pVertexBindingDescriptions = DANGLING);
    COUNTS(make_dynamic(VK_DYNAMIC_STATE_VERTEX_INPUT_EXT));
    DOES_NOT_COUNT(it.info.pVertexInputState = DANGLING);
    COUNTS(it.stages[0].stage = VK_SHADER_STAGE_MESH_BIT_EXT);
    DOES_NOT_COUNT(it.info.pInputAssemblyState = DANGLING);
    COUNTS(it.raster.rasterizerDiscardEnable = VK_TRUE);
    DOES_NOT_COUNT(it.info.pViewportState = DANGLING; it.info.pMultisampleState = DANGLING;
                   it.info.pColorBlendState = DANGLING;
                   it.rendering.pColorAttachmentFormats = DANGLING);

    VkDescriptorSetLayoutBinding binding = {0, VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER, 2};
    VkDescriptorSetLayoutCreateInfo layout = {.bindingCount = 1, .pBindings = &binding};
    uint64_t plain = key_of(VKW_KIND_SET_LAYOUT, &layout);
    binding.pImmutableSamplers = DANGLING;
    assert_int_equal(key_of(VKW_KIND_SET_LAYOUT, &layout), plain);
}

TEST(a_library_has_only_its_own_parts)
{
    VkGraphicsPipelineLibraryCreateInfoEXT parts = {
        TYPE(GRAPHICS_PIPELINE_LIBRARY_CREATE_INFO_EXT),
        .flags = VK_GRAPHICS_PIPELINE_LIBRARY_VERTEX_INPUT_INTERFACE_BIT_EXT};
    it.rendering.pNext = &parts;
    it.info.flags = VK_PIPELINE_CREATE_LIBRARY_BIT_KHR;
    DOES_NOT_COUNT(
        it.info.pStages = DANGLING; it.info.pRasterizationState = DANGLING;
        it.info.pViewportState = DANGLING; it.info.pMultisampleState = DANGLING;
        it.info.pColorBlendState = DANGLING; it.rendering.pColorAttachmentFormats = DANGLING;
        it.info.layout = HANDLE(VkPipelineLayout, 9); it.info.renderPass = HANDLE(VkRenderPass, 9));
    COUNTS(it.assembly.topology = VK_PRIMITIVE_TOPOLOGY_LINE_LIST);
}

TEST(dynamic_state_replaces_the_static_value)
{
    COUNTS(it.raster.cullMode = VK_CULL_MODE_BACK_BIT);
    COUNTS(make_dynamic(VK_DYNAMIC_STATE_CULL_MODE));
    DOES_NOT_COUNT(it.raster.cullMode = VK_CULL_MODE_FRONT_BIT);
    DOES_NOT_COUNT(make_dynamic(VK_DYNAMIC_STATE_CULL_MODE));
    DOES_NOT_COUNT(it.states[0] = VK_DYNAMIC_STATE_SCISSOR;
                   it.states[1] = VK_DYNAMIC_STATE_VIEWPORT);
    COUNTS(make_dynamic(VK_DYNAMIC_STATE_RASTERIZER_DISCARD_ENABLE));
    DOES_NOT_COUNT(it.raster.rasterizerDiscardEnable = VK_TRUE);
    COUNTS(it.attachment.colorWriteMask = 1);
    DOES_NOT_COUNT(it.blend.blendConstants[2] = 1);
    COUNTS(make_dynamic(VK_DYNAMIC_STATE_PRIMITIVE_TOPOLOGY));
    COUNTS(it.assembly.topology = VK_PRIMITIVE_TOPOLOGY_POINT_LIST);
}

TEST(a_stipple_that_was_never_set_does_not_count)
{
    VkPipelineRasterizationLineStateCreateInfoEXT line = {
        TYPE(PIPELINE_RASTERIZATION_LINE_STATE_CREATE_INFO_EXT)};
    it.raster.pNext = &line;
    /* Released keys have these. */
    COUNTS(line.lineStippleFactor = 256);
    COUNTS(line.lineStippleFactor = 704686080; line.lineStipplePattern = 24547);
    DOES_NOT_COUNT(line.lineStippleFactor = 3687939328; line.lineStipplePattern = 29795);
    COUNTS(line.stippledLineEnable = VK_TRUE);
    COUNTS(line.lineStipplePattern = 1);
}

TEST(flags2_are_the_flags)
{
    struct vkw_flags2 wide = {VKW_STYPE_FLAGS2,
                              .flags = VK_PIPELINE_CREATE_DISABLE_OPTIMIZATION_BIT};
    COUNTS(it.info.flags = VK_PIPELINE_CREATE_DISABLE_OPTIMIZATION_BIT);
    DOES_NOT_COUNT(it.rendering.pNext = &wide; it.info.flags = 0);
    DOES_NOT_COUNT(wide.flags |= VK_PIPELINE_CREATE_FAIL_ON_PIPELINE_COMPILE_REQUIRED_BIT);
    COUNTS(wide.flags = 1ULL << 34);

    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_named named;
    struct vkw_object object;
    void *decoded;
    ASSERT_OK(vkw_encode(VKW_KIND_GRAPHICS, &it.info, &(struct vkw_namer){name_handle}, &bytes,
                         &named, &err));
    ASSERT_OK(vkw_object_parse(VKW_VIEW(bytes), &object, &err));
    ASSERT_OK(vkw_decode(&object, &(struct vkw_resolver){resolve_ref, NULL, 0x100}, &arena,
                         &decoded, &err));
    assert_int_equal(vkw_pipeline_flags(decoded), 1ULL << 34 | 0x100);
}

static enum vkw_code name_code(void *context, struct vkw_bytes spirv, struct vkw_hash *name,
                               struct vkw_error *err)
{
    (void)context, (void)err;
    *name = name_of(spirv.data[0]);
    return VKW_OK;
}

static enum vkw_code name_identifier(void *context, const struct vkw_identifier *identifier,
                                     struct vkw_hash *name, struct vkw_error *err)
{
    return name_code(context, VKW_IDENTIFIER_VIEW(*identifier), name, err);
}

TEST(a_module_inline_spirv_and_an_identifier_are_one_stage)
{
    const struct vkw_namer namer = {name_handle, name_code, name_identifier};
    VkShaderModuleCreateInfo code = {TYPE(SHADER_MODULE_CREATE_INFO), .codeSize = 4,
                                     .pCode = &(uint32_t){1}};
    VkPipelineShaderStageModuleIdentifierCreateInfoEXT identifier = {
        TYPE(PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT), .identifierSize = 1,
        .pIdentifier = (const uint8_t *)"\1"};
    VkPipelineShaderStageModuleIdentifierCreateInfoEXT none = {identifier.sType, &code, 0,
                                                               DANGLING};
    const void *chains[] = {&code, &identifier, &none};
    uint64_t with_module = key();
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_named named;
    it.stages[0].module = VK_NULL_HANDLE;
    for (size_t i = 0; i < VKW_COUNT(chains); i++) {
        it.stages[0].pNext = chains[i];
        ASSERT_OK(vkw_encode(VKW_KIND_GRAPHICS, &it.info, &namer, &bytes, &named, &err));
        assert_int_equal(vkw_load64(&named.ref.name), with_module);
    }
    it.stages[0].pNext = &identifier;
    identifier.identifierSize = 33;
    ASSERT_FAILS(vkw_encode(VKW_KIND_GRAPHICS, &it.info, &namer, &bytes, &named, &err), VKW_INVALID,
                 "1 to 32");
    identifier.identifierSize = 0;
    ASSERT_FAILS(vkw_encode(VKW_KIND_GRAPHICS, &it.info, &namer, &bytes, &named, &err), VKW_INVALID,
                 "no module");
}

TEST(a_struct_is_never_dropped)
{
    struct vkw_hash unused;
    VkBaseInStructure link = {(VkStructureType)1000999000};
    it.raster.pNext = &link;
    ASSERT_FAILS(try_key(VKW_KIND_GRAPHICS, &it.info, &unused, &err), VKW_UNSUPPORTED,
                 "sType 1000999000");
    link.sType = VK_STRUCTURE_TYPE_GRAPHICS_PIPELINE_SHADER_GROUPS_CREATE_INFO_NV;
    ASSERT_FAILS(try_key(VKW_KIND_GRAPHICS, &it.info, &unused, &err), VKW_UNSUPPORTED,
                 "ShaderGroups");
    link = (VkBaseInStructure){VK_STRUCTURE_TYPE_PIPELINE_CREATION_FEEDBACK_CREATE_INFO, &link};
    ASSERT_FAILS(try_key(VKW_KIND_GRAPHICS, &it.info, &unused, &err), VKW_LIMIT, "pNext chain");
}

TEST(a_chain_may_have_any_length)
{
    static VkBaseInStructure links[300];
    for (size_t i = 0; i < VKW_COUNT(links); i++)
        links[i] = (VkBaseInStructure){VK_STRUCTURE_TYPE_DEBUG_UTILS_OBJECT_NAME_INFO_EXT,
                                       i ? &links[i - 1] : it.info.pNext};
    DOES_NOT_COUNT(it.info.pNext = &links[VKW_COUNT(links) - 1]);
    assert_ptr_equal(vkw_chain_find(it.info.pNext, it.rendering.sType), &it.rendering);
    links[0].pNext = &links[200];
    assert_null(vkw_chain_find(it.info.pNext, it.rendering.sType));
}

#ifdef VK_EXT_descriptor_heap
TEST(only_the_selected_member_of_a_union_counts)
{
    VkSamplerCreateInfo sampler = {TYPE(SAMPLER_CREATE_INFO)};
    VkDescriptorSetAndBindingMappingEXT mapping = {
        TYPE(DESCRIPTOR_SET_AND_BINDING_MAPPING_EXT), .bindingCount = 1,
        .source = VK_DESCRIPTOR_MAPPING_SOURCE_HEAP_WITH_CONSTANT_OFFSET_EXT};
    VkShaderDescriptorSetAndBindingMappingInfoEXT mappings = {
        TYPE(SHADER_DESCRIPTOR_SET_AND_BINDING_MAPPING_INFO_EXT), .mappingCount = 1,
        .pMappings = &mapping};
    COUNTS(it.stages[1].pNext = &mappings);
    COUNTS(mapping.sourceData.constantOffset.pEmbeddedSampler = &sampler);
    COUNTS(sampler.magFilter = VK_FILTER_LINEAR);
    COUNTS(mapping.source = VK_DESCRIPTOR_MAPPING_SOURCE_PUSH_DATA_EXT);
    DOES_NOT_COUNT(mapping.sourceData.constantOffset.pEmbeddedSampler = DANGLING);
    COUNTS(mapping.sourceData.pushDataOffset = 8);
    COUNTS(mapping.source = VK_DESCRIPTOR_MAPPING_SOURCE_PUSH_ADDRESS_EXT);

    struct vkw_hash unused;
    mapping.source = (VkDescriptorMappingSourceEXT)99;
    ASSERT_FAILS(try_key(VKW_KIND_GRAPHICS, &it.info, &unused, &err), VKW_UNSUPPORTED, "source 99");
}
#endif

#ifdef VK_EXT_custom_resolve
TEST(custom_resolve_formats_are_for_dynamic_rendering)
{
    VkCustomResolveCreateInfoEXT resolve = {TYPE(CUSTOM_RESOLVE_CREATE_INFO_EXT),
                                            .colorAttachmentCount = 1,
                                            .pColorAttachmentFormats = &it.format};
    COUNTS(it.rendering.pNext = &resolve);
    COUNTS(resolve.depthAttachmentFormat = VK_FORMAT_D16_UNORM);
    COUNTS(it.info.renderPass = HANDLE(VkRenderPass, 9));
    DOES_NOT_COUNT(resolve.pColorAttachmentFormats = DANGLING);
}
#endif

TEST(spirv_must_be_whole_instructions)
{
    uint32_t words[] = {VKW_SPIRV_MAGIC, 0x10000, 0, 9, 0, 2 << 16 | 17, 1, 2 << 16 | 10, 'a'};
    ASSERT_OK(vkw_spirv_scan(VKW_BYTES(words, sizeof words), NULL, &err));
    ASSERT_FAILS(vkw_spirv_scan(VKW_BYTES(words, sizeof words - 4), NULL, &err), VKW_INVALID,
                 "word 7");
    ASSERT_FAILS(vkw_spirv_scan(VKW_BYTES(words, sizeof words - 1), NULL, &err), VKW_INVALID,
                 "cut off");
    ASSERT_FAILS(vkw_spirv_scan(vkw_bytes_of("#version 450\n"), NULL, &err), VKW_INVALID,
                 "not SPIR-V");
    words[8] = 0x61616161;
    ASSERT_FAILS(vkw_spirv_scan(VKW_BYTES(words, sizeof words), NULL, &err), VKW_INVALID,
                 "operand");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(released_bytes_stay_as_they_are, make_triangle),
        cmocka_unit_test_setup(ignored_pointers_are_not_read, make_triangle),
        cmocka_unit_test_setup(a_library_has_only_its_own_parts, make_triangle),
        cmocka_unit_test_setup(dynamic_state_replaces_the_static_value, make_triangle),
        cmocka_unit_test_setup(a_stipple_that_was_never_set_does_not_count, make_triangle),
        cmocka_unit_test_setup(flags2_are_the_flags, make_triangle),
        cmocka_unit_test_setup(a_module_inline_spirv_and_an_identifier_are_one_stage,
                               make_triangle),
        cmocka_unit_test_setup(a_struct_is_never_dropped, make_triangle),
        cmocka_unit_test_setup(a_chain_may_have_any_length, make_triangle),
#ifdef VK_EXT_descriptor_heap
        cmocka_unit_test_setup(only_the_selected_member_of_a_union_counts, make_triangle),
#endif
#ifdef VK_EXT_custom_resolve
        cmocka_unit_test_setup(custom_resolve_formats_are_for_dynamic_rendering, make_triangle),
#endif
        cmocka_unit_test(spirv_must_be_whole_instructions),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
