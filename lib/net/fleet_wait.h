/* Holding a program back while the daemon fetches its blobs from the fleets. */
#ifndef VKW_NET_FLEET_WAIT_H
#define VKW_NET_FLEET_WAIT_H

#include "lib/net/client.h"

/* From `vkwarm run` to the layer: the milliseconds that are left of --wait. */
#define VKW_WAIT_VARIABLE "VKWARM_WAIT_MS"

#define VKW_PATIENCE_MS 80

/* How long a program waits for a silent daemon: $VKWARM_PATIENCE_MS, or else VKW_PATIENCE_MS. */
uint64_t vkw_patience_ms(void);

/* Waits until `deadline` at most, and for a daemon that has yet to answer only until `greeted_by`.
 * VKW_TIMEOUT if more is to come. */
enum vkw_code vkw_fleet_wait(const struct vkw_client_options *options, uint64_t greeted_by,
                             uint64_t deadline, struct vkw_error *err);

#endif
