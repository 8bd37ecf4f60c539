/* What members must be told in a way that they can check: that the fleet was restored, has new
 * keys, or has moved. Each works beside a running server. */
#ifndef VKW_FLEET_MAINTENANCE_TRUST_H
#define VKW_FLEET_MAINTENANCE_TRUST_H

#include "fleet/catalog/catalog.h"
#include "fleet/members/record.h"

struct announcement {
    /* Members forget how far they had come, and send what the fleet lacks. */
    bool new_epoch;
    uint64_t above; /* an epoch that the new one must pass */
    bool new_head_key;
    bool new_authority;
    bool authority_lost; /* so the new one is signed by itself, and takes new invites */
    const char *url;     /* a new address, or NULL */
    const char *ca;      /* with it; PEM, or empty for the system's authorities */
    /* Set. */
    uint64_t epoch;
    struct builder_list builders;
};

void announcement_finish(struct announcement *announcement);
enum vkw_code trust_announce(const struct fleet *fleet, struct announcement *announcement,
                             struct vkw_error *err);
/* Within an edit. The head then points into `builders`. */
enum vkw_code trust_raise_epoch(const struct fleet *fleet, struct snapshot *snapshot,
                                uint64_t above, struct builder_list *builders,
                                struct vkw_error *err);

#endif
