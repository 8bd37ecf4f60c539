/* Reading all that the head leads to, and giving up what is damaged so that members send it again.
 */
#ifndef VKW_FLEET_MAINTENANCE_CHECK_H
#define VKW_FLEET_MAINTENANCE_CHECK_H

#include "fleet/catalog/catalog.h"

struct check {
    bool repair;
    void (*problem)(void *context, const char *text);
    void *context;
    uint64_t objects;
    uint64_t damaged;
};

/* Works beside a running server. To repair is to drop what is damaged and what needs it. Builders
 * publish blobs again, and a new epoch makes members send recipes again. */
enum vkw_code check_run(const struct fleet *fleet, struct check *check, struct vkw_error *err);

#endif
