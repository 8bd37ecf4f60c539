/* A fleet's roots: the chain in its head by which it changes keys and address. Each root names the
 * one before by its hash, and is signed by the authority that held until then. */
#ifndef VKW_FLEET_ROOT_H
#define VKW_FLEET_ROOT_H

#include "lib/fleet/metadata.h"

#define VKW_ROOTS_MAX 1024

/* What a head's roots come to. It points into the arena that they were read in. */
struct vkw_trust {
    struct vkw_hash authority; /* the present one */
    struct vkw_hash head_key;  /* zeros without a root */
    struct vkw_hash root;      /* the last one's hash; zeros without one */
    const Vkw__Root *granting; /* the one that brought the present authority, or NULL */
    /* The last one with an address that comes after `keys->root`, or NULL. */
    const Vkw__Root *address;
};

/* Checks the chain, and the signature of each root after `keys->root`, which must be in it. With
 * NULL for `keys`, no signature is checked. */
enum vkw_code vkw_roots_follow(const Vkw__Head *head, const struct vkw_fleet_keys *keys,
                               struct vkw_arena *arena, struct vkw_trust *trust,
                               struct vkw_error *err);

/* Whether the present authority took over a grant to `signer` for `app`, or with NULL for any. */
bool vkw_trust_vouches(const struct vkw_trust *trust, const struct vkw_hash *signer,
                       const struct vkw_hash *app);
/* vkw_grant_parse, for a grant of the present authority or one that it took over. */
enum vkw_code vkw_trust_grant(const struct vkw_trust *trust, struct vkw_bytes bytes,
                              const struct vkw_hash *app, struct vkw_hash *signer,
                              struct vkw_error *err);

#endif
