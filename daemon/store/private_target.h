/* A private target stands for one target as one owner (lib/net/owner.h) and app have it. All that
 * is made on a client's side is filed under it: packs, identifiers, proofs and quarantine. Nothing
 * that works by a real target's name can therefore borrow, sign or send any of it. */
#ifndef VKW_DAEMON_STORE_PRIVATE_TARGET_H
#define VKW_DAEMON_STORE_PRIVATE_TARGET_H

#include "daemon/store/store.h"
#include "lib/recipe/target.h"

struct vkw_hash private_target_name(const struct vkw_hash *real, const struct vkw_hash *owner,
                                    const struct app *app);
/* Gives `target` its private name and identifier algorithm. */
void private_target_make(struct vkw_target *target, const struct vkw_hash *owner,
                         const struct app *app);
bool private_target_is(const struct vkw_hash *name);
/* Whether `name` is `real`, or anybody's private target for it. Good enough for housekeeping only:
 * it compares 64 bits. */
bool private_target_stands_for(const struct vkw_hash *name, const struct vkw_hash *real);

#endif
