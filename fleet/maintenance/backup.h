/* A copy of a fleet at one head, as a folder that can be served. The server may go on running. */
#ifndef VKW_FLEET_MAINTENANCE_BACKUP_H
#define VKW_FLEET_MAINTENANCE_BACKUP_H

#include "fleet/maintenance/copy.h"

/* `folder` must not exist. It appears whole or not at all. `copy` starts as {fleet}. */
enum vkw_code backup_write(struct storage_copy *copy, const char *folder, struct vkw_error *err);

#endif
