/* Asking a worker on each platform for its devices. device_probe.h keeps the answers. */
#ifndef VKW_WORKER_CLIENT_DEVICE_LIST_H
#define VKW_WORKER_CLIENT_DEVICE_LIST_H

#include "lib/worker_client/device_probe.h"
#include "lib/worker_client/process.h"

/* Starts the process, and gives its answer to one probe. */
enum vkw_code device_list_ask(struct process *process, Vkw__Probe *body, struct vkw_arena *arena,
                              Vkw__WorkerReply **reply, struct vkw_error *err);
/* Fills an empty list, and adds the libraries that the drivers loaded to `files`. `host` may be
 * NULL. */
void device_list_probe(const struct vkw_config *config, const struct worker_host *host,
                       struct device_list *list, struct vkw_buffer *files);
/* The first whose target's name starts with `prefix`, or NULL. */
const struct probed_device *device_list_find(const struct device_list *list,
                                             struct vkw_bytes prefix);
bool device_list_equal(const struct device_list *a, const struct device_list *b);
void device_list_log(const struct device_list *list);

#endif
