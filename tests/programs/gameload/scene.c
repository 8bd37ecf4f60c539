#include "tests/programs/gameload/scene.h"

#include "lib/util/file.h"

#define OP_TYPE_FLOAT 22
#define OP_CONSTANT 43

void scene_open(struct scene *scene, const char *folder)
{
    for (int stage = 0; stage < 2; stage++) {
        uint32_t *count = &scene->counts[stage];
        while (
            *count < SCENE_SHADERS_MAX &&
            !vkw_file_read(vkw_path("%s/%u.%s.spv", folder, *count, stage ? "frag" : "vert").text,
                           VKW_MIB, &scene->shaders[stage][*count].spirv, NULL))
            ++*count;
        CHECK(*count);
    }
    const char *name = getenv("APPLICATION"), *version = getenv("ENGINE_VERSION");
    const VkApplicationInfo application = {
        STYPE(APPLICATION_INFO),  NULL,
        name ? name : "gameload", 1,
        getenv("ENGINE"),         version ? (uint32_t)strtoul(version, NULL, 10) : 1,
        VK_API_VERSION_1_3};
    const VkInstanceCreateInfo info = {STYPE(INSTANCE_CREATE_INFO),
                                       .pApplicationInfo = &application};
    CHECK_VK(vkCreateInstance(&info, NULL, &scene->instance));
    uint32_t one = 1;
    CHECK(vkEnumeratePhysicalDevices(scene->instance, &one, &scene->physical) >= 0 && one);
}

static void create_layouts(struct scene *scene)
{
    const VkDescriptorSetLayoutBinding bindings[] = {
        {0, VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER, 1, VK_SHADER_STAGE_ALL},
        {1, VK_DESCRIPTOR_TYPE_STORAGE_BUFFER, 1, VK_SHADER_STAGE_ALL},
        {2, VK_DESCRIPTOR_TYPE_COMBINED_IMAGE_SAMPLER, 8, VK_SHADER_STAGE_ALL},
        {3, VK_DESCRIPTOR_TYPE_COMBINED_IMAGE_SAMPLER, 1, VK_SHADER_STAGE_ALL},
    };
    const VkDescriptorSetLayoutCreateInfo set = {STYPE(DESCRIPTOR_SET_LAYOUT_CREATE_INFO),
                                                 .bindingCount = VKW_COUNT(bindings),
                                                 .pBindings = bindings};
    CHECK_VK(vkCreateDescriptorSetLayout(scene->device, &set, NULL, &scene->set_layout));
    const VkPipelineLayoutCreateInfo layout = {
        STYPE(PIPELINE_LAYOUT_CREATE_INFO), .setLayoutCount = 1, .pSetLayouts = &scene->set_layout};
    CHECK_VK(vkCreatePipelineLayout(scene->device, &layout, NULL, &scene->layout));
}

static bool has_libraries(VkPhysicalDevice physical)
{
    static VkExtensionProperties extensions[512];
    uint32_t count = VKW_COUNT(extensions);
    CHECK_VK(vkEnumerateDeviceExtensionProperties(physical, NULL, &count, extensions));
    while (count &&
           strcmp(extensions[count - 1].extensionName, "VK_EXT_graphics_pipeline_library") != 0)
        count--;
    return count;
}

/* It is the same in every mode, so that all have one profile. RADV 22 has no libraries. */
void scene_create_device(struct scene *scene)
{
    VkPhysicalDeviceGraphicsPipelineLibraryFeaturesEXT libraries = {
        STYPE(PHYSICAL_DEVICE_GRAPHICS_PIPELINE_LIBRARY_FEATURES_EXT), NULL, VK_TRUE};
    bool links = has_libraries(scene->physical);
    VkPhysicalDeviceVulkan13Features features13 = {
        STYPE(PHYSICAL_DEVICE_VULKAN_1_3_FEATURES), links ? &libraries : NULL,
        .dynamicRendering = VK_TRUE, .pipelineCreationCacheControl = VK_TRUE};
    VkPhysicalDeviceVulkan12Features features12 = {STYPE(PHYSICAL_DEVICE_VULKAN_1_2_FEATURES),
                                                   &features13, .bufferDeviceAddress = VK_TRUE};
    const VkPhysicalDeviceShaderModuleIdentifierFeaturesEXT identifiers = {
        STYPE(PHYSICAL_DEVICE_SHADER_MODULE_IDENTIFIER_FEATURES_EXT), &features12, VK_TRUE};
    const char *extensions[] = {"VK_EXT_shader_module_identifier", "VK_KHR_pipeline_library",
                                "VK_EXT_graphics_pipeline_library"};
    uint32_t families;
    vkGetPhysicalDeviceQueueFamilyProperties(scene->physical, &families, NULL);
    const VkDeviceQueueCreateInfo queue = {STYPE(DEVICE_QUEUE_CREATE_INFO), .queueCount = 1,
                                           .pQueuePriorities = &(float){1}};
    const VkDeviceCreateInfo info = {STYPE(DEVICE_CREATE_INFO),
                                     &identifiers,
                                     .queueCreateInfoCount = families > 0,
                                     .pQueueCreateInfos = &queue,
                                     .enabledExtensionCount = links ? 3 : 1,
                                     .ppEnabledExtensionNames = extensions};
    CHECK_VK(vkCreateDevice(scene->physical, &info, scene->allocator, &scene->device));
    create_layouts(scene);
}

