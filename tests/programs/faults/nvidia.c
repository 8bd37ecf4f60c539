/* A stand-in for NVIDIA's driver, preloaded in front of a real one. Before each device it does what
 * that driver is reported to need, and refuses the device if any of it fails. */
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <sys/shm.h>
#include <unistd.h>
#include <vulkan/vulkan_core.h>

#include "tests/programs/faults/faults.h"

static void *name_thread(void *named)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/self/task/%d/comm", gettid());
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
    *(bool *)named = fd >= 0 && write(fd, "cuda", 4) == 4;
    close(fd);
    return NULL;
}

static bool names_a_new_thread(void)
{
    bool named = false;
    pthread_t thread;
    if (pthread_create(&thread, NULL, name_thread, &named) == 0)
        pthread_join(thread, NULL);
    return named;
}

static bool sets_affinity(void)
{
    cpu_set_t set;
    return sched_getaffinity(0, sizeof set, &set) == 0 &&
           sched_setaffinity(0, sizeof set, &set) == 0;
}

static bool shares_memory(void)
{
    int id = shmget(IPC_PRIVATE, 4096, IPC_CREAT | 0600);
    if (id < 0)
        return false;
    void *memory = shmat(id, NULL, 0);
    return shmctl(id, IPC_RMID, NULL) == 0 && shmdt(memory) == 0;
}

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
INTERPOSED VkResult vkCreateDevice(VkPhysicalDevice physical, const VkDeviceCreateInfo *info,
                                   const VkAllocationCallbacks *allocator, VkDevice *device)
{
    if (!names_a_new_thread() || !sets_affinity() || !shares_memory())
        return VK_ERROR_INITIALIZATION_FAILED;
    return NEXT(vkCreateDevice)(physical, info, allocator, device);
}
