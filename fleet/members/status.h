/* The state of a fleet, read from storage alone, so that it works with or without a server. */
#ifndef VKW_FLEET_MEMBERS_STATUS_H
#define VKW_FLEET_MEMBERS_STATUS_H

#include <stdatomic.h>

#include "fleet/config/fleet.h"
#include "lib/util/json.h"

/* Fills the object that `vkwarm-fleet status --json` prints (docs/fleet.md). Gives up once
 * `stopping`, which may be NULL, is set. */
enum vkw_code status_gather(const struct fleet *fleet, const atomic_bool *stopping,
                            json_object *status, struct vkw_error *err);
/* Prints such an object for people. */
void status_print(json_object *status);

#endif