/* Puts the level in the low bits of the last float constant. */
static void vary(struct vkw_buffer *spirv, uint32_t level)
{
    uint32_t *words = (uint32_t *)spirv->data;
    uint32_t *constant = NULL;
    uint32_t float_type = 0;
    for (size_t at = 5; at < spirv->size / 4; at += words[at] >> 16) {
        if ((words[at] & 0xffff) == OP_TYPE_FLOAT)
            float_type = words[at + 1];
        if ((words[at] & 0xffff) == OP_CONSTANT && words[at + 1] == float_type &&
            words[at + 3] >> 12)
            constant = &words[at + 3];
    }
    CHECK(constant && level < 0x1000);
    *constant = (*constant & ~0xfffU) | level;
}

static VkShaderModuleCreateInfo module_info(const struct scene_shader *shader)
{
    return (VkShaderModuleCreateInfo){STYPE(SHADER_MODULE_CREATE_INFO),
                                      .codeSize = shader->spirv.size,
                                      .pCode = (const uint32_t *)shader->spirv.data};
}

void scene_enter_level(struct scene *scene, uint32_t level)
{
    PFN_vkGetShaderModuleCreateInfoIdentifierEXT identify =
        (PFN_vkGetShaderModuleCreateInfoIdentifierEXT)vkGetDeviceProcAddr(
            scene->device, "vkGetShaderModuleCreateInfoIdentifierEXT");
    for (int stage = 0; stage < 2; stage++) {
        for (uint32_t i = 0; i < scene->counts[stage]; i++) {
            struct scene_shader *shader = &scene->shaders[stage][i];
            vary(&shader->spirv, level);
            const VkShaderModuleCreateInfo info = module_info(shader);
            vkDestroyShaderModule(scene->device, shader->module, NULL);
            shader->identifier.sType = STYPE(SHADER_MODULE_IDENTIFIER_EXT);
            if (scene->form == STAGE_FORM_MODULE)
                CHECK_VK(vkCreateShaderModule(scene->device, &info, NULL, &shader->module));
            if (scene->form == STAGE_FORM_IDENTIFIER)
                identify(scene->device, &info, &shader->identifier);
        }
    }
}

void scene_close(struct scene *scene)
{
    for (int stage = 0; stage < 2; stage++) {
        for (uint32_t i = 0; i < scene->counts[stage]; i++) {
            vkDestroyShaderModule(scene->device, scene->shaders[stage][i].module, NULL);
            vkw_buffer_finish(&scene->shaders[stage][i].spirv);
        }
    }
    vkDestroyPipelineLayout(scene->device, scene->layout, NULL);
    vkDestroyDescriptorSetLayout(scene->device, scene->set_layout, NULL);
    vkDestroyDevice(scene->device, scene->allocator);
    vkDestroyInstance(scene->instance, NULL);
}

uint64_t scene_gpu_bytes(const struct scene *scene)
{
    /* Asking RADV's null device crashes it. */
    if (getenv("RADV_FORCE_FAMILY"))
        return 0;
    VkPhysicalDeviceMemoryBudgetPropertiesEXT budget = {
        STYPE(PHYSICAL_DEVICE_MEMORY_BUDGET_PROPERTIES_EXT)};
    VkPhysicalDeviceMemoryProperties2 memory = {STYPE(PHYSICAL_DEVICE_MEMORY_PROPERTIES_2),
                                                &budget};
    vkGetPhysicalDeviceMemoryProperties2(scene->physical, &memory);
    uint64_t sum = 0;
    for (uint32_t i = 0; i < memory.memoryProperties.memoryHeapCount; i++)
        sum += budget.heapUsage[i];
    return sum;
}

struct material scene_material(const struct scene *scene, uint32_t number)
{
    uint32_t pair = number % scene->pairs;
    uint32_t state = (number / scene->pairs + pair) % SCENE_STATES;
    return (struct material){
        {(pair * 7 + pair / scene->counts[1]) % scene->counts[0], pair % scene->counts[1]},
        state & 1,
        state & 2,
        state & 4};
}

static void describe_vertices(bool packed, struct material_info *out)
{
    static const VkFormat formats[2][6] = {
        {VK_FORMAT_R32G32B32_SFLOAT, VK_FORMAT_R32G32B32_SFLOAT, VK_FORMAT_R32G32B32A32_SFLOAT,
         VK_FORMAT_R32G32_SFLOAT, VK_FORMAT_R32G32B32A32_SFLOAT, VK_FORMAT_R16G16B16A16_UINT},
        {VK_FORMAT_R32G32B32_SFLOAT, VK_FORMAT_R8G8B8A8_SNORM, VK_FORMAT_R8G8B8A8_SNORM,
         VK_FORMAT_R16G16_SFLOAT, VK_FORMAT_R8G8B8A8_UNORM, VK_FORMAT_R8G8B8A8_UINT}};
    static const uint32_t offsets[2][7] = {{0, 12, 24, 40, 48, 64, 72},
                                           {0, 12, 16, 20, 24, 28, 32}};
    out->binding.stride = offsets[packed][6];
    for (uint32_t i = 0; i < 6; i++)
        out->attributes[i] =
            (VkVertexInputAttributeDescription){i, 0, formats[packed][i], offsets[packed][i]};
    out->input =
        (VkPipelineVertexInputStateCreateInfo){STYPE(PIPELINE_VERTEX_INPUT_STATE_CREATE_INFO),
                                               NULL,
                                               0,
                                               1,
                                               &out->binding,
                                               6,
                                               out->attributes};
}

