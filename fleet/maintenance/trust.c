#include "fleet/maintenance/trust.h"

#include "fleet/catalog/keys.h"
#include "fleet/members/revoke.h"
#include "lib/util/log.h"

struct trust_change {
    const struct fleet *fleet;
    struct announcement *announcement;
    struct vkw_key head_key, authority; /* the new ones */
};

void announcement_finish(struct announcement *announcement)
{
    builder_list_finish(&announcement->builders);
}

/* The backup may predate earlier restores, whose epochs only the clock still exceeds. After a clock
 * that ran fast, the time is added instead, so that each restore still passes the one before. */
enum vkw_code trust_raise_epoch(const struct fleet *fleet, struct snapshot *snapshot,
                                uint64_t above, struct builder_list *builders,
                                struct vkw_error *err)
{
    Vkw__Head *head = snapshot->head, *record;
    VKW_TRY(keys_recall(fleet, &snapshot->arena, &record, err));
    uint64_t now = catalog_now_ms();
    uint64_t highest = VKW_MAX(VKW_MAX(head->epoch, record->epoch), above);
    head->epoch = highest < now + VKW_DAY_MS ? VKW_MAX(highest + 1, now) : highest + now;
    VKW_TRY(builder_list_load(builders, fleet, head, err));
    head->known = &builders->keys;
    return revoke_unknown_builders(fleet, snapshot, builders, err);
}

static enum vkw_code add_root(const struct trust_change *change, struct snapshot *snapshot,
                              struct vkw_error *err)
{
    struct announcement *announcement = change->announcement;
    Vkw__Head *head = snapshot->head;
    const struct vkw_trust *trust = &snapshot->trust;
    struct vkw_key signer = change->authority;
    if (!announcement->authority_lost)
        VKW_TRY(vkw_wrap(err,
                         keys_read(change->fleet, AUTHORITY_KEY, &trust->authority, &signer, err),
                         "this takes the authority's key"));
    if (head->n_roots == VKW_ROOTS_MAX)
        return vkw_fail(err, VKW_LIMIT, "a fleet can change its keys or address %d times",
                        VKW_ROOTS_MAX);
    Vkw__Root root = VKW__ROOT__INIT;
    if (announcement->new_authority)
        root = announcement->builders.granted;
    if (announcement->new_head_key)
        snapshot->key = change->head_key;
    root.previous = head->n_roots ? vkw_binary_hash(&trust->root) : head->authority;
    root.authority = vkw_binary_hash(announcement->new_authority ? &change->authority.public
                                                                 : &trust->authority);
    root.head_key = vkw_binary_hash(&snapshot->key.public);
    if (announcement->url) {
        root.url = (char *)announcement->url;
        root.ca = (char *)announcement->ca;
    }
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_metadata_write(&root, &signer, &bytes, err));
    ProtobufCBinaryData signed_root = vkw_binary_copy(&snapshot->arena, bytes.data, bytes.size);
    CATALOG_INSERT(&snapshot->arena, head, roots, head->n_roots, signed_root);
    return VKW_OK;
}

static bool adds_root(const struct announcement *announcement)
{
    return announcement->new_head_key || announcement->new_authority || announcement->url;
}

static enum vkw_code announce(void *context, struct snapshot *snapshot, bool *changed,
                              struct vkw_error *err)
{
    const struct trust_change *change = context;
    struct announcement *announcement = change->announcement;
    *changed = true;
    struct builder_list *builders = &announcement->builders;
    if (announcement->new_epoch) {
        VKW_TRY(trust_raise_epoch(change->fleet, snapshot, announcement->above, builders, err));
    } else if (announcement->new_authority) {
        VKW_TRY(builder_list_load(builders, change->fleet, snapshot->head, err));
        VKW_TRY(revoke_unknown_builders(change->fleet, snapshot, builders, err));
    }
    announcement->epoch = snapshot->head->epoch;
    return adds_root(announcement) ? add_root(change, snapshot, err) : VKW_OK;
}

/* Brings keys/ in line with the head. Done first too, in case an earlier rotation was cut. */
static enum vkw_code settle(const struct fleet *fleet, struct vkw_error *err)
{
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_TRY(catalog_adopt(fleet, &snapshot, err));
    VKW_TRY(keys_settle(fleet, HEAD_KEY, &snapshot.trust.head_key, err));
    VKW_TRY(keys_settle(fleet, AUTHORITY_KEY, &snapshot.trust.authority, err));
    struct vkw_error problem;
    if (keys_remember(fleet, snapshot.head, &problem) != VKW_OK)
        vkw_log(VKW_LOG_WARNING, "a later restore will not know of this: %s", problem.message);
    return VKW_OK;
}

enum vkw_code trust_announce(const struct fleet *fleet, struct announcement *announcement,
                             struct vkw_error *err)
{
    struct trust_change change = {fleet, announcement};
    if (adds_root(announcement))
        VKW_TRY(settle(fleet, err));
    if (announcement->new_head_key)
        VKW_TRY(keys_prepare(fleet, HEAD_KEY, &change.head_key, err));
    if (announcement->new_authority)
        VKW_TRY(keys_prepare(fleet, AUTHORITY_KEY, &change.authority, err));
    VKW_TRY(catalog_change_as(fleet, CHANGE_ADOPTING, announce, &change, err));
    return settle(fleet, err);
}
