#include "lib/fleet/root.h"

#include "lib/http/client.h"

static bool is_well_formed(const Vkw__Root *root, const struct vkw_hash *previous)
{
    struct vkw_url url;
    bool good = vkw_field_is(root->previous, previous) && root->authority.len == VKW_HASH_SIZE &&
                root->head_key.len == VKW_HASH_SIZE &&
                (!root->url[0] || vkw_url_parse_server(root->url, &url, NULL) == VKW_OK);
    for (size_t i = 0; good && i < root->n_grants; i++)
        good = root->grants[i]->signer.len == VKW_HASH_SIZE;
    return good;
}

/* How many roots are trusted as they are. False if the chain lacks the one that `keys` names. */
static bool count_trusted(const Vkw__Head *head, const struct vkw_fleet_keys *keys, size_t *count)
{
    *count = 0;
    if (!keys || vkw_hash_equal(&keys->root, &(struct vkw_hash){{0}}))
        return true;
    while (*count < head->n_roots) {
        struct vkw_hash name = vkw_hash_of(VKW_FIELD(head->roots[(*count)++]));
        if (vkw_hash_equal(&name, &keys->root))
            return true;
    }
    return false;
}

enum vkw_code vkw_roots_follow(const Vkw__Head *head, const struct vkw_fleet_keys *keys,
                               struct vkw_arena *arena, struct vkw_trust *trust,
                               struct vkw_error *err)
{
    *trust = (struct vkw_trust){0};
    size_t trusted;
    if (head->n_roots > VKW_ROOTS_MAX ||
        !vkw_hash_from(&trust->authority, VKW_FIELD(head->authority)))
        return vkw_fail(err, VKW_INVALID, "the head is malformed");
    if (!count_trusted(head, keys, &trusted))
        return vkw_fail(err, VKW_CORRUPT,
                        "the head lacks a change of keys or address that this machine has seen: it "
                        "is stale, or was signed with a stolen key");
    for (size_t i = 0; i < head->n_roots; i++) {
        struct vkw_bytes bytes = VKW_FIELD(head->roots[i]);
        void *message;
        if (vkw_metadata_peek(&vkw__root__descriptor, bytes, arena, &message, NULL) != VKW_OK ||
            !is_well_formed(message, i ? &trust->root : &trust->authority))
            return vkw_fail(err, VKW_CORRUPT, "the head has a broken chain of roots");
        if (keys && i >= trusted && !vkw_metadata_verify(bytes, &trust->authority))
            return vkw_fail(err, VKW_CORRUPT,
                            "the head's change of keys has a bad signature: it was forged, or the "
                            "fleet lost its authority and this machine needs a new invite");
        const Vkw__Root *root = message;
        if (!vkw_field_is(root->authority, &trust->authority))
            trust->granting = root;
        if (root->url[0] && i >= trusted)
            trust->address = root;
        trust->authority = *VKW_HASH_AT(root->authority);
        trust->head_key = *VKW_HASH_AT(root->head_key);
        trust->root = vkw_hash_of(bytes);
    }
    return VKW_OK;
}

bool vkw_trust_vouches(const struct vkw_trust *trust, const struct vkw_hash *signer,
                       const struct vkw_hash *app)
{
    for (size_t i = 0; trust->granting && i < trust->granting->n_grants; i++) {
        const Vkw__Grant *grant = trust->granting->grants[i];
        if (vkw_field_is(grant->signer, signer) &&
            (!app || !grant->app.len || vkw_field_is(grant->app, app)))
            return true;
    }
    return false;
}

enum vkw_code vkw_trust_grant(const struct vkw_trust *trust, struct vkw_bytes bytes,
                              const struct vkw_hash *app, struct vkw_hash *signer,
                              struct vkw_error *err)
{
    if (vkw_grant_signer(bytes, signer) && vkw_trust_vouches(trust, signer, app))
        return VKW_OK;
    return vkw_grant_parse(bytes, &trust->authority, app, signer, err);
}
