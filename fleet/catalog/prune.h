/* Taking things out of an app, with all that depends on them, and counting what is left. A builder
 * signs a bundle's blobs together, so a bundle that loses one goes whole, and builders publish the
 * others again. All of these work within an edit, and leave saving the manifest to the caller. */
#ifndef VKW_FLEET_CATALOG_PRUNE_H
#define VKW_FLEET_CATALOG_PRUNE_H

#include "fleet/catalog/catalog.h"

/* What is revoked or withdrawn always goes. Starts as {view}. */
struct prune {
    struct app_snapshot *view;
    const struct vkw_map *damaged;     /* names of objects; may be NULL */
    uint64_t sender;                   /* whose uses and aliases go, or 0 */
    const struct vkw_map *co_reported; /* with a sender: marks of those that stay */
    /* Added to. */
    uint64_t uses_removed;
    uint64_t bundles_removed; /* of blobs */
    bool lost_recipes;        /* to damage, so reporters should send theirs again */
    bool changed;
};

/* Stands for a use or an alias among those that are co-reported. */
uint64_t prune_mark(const struct vkw_record *record);
/* Who sent the uses and aliases after a VKW_RECORD_SENDER. */
static inline uint64_t prune_sender(const struct vkw_record *record)
{
    return vkw_load64(record->data.data);
}

static inline bool prune_is_damaged(const struct prune *prune, ProtobufCBinaryData name)
{
    return prune->damaged && name.len && vkw_map_get(prune->damaged, name.data);
}

/* `uses` is the set that blobs may be for, or NULL for any. */
enum vkw_code prune_blobs(struct prune *prune, const struct vkw_map *uses, struct vkw_error *err);
/* Recipes and SPIR-V, and then blobs. */
enum vkw_code prune_app(struct prune *prune, struct vkw_error *err);

#endif
