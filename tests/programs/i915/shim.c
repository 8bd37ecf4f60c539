/* An i915 kernel driver that does nothing, for LD_PRELOAD, as Debian ships no DRM shim for Intel.
 * The render node is /dev/null, and buffers are anonymous memory. I915_STUB_ID is a PCI device ID:
 * 9a49 for Tiger Lake, which is the default, or 56a0 for the Arc A770. */
#include <errno.h>
#include <i915_drm.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>
#include <xf86drm.h>

enum {
    REVISION = 8,
    SUBSLICES = 6,
    TIGER_LAKE = 0x9a49,
    ARC_FAMILY = 0x56
};

static _Atomic unsigned handles;

static uint16_t pci_id(void)
{
    const char *id = getenv("I915_STUB_ID");
    return id ? (uint16_t)strtoul(id, NULL, 16) : TIGER_LAKE;
}

static bool is_render_node(int fd)
{
    struct stat status;
    return fd >= 0 && !fstat(fd, &status) && S_ISCHR(status.st_mode) &&
           status.st_rdev == makedev(1, 3);
}

static drmDevicePtr the_device(void)
{
    static char *nodes[DRM_NODE_MAX] = {[DRM_NODE_RENDER] = "/dev/null"};
    static drmPciBusInfo bus = {.dev = 2};
    static drmPciDeviceInfo pci = {.vendor_id = 0x8086, .revision_id = REVISION};
    static drmDevice device = {nodes, 1 << DRM_NODE_RENDER, DRM_BUS_PCI, {&bus}, {&pci}};
    pci.device_id = pci_id();
    return &device;
}

int drmGetDevices2(uint32_t flags, drmDevicePtr devices[], int max_devices)
{
    (void)flags;
    if (devices && max_devices)
        devices[0] = the_device();
    return 1;
}

int drmGetDevice2(int fd, uint32_t flags, drmDevicePtr *device)
{
    (void)fd, (void)flags;
    *device = the_device();
    return 0;
}

void drmFreeDevice(drmDevicePtr *device)
{
    (void)device;
}

void drmFreeDevices(drmDevicePtr devices[], int count)
{
    (void)devices, (void)count;
}

static size_t describe_topology(struct drm_i915_query_topology_info *info)
{
    *info = (struct drm_i915_query_topology_info){
        .max_slices = 1,
        .max_subslices = SUBSLICES,
        .max_eus_per_subslice = 16,
        .subslice_offset = 1,
        .subslice_stride = 1,
        .eu_offset = 2,
        .eu_stride = 2,
    };
    size_t unit_masks = (size_t)SUBSLICES * info->eu_stride;
    info->data[0] = 1;
    info->data[info->subslice_offset] = (1 << SUBSLICES) - 1;
    memset(info->data + info->eu_offset, 0xff, unit_masks);
    return sizeof *info + info->eu_offset + unit_masks;
}

static size_t describe_engines(struct drm_i915_query_engine_info *info)
{
    info->num_engines = 1;
    return sizeof *info + sizeof *info->engines;
}

static size_t describe_memory(struct drm_i915_query_memory_regions *info)
{
    info->num_regions = pci_id() >> 8 == ARC_FAMILY ? 2 : 1;
    for (unsigned i = 0; i < info->num_regions; i++) {
        info->regions[i].region.memory_class = (uint16_t)i;
        info->regions[i].probed_size = info->regions[i].unallocated_size = 8ULL << 30;
    }
    return sizeof *info + info->num_regions * sizeof *info->regions;
}

static void answer_query(struct drm_i915_query_item *item)
{
    _Alignas(8) char data[512] = {0};
    size_t size;
    switch (item->query_id) {
    case DRM_I915_QUERY_TOPOLOGY_INFO:
    case DRM_I915_QUERY_GEOMETRY_SUBSLICES:
        size = describe_topology((void *)data);
        break;
    case DRM_I915_QUERY_ENGINE_INFO:
        size = describe_engines((void *)data);
        break;
    case DRM_I915_QUERY_MEMORY_REGIONS:
        size = describe_memory((void *)data);
        break;
    default:
        item->length = -EINVAL;
        return;
    }
    if (item->length >= (int)size)
        memcpy((void *)(uintptr_t)item->data_ptr, data, size);
    item->length = (int)size;
}

