#include "deploy/sample/sample.h"

#include "look.rgen.h"
#include "sky.rmiss.h"
#include "wall.rchit.h"

static VkRayTracingShaderGroupCreateInfoKHR group(uint32_t stage, bool hit)
{
    return (VkRayTracingShaderGroupCreateInfoKHR){
        STYPE(RAY_TRACING_SHADER_GROUP_CREATE_INFO_KHR),
        .type = hit ? VK_RAY_TRACING_SHADER_GROUP_TYPE_TRIANGLES_HIT_GROUP_KHR
                    : VK_RAY_TRACING_SHADER_GROUP_TYPE_GENERAL_KHR,
        .generalShader = hit ? VK_SHADER_UNUSED_KHR : stage,
        .closestHitShader = hit ? stage : VK_SHADER_UNUSED_KHR,
        .anyHitShader = VK_SHADER_UNUSED_KHR,
        .intersectionShader = VK_SHADER_UNUSED_KHR,
    };
}

void sample_rays(void)
{
    VkPipelineShaderStageCreateInfo stages[3];
    stages[0] = SAMPLE_STAGE(CLOSEST_HIT_BIT_KHR, wall_rchit);
    stages[1] = SAMPLE_STAGE(MISS_BIT_KHR, sky_rmiss);
    stages[2] = SAMPLE_STAGE(RAYGEN_BIT_KHR, look_rgen);
    VkRayTracingShaderGroupCreateInfoKHR groups[] = {group(0, true), group(1, false),
                                                     group(2, false)};
    VkRayTracingPipelineCreateInfoKHR info = {
        STYPE(RAY_TRACING_PIPELINE_CREATE_INFO_KHR),
        .stageCount = 3,
        .pStages = stages,
        .groupCount = 3,
        .pGroups = groups,
        .maxPipelineRayRecursionDepth = 1,
        .layout = sample_layout(VK_DESCRIPTOR_TYPE_ACCELERATION_STRUCTURE_KHR, NULL),
    };
    sample_add(VKW_KIND_RAY_TRACING, &info);

    /* The same as a chain: each stage is a pipeline that links the one before as a library. */
    VkRayTracingPipelineInterfaceCreateInfoKHR interface = {
        STYPE(RAY_TRACING_PIPELINE_INTERFACE_CREATE_INFO_KHR), .maxPipelineRayPayloadSize = 4,
        .maxPipelineRayHitAttributeSize = 8};
    VkPipeline library = VK_NULL_HANDLE;
    VkPipelineLibraryCreateInfoKHR link = {STYPE(PIPELINE_LIBRARY_CREATE_INFO_KHR),
                                           .libraryCount = 1, .pLibraries = &library};
    info.pLibraryInterface = &interface;
    info.stageCount = info.groupCount = 1;
    for (uint32_t i = 0; i < 3; i++) {
        groups[0] = group(0, i == 0);
        info.pStages = &stages[i];
        info.pLibraryInfo = library ? &link : NULL;
        info.flags = i < 2 ? VK_PIPELINE_CREATE_LIBRARY_BIT_KHR : 0;
        library = SAMPLE_ADD(VkPipeline, RAY_TRACING, &info);
    }
}
