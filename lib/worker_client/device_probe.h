/* The targets that this machine's workers can reach. A probe worker finds them, and finds them
 * again when the drivers' files change. A driver's per-game rules and launch options can give a
 * program other targets than the daemon's own, so those are found for each profile. Thread-safe. */
#ifndef VKW_WORKER_CLIENT_DEVICE_PROBE_H
#define VKW_WORKER_CLIENT_DEVICE_PROBE_H

#include "lib/config/config.h"
#include "lib/recipe/profile.h"
#include "lib/worker_client/platform.h"

#define PROBED_DEVICES_MAX 40
#define PRIME_NO_CACHE "the driver keeps no pipeline cache, so nothing can be made warm on it"

struct device_probe;
struct process;
struct worker_host;

struct probed_device {
    struct vkw_target target;
    bool caches; /* false if its VkPipelineCache keeps nothing, so that priming is of no use */
    uint32_t api_version;
    struct worker_platform platform;
    int preference;
};

struct device_list {
    size_t count;
    struct probed_device devices[PROBED_DEVICES_MAX]; /* the default first */
    struct vkw_error problem; /* why there is none, or lacks a GPU that `emulate` names */
};

/* `changed`, which may be NULL, is called, from the thread that noticed, when a later probe finds
 * other targets. With `emulate` it probes at once, and fails if a GPU is missing; destroy it then
 * too. */
enum vkw_code device_probe_create(const struct vkw_config *config, void (*changed)(void *context),
                                  void *context, struct device_probe **probe,
                                  struct vkw_error *err);
/* For the targets in a client's environment. Supervisors with this probe get their workers there.
 */
enum vkw_code device_probe_create_hosted(const struct vkw_config *config,
                                         const struct worker_host *host,
                                         struct device_probe **probe, struct vkw_error *err);
void device_probe_destroy(struct device_probe *probe);
/* NULL for the machine's own. */
const struct worker_host *device_probe_host(const struct device_probe *probe);

/* Probes first if need be, which can take a second. Otherwise it costs a few calls to stat. */
void device_probe_list(struct device_probe *probe, struct device_list *list);
/* The device whose target's name starts with `prefix`; the default for an empty one. VKW_NOT_FOUND
 * if there is no such device, VKW_DRIVER if there is none at all. Targets that were found for
 * profiles count too. */
enum vkw_code device_probe_find(struct device_probe *probe, struct vkw_bytes prefix,
                                struct probed_device *device, struct vkw_error *err);
/* The same list, in the same order, as a program with this profile sees it. The first call for
 * its names and options starts a worker. */
void device_probe_list_for(struct device_probe *probe, const struct vkw_profile *profile,
                           struct device_list *list);
/* The same for one of several profiles. It leaves its worker in `process`, for the next. */
void device_probe_list_with(struct device_probe *probe, struct process *process,
                            const struct vkw_profile *profile, struct device_list *list);

enum reach {
    REACH_NONE,
    REACH_BORROWED, /* with the executable or options, which it lacks, of what led to the target */
    REACH_OWN,
};

/* Whether a worker with this profile gets the target. Blocks as above. */
enum reach device_probe_reach(struct device_probe *probe, const struct vkw_hash *target,
                              const struct vkw_profile *profile);
/* Changes an encoded profile, or the empty one of the barest device, into the one that a worker
 * must start with to get the target. */
enum vkw_code device_probe_launch(struct device_probe *probe, const struct vkw_hash *target,
                                  struct vkw_buffer *profile, struct vkw_error *err);
/* Gives a target that a client of the first release described the layout of the device here that it
 * must be. Blocks. */
void device_probe_add_layout(struct device_probe *probe, struct vkw_target *target);
/* The default as of the last probe. Does not block. */
bool device_probe_default_cached(struct device_probe *probe, struct vkw_target *target);
/* A target that some probe has found since the drivers last changed, also by a host's private name
 * for it. Does not block. */
bool device_probe_find_cached(struct device_probe *probe, const struct vkw_hash *name,
                              struct vkw_target *target);
/* Where a worker gets that target; the caller's own for one that is not known. Does not block. */
struct worker_platform device_probe_platform(struct device_probe *probe,
                                             const struct vkw_hash *name);
/* Appends the paths of the drivers' manifests and libraries, each with a NUL. Does not block. */
void device_probe_files(struct device_probe *probe, struct vkw_buffer *paths);
/* Makes the next call probe. */
void device_probe_invalidate(struct device_probe *probe);

#endif
