/* Copying all that a fleet stores but its head, which the caller writes last. */
#ifndef VKW_FLEET_MAINTENANCE_COPY_H
#define VKW_FLEET_MAINTENANCE_COPY_H

#include "fleet/catalog/catalog.h"
#include "lib/util/map.h"

/* Starts as {fleet}. The caller creates `to`, and loads `source`. */
struct storage_copy {
    const struct fleet *fleet;
    struct storage *to;
    struct snapshot source;
    uint64_t copied;
    uint64_t bytes_copied;
    struct vkw_map present; /* hashes of the keys of objects that `to` has */
    struct vkw_buffer bytes;
};

void storage_copy_finish(struct storage_copy *copy);
/* Members go last, so that an invite made during a long copy is not left behind. */
enum vkw_code storage_copy_all(struct storage_copy *copy, struct vkw_error *err);
/* A storage_visit, with the copy as its context. */
enum vkw_code storage_copy_record(void *context, const struct storage_item *item,
                                  struct vkw_error *err);

#endif
