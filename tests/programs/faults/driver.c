/* Faults of a driver, between the worker and the real one. The file "device" is about starting, and
 * the file "pipeline" about one of the sample's specialized pipelines. Each of those prints a line.
 * With "extension" it refuses a device that has the one named, with "forgetful" it loads no blob,
 * with "foreign" its blobs name another driver, and with "newer" it is newer than the headers. */
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>
#include <vulkan/vulkan_core.h>

#include "tests/programs/faults/faults.h"

#define CHOSEN_SEED 2.0F
#define GREED_STEP (64 << 20)
#define GREED_STEPS 32
#define LITTER_SIZE (480 << 10)

/* The pages are never touched, so that a missing limit costs the machine nothing. */
static VkResult be_greedy(void)
{
    for (int i = 0; i < GREED_STEPS; i++)
        if (mmap(NULL, GREED_STEP, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) ==
            MAP_FAILED)
            return VK_ERROR_OUT_OF_HOST_MEMORY;
    return VK_SUCCESS;
}

static void leak(void)
{
    if (mmap(NULL, GREED_STEP, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE,
             -1, 0) == MAP_FAILED)
        abort();
    /* A worker does not measure its memory after the shortest compiles. */
    usleep(20000);
}

/* Crashes if it finds on the stack what an earlier call left there, however deep. */
__attribute__((noinline)) static void litter(void)
{
    static const char mark[] = "litter!";
    char below[LITTER_SIZE];
    __asm__ volatile("" : "=m"(below));
    if (memmem(below, sizeof below, mark, sizeof mark))
        abort();
    for (size_t at = 0; at < sizeof below; at += sizeof mark)
        memcpy(below + at, mark, sizeof mark);
    __asm__ volatile("" : : "m"(below));
}

static VkResult inject(const char *place)
{
    char fault[32];
    if (!fault_read(place, fault, sizeof fault))
        return VK_SUCCESS;
    printf("fault: %s\n", fault);
    fflush(stdout);
    if (strcmp(fault, "crash") == 0) {
        signal(SIGSEGV, SIG_DFL);
        raise(SIGSEGV);
    }
    if (strcmp(fault, "exit") == 0)
        _exit(3);
    if (strcmp(fault, "hang") == 0)
        sleep(600);
    if (strcmp(fault, "trespass") == 0)
        trespass();
    if (strcmp(fault, "leak") == 0)
        leak();
    if (strcmp(fault, "litter") == 0)
        litter();
    if (strcmp(fault, "greed") == 0)
        return be_greedy();
    if (strcmp(fault, "lost") == 0)
        return VK_ERROR_DEVICE_LOST;
    return strcmp(fault, "refuse") == 0 ? VK_ERROR_INITIALIZATION_FAILED : VK_SUCCESS;
}

static bool is_chosen(const VkSpecializationInfo *constants)
{
    float seed = 0;
    if (constants && constants->dataSize == 2 * sizeof seed)
        memcpy(&seed, (const char *)constants->pData + sizeof seed, sizeof seed);
    return seed == CHOSEN_SEED;
}

/* The file "worn" makes a worker fail at its third specialized pipeline, whichever that is, and the
 * file "each" at every one. */
static VkResult before_pipeline(const VkPipelineShaderStageCreateInfo *stage)
{
    static unsigned calls;
    if (stage->pSpecializationInfo && ++calls == 3)
        inject("worn");
    if (stage->pSpecializationInfo)
        inject("each");
    return is_chosen(stage->pSpecializationInfo) ? inject("pipeline") : VK_SUCCESS;
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
INTERPOSED VkResult vkCreateDevice(VkPhysicalDevice physical, const VkDeviceCreateInfo *info,
                                   const VkAllocationCallbacks *allocator, VkDevice *device)
{
    char refused[VK_MAX_EXTENSION_NAME_SIZE];
    bool refuses = fault_read("extension", refused, sizeof refused);
    for (uint32_t i = 0; refuses && i < info->enabledExtensionCount; i++) {
        if (strcmp(info->ppEnabledExtensionNames[i], refused) == 0) {
            printf("fault: %s\n", refused);
            return VK_ERROR_INITIALIZATION_FAILED;
        }
    }
    VkResult result = inject("device");
    return result ? result : NEXT(vkCreateDevice)(physical, info, allocator, device);
}

/* The daemon's probe reads the version through this pointer. */
static PFN_vkGetPhysicalDeviceProperties2 real_properties;

static void newer_properties(VkPhysicalDevice physical, VkPhysicalDeviceProperties2 *properties)
{
    real_properties(physical, properties);
    properties->properties.apiVersion &= ~0xfffU;
    properties->properties.apiVersion |= VK_HEADER_VERSION + 1;
}

INTERPOSED PFN_vkVoidFunction vkGetInstanceProcAddr(VkInstance instance, const char *name)
{
    char fault[32];
    PFN_vkVoidFunction call = NEXT(vkGetInstanceProcAddr)(instance, name);
    if (strcmp(name, "vkGetPhysicalDeviceProperties2KHR") != 0 ||
        !fault_read("newer", fault, sizeof fault))
        return call;
    real_properties = (PFN_vkGetPhysicalDeviceProperties2)call;
    return (PFN_vkVoidFunction)newer_properties;
}

INTERPOSED VkResult vkCreatePipelineCache(VkDevice device, const VkPipelineCacheCreateInfo *info,
                                          const VkAllocationCallbacks *allocator,
                                          VkPipelineCache *cache)
{
    char fault[32];
    VkPipelineCacheCreateInfo given = *info;
    if (fault_read("forgetful", fault, sizeof fault))
        given.initialDataSize = 0;
    return NEXT(vkCreatePipelineCache)(device, &given, allocator, cache);
}

INTERPOSED VkResult vkGetPipelineCacheData(VkDevice device, VkPipelineCache cache, size_t *size,
                                           void *data)
{
    char fault[32];
    VkResult result = NEXT(vkGetPipelineCacheData)(device, cache, size, data);
    if (data && fault_read("foreign", fault, sizeof fault))
        ((VkPipelineCacheHeaderVersionOne *)data)->pipelineCacheUUID[0] ^= 1;
    return result;
}

INTERPOSED VkResult vkCreateComputePipelines(VkDevice device, VkPipelineCache cache, uint32_t count,
                                             const VkComputePipelineCreateInfo *infos,
                                             const VkAllocationCallbacks *allocator,
                                             VkPipeline *pipelines)
{
    VkResult result = before_pipeline(&infos->stage);
    return result
               ? result
               : NEXT(vkCreateComputePipelines)(device, cache, count, infos, allocator, pipelines);
}

INTERPOSED VkResult vkCreateGraphicsPipelines(VkDevice device, VkPipelineCache cache,
                                              uint32_t count,
                                              const VkGraphicsPipelineCreateInfo *infos,
                                              const VkAllocationCallbacks *allocator,
                                              VkPipeline *pipelines)
{
    VkResult result =
        infos->stageCount ? before_pipeline(&infos->pStages[infos->stageCount - 1]) : VK_SUCCESS;
    return result
               ? result
               : NEXT(vkCreateGraphicsPipelines)(device, cache, count, infos, allocator, pipelines);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
