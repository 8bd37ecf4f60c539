/* The first release gives RADV's null device the name of the card that it stands in for, though its
 * blobs enable no compute units. The fleet keeps them under vkw_target_null_name, where no release
 * looks for a card's. They stay signed for the name that their builder used. */
#ifndef VKW_FLEET_MAINTENANCE_NULL_DEVICE_H
#define VKW_FLEET_MAINTENANCE_NULL_DEVICE_H

#include "fleet/catalog/catalog.h"

/* Does that for what the first release's server has stored. After the first time it only reads the
 * head. */
enum vkw_code null_device_set_apart(const struct fleet *fleet, struct vkw_error *err);
/* Changes the `target` that a builder asks for work under into the one that its blobs go to. */
enum vkw_code null_device_redirect(const struct app_snapshot *view, const struct vkw_hash *signer,
                                   struct vkw_hash *target, struct vkw_error *err);

#endif
