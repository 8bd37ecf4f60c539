/* The device and the pipelines of a game-like load: many pipelines from few shaders. */
#ifndef VKW_TESTS_GAMELOAD_SCENE_H
#define VKW_TESTS_GAMELOAD_SCENE_H

#include "lib/util/buffer.h"
#include "tests/programs/gpu/gpu.h"

#define PART(name) VK_GRAPHICS_PIPELINE_LIBRARY_##name##_BIT_EXT
#define SCENE_STATES 8
#define SCENE_SHADERS_MAX 64 /* of one stage */

enum stage_form {
    STAGE_FORM_MODULE,
    STAGE_FORM_INLINE,
    STAGE_FORM_IDENTIFIER,
};

struct scene_shader {
    struct vkw_buffer spirv;
    VkShaderModule module;
    VkShaderModuleIdentifierEXT identifier;
};

struct scene {
    /* Set before scene_open. */
    enum stage_form form;
    uint32_t pairs;
    const VkAllocationCallbacks *allocator; /* of the device */

    uint32_t counts[2]; /* of vertex and fragment shaders */
    struct scene_shader shaders[2][SCENE_SHADERS_MAX];
    VkInstance instance;
    VkPhysicalDevice physical;
    VkDevice device;
    VkDescriptorSetLayout set_layout;
    VkPipelineLayout layout;
};

/* Reads the shaders, and makes the instance. $APPLICATION and $ENGINE name the program. */
void scene_open(struct scene *scene, const char *folder);
void scene_create_device(struct scene *scene);
/* Makes the modules or identifiers of a level. Each level's shaders differ in one constant. */
void scene_enter_level(struct scene *scene, uint32_t level);
void scene_close(struct scene *scene);
/* What the driver has allocated on the GPU, or 0 if it does not tell. */
uint64_t scene_gpu_bytes(const struct scene *scene);

/* A pair of shaders in one of 8 states: two vertex layouts, blending on or off, and two of depth
 * and culling. */
struct material {
    uint32_t shaders[2];
    bool packed;
    bool blend;
    bool depth_equal;
};

struct material scene_material(const struct scene *scene, uint32_t number);

/* A create info with all that it points to. */
struct material_info {
    VkGraphicsPipelineCreateInfo info;
    VkGraphicsPipelineLibraryCreateInfoEXT parts;
    VkPipelineRenderingCreateInfo rendering;
    VkPipelineShaderStageCreateInfo stages[2];
    VkShaderModuleCreateInfo code[2];
    VkPipelineShaderStageModuleIdentifierCreateInfoEXT identifiers[2];
    VkVertexInputBindingDescription binding;
    VkVertexInputAttributeDescription attributes[6];
    VkPipelineVertexInputStateCreateInfo input;
    VkPipelineInputAssemblyStateCreateInfo assembly;
    VkPipelineViewportStateCreateInfo viewport;
    VkPipelineRasterizationStateCreateInfo raster;
    VkPipelineMultisampleStateCreateInfo samples;
    VkPipelineDepthStencilStateCreateInfo depth;
    VkPipelineColorBlendAttachmentState attachment;
    VkPipelineColorBlendStateCreateInfo blend;
    VkPipelineDynamicStateCreateInfo dynamic;
};

/* `parts` is 0 for a whole pipeline. Libraries have dynamic depth and culling, as DXVK's do. */
void scene_describe(const struct scene *scene, struct material material, VkFlags parts,
                    VkPipelineCreateFlags flags, struct material_info *out);

#endif