static void add_stage(const struct scene *scene, struct material material, int stage,
                      struct material_info *out)
{
    const struct scene_shader *shader = &scene->shaders[stage][material.shaders[stage]];
    out->code[stage] = module_info(shader);
    out->identifiers[stage] = (VkPipelineShaderStageModuleIdentifierCreateInfoEXT){
        STYPE(PIPELINE_SHADER_STAGE_MODULE_IDENTIFIER_CREATE_INFO_EXT), NULL,
        shader->identifier.identifierSize, shader->identifier.identifier};
    const void *chains[] = {[STAGE_FORM_INLINE] = &out->code[stage],
                            [STAGE_FORM_IDENTIFIER] = &out->identifiers[stage]};
    out->stages[out->info.stageCount++] = (VkPipelineShaderStageCreateInfo){
        STYPE(PIPELINE_SHADER_STAGE_CREATE_INFO), chains[scene->form],
        .stage = stage ? VK_SHADER_STAGE_FRAGMENT_BIT : VK_SHADER_STAGE_VERTEX_BIT,
        .module = shader->module, .pName = "main"};
}

void scene_describe(const struct scene *scene, struct material material, VkFlags parts,
                    VkPipelineCreateFlags flags, struct material_info *out)
{
    static const VkFormat color = VK_FORMAT_R16G16B16A16_SFLOAT;
    static const VkDynamicState states[] = {
        VK_DYNAMIC_STATE_VIEWPORT, VK_DYNAMIC_STATE_SCISSOR, VK_DYNAMIC_STATE_CULL_MODE,
        VK_DYNAMIC_STATE_DEPTH_WRITE_ENABLE, VK_DYNAMIC_STATE_DEPTH_COMPARE_OP};
    bool equal = material.depth_equal;
    *out = (struct material_info){
        .info = {STYPE(GRAPHICS_PIPELINE_CREATE_INFO),
                 parts ? (const void *)&out->parts : &out->rendering,
                 flags | (parts ? VK_PIPELINE_CREATE_LIBRARY_BIT_KHR : 0), 0, out->stages,
                 &out->input, &out->assembly, NULL, &out->viewport, &out->raster, &out->samples,
                 &out->depth, &out->blend, &out->dynamic, scene->layout, .basePipelineIndex = -1},
        .parts = {STYPE(GRAPHICS_PIPELINE_LIBRARY_CREATE_INFO_EXT), &out->rendering, parts},
        .rendering = {STYPE(PIPELINE_RENDERING_CREATE_INFO), NULL, 0, 1, &color,
                      VK_FORMAT_D32_SFLOAT},
        .assembly = {STYPE(PIPELINE_INPUT_ASSEMBLY_STATE_CREATE_INFO),
                     .topology = VK_PRIMITIVE_TOPOLOGY_TRIANGLE_LIST},
        .viewport = {STYPE(PIPELINE_VIEWPORT_STATE_CREATE_INFO), .viewportCount = 1,
                     .scissorCount = 1},
        .raster = {STYPE(PIPELINE_RASTERIZATION_STATE_CREATE_INFO),
                   .cullMode = equal ? VK_CULL_MODE_NONE : VK_CULL_MODE_BACK_BIT, .lineWidth = 1},
        .samples = {STYPE(PIPELINE_MULTISAMPLE_STATE_CREATE_INFO), .rasterizationSamples = 1},
        .depth = {STYPE(PIPELINE_DEPTH_STENCIL_STATE_CREATE_INFO), NULL, 0, VK_TRUE, !equal,
                  equal ? VK_COMPARE_OP_EQUAL : VK_COMPARE_OP_GREATER},
        .attachment = {material.blend, VK_BLEND_FACTOR_SRC_ALPHA,
                       VK_BLEND_FACTOR_ONE_MINUS_SRC_ALPHA, .colorWriteMask = 15},
        .blend = {STYPE(PIPELINE_COLOR_BLEND_STATE_CREATE_INFO), .attachmentCount = 1,
                  .pAttachments = &out->attachment},
        .dynamic = {STYPE(PIPELINE_DYNAMIC_STATE_CREATE_INFO), NULL, 0, parts ? 5 : 2, states},
    };
    describe_vertices(material.packed, out);
    if (!parts || (parts & PART(PRE_RASTERIZATION_SHADERS)))
        add_stage(scene, material, 0, out);
    if (!parts || (parts & PART(FRAGMENT_SHADER)))
        add_stage(scene, material, 1, out);
}
