/* Revoking is one small write, of the head, which needs no app to be whole and waits for no
 * collector. Clearing up follows, and can be cut short and done again. */
#ifndef VKW_FLEET_MEMBERS_REVOKE_H
#define VKW_FLEET_MEMBERS_REVOKE_H

#include "fleet/catalog/catalog.h"
#include "fleet/members/record.h"

/* Every invite in a record. A damaged record cannot tell its keys, so with it go all builders that
 * have blobs in the fleet and no record. */
enum vkw_code revoke_member(const struct fleet *fleet, const struct member_record *record,
                            struct vkw_error *err);
/* A builder that the fleet may have no record of. */
enum vkw_code revoke_key(const struct fleet *fleet, const struct vkw_hash *signer,
                         struct vkw_error *err);
/* Within an edit: the builders that have blobs in the fleet and no record. */
enum vkw_code revoke_unknown_builders(const struct fleet *fleet, struct snapshot *snapshot,
                                      const struct builder_list *builders, struct vkw_error *err);

/* Marks the records of revoked members, and takes what revoked builders signed off the lists. An
 * app that is damaged is passed over, and is the failure in the end. */
enum vkw_code revoke_clear_up(const struct fleet *fleet, struct vkw_error *err);

#endif