static void answer_queries(const struct drm_i915_query *query)
{
    for (unsigned i = 0; i < query->num_items; i++)
        answer_query((struct drm_i915_query_item *)(uintptr_t)query->items_ptr + i);
}

static void put_text(char *to, __kernel_size_t *size, const char *text)
{
    size_t length = strlen(text);
    for (size_t i = 0; to && i < length && i < *size; i++)
        to[i] = text[i];
    *size = length;
}

static void answer_version(struct drm_version *version)
{
    put_text(version->name, &version->name_len, "i915");
    put_text(version->date, &version->date_len, "0");
    put_text(version->desc, &version->desc_len, "shim");
}

static int device_parameter(int name)
{
    switch (name) {
    case I915_PARAM_CHIPSET_ID:
        return pci_id();
    case I915_PARAM_MMAP_GTT_VERSION:
        return 4;
    case I915_PARAM_REVISION:
        return REVISION;
    case I915_PARAM_CS_TIMESTAMP_FREQUENCY:
        return 19200000;
    default:
        return 1;
    }
}

/* Requests go by number alone, as their sizes differ between versions of the header. */
#define REQUEST(name) _IOC_NR(DRM_IOCTL_##name)

static int answer(unsigned number, void *argument)
{
    union {
        struct drm_get_cap capability;
        struct drm_syncobj_create sync;
        struct drm_i915_gem_create buffer;
        struct drm_i915_gem_userptr user_buffer;
        struct drm_i915_gem_context_create context;
        struct drm_i915_gem_vm_control vm;
        struct drm_i915_gem_get_aperture aperture;
        struct drm_i915_gem_context_param of_context;
        struct drm_i915_getparam of_device;
    } *as = argument;

    switch (number) {
    case REQUEST(VERSION):
        answer_version(argument);
        break;
    case REQUEST(GET_CAP):
        as->capability.value = 1;
        break;
    case REQUEST(SYNCOBJ_CREATE):
        as->sync.handle = ++handles;
        break;
    case REQUEST(I915_GEM_CREATE):
    case REQUEST(I915_GEM_CREATE_EXT):
        as->buffer.handle = ++handles;
        break;
    case REQUEST(I915_GEM_USERPTR):
        as->user_buffer.handle = ++handles;
        break;
    case REQUEST(I915_GEM_CONTEXT_CREATE):
        as->context.ctx_id = ++handles;
        break;
    case REQUEST(I915_GEM_VM_CREATE):
        as->vm.vm_id = ++handles;
        break;
    case REQUEST(I915_GEM_GET_APERTURE):
        as->aperture.aper_size = as->aperture.aper_available_size = 4ULL << 30;
        break;
    case REQUEST(I915_GEM_CONTEXT_GETPARAM):
        as->of_context.value = as->of_context.param == I915_CONTEXT_PARAM_GTT_SIZE
                                   ? 1ULL << 48
                                   : as->of_context.param == I915_CONTEXT_PARAM_VM;
        break;
    case REQUEST(I915_QUERY):
        answer_queries(argument);
        break;
    case REQUEST(I915_GETPARAM):
        *as->of_device.value = device_parameter(as->of_device.param);
        break;
    case REQUEST(PRIME_HANDLE_TO_FD):
    case REQUEST(SYNCOBJ_HANDLE_TO_FD):
    case REQUEST(I915_PERF_REMOVE_CONFIG):
        errno = ENODEV;
        return -1;
    default:
        break;
    }
    return 0;
}

int ioctl(int fd, unsigned long request, ...)
{
    va_list list;
    va_start(list, request);
    void *argument = va_arg(list, void *);
    va_end(list);
    if (_IOC_TYPE(request) == DRM_IOCTL_BASE && is_render_node(fd))
        return answer(_IOC_NR(request), argument);
    return (int)syscall(SYS_ioctl, fd, request, argument);
}

void *mmap64(void *addr, size_t len, int prot, int flags, int fd, off64_t offset)
{
    if (!(flags & MAP_ANONYMOUS) && is_render_node(fd)) {
        flags |= MAP_ANONYMOUS | MAP_NORESERVE;
        fd = -1;
        offset = 0;
    }
    return (void *)syscall(SYS_mmap, addr, len, prot, flags, fd, offset);
}

void *mmap(void *addr, size_t len, int prot, int flags, int fd, off_t offset)
{
    return mmap64(addr, len, prot, flags, fd, offset);
}
