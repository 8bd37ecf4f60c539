/* The blob lists' part of prune.h. */
#include "fleet/catalog/prune.h"

struct recount {
    const struct prune *prune;
    const struct vkw_hash *target;
    const struct vkw_map *uses;
    struct vkw_bundle summary;
    struct vkw_buffer file;
    struct vkw_map statuses;
    Vkw__Coverage coverage;
    bool doomed; /* the bundle at hand */
};

static void recount_finish(struct recount *recount)
{
    vkw_bundle_finish(&recount->summary);
    vkw_buffer_finish(&recount->file);
    vkw_map_finish(&recount->statuses);
}

static enum vkw_code judge(void *context, const struct vkw_record *record, struct vkw_error *err)
{
    (void)err;
    struct recount *recount = context;
    struct vkw_pipeline_key use = {record->name, record->profile};
    recount->doomed |=
        (recount->uses && !vkw_map_get(recount->uses, &use)) ||
        vkw_manifest_withdraws(recount->prune->view->manifest, &use, recount->target);
    return VKW_OK;
}

static enum vkw_code count(void *context, const struct vkw_record *record, struct vkw_error *err)
{
    struct recount *recount = context;
    uint64_t *before = vkw_map_put(&recount->statuses,
                                   &(struct vkw_pipeline_key){record->name, record->profile}, NULL);
    if (!before)
        return vkw_fail_memory(err);
    if (coverage_add(&recount->coverage, *before, record->number))
        *before = record->number;
    return VKW_OK;
}

/* Counts a bundle's compile statuses unless it is doomed. */
static enum vkw_code weigh(struct recount *recount, const Vkw__BundleList__Entry *entry,
                           struct vkw_error *err)
{
    recount->doomed = false;
    VKW_TRY(app_snapshot_read(recount->prune->view, entry->summary, &recount->file, err));
    VKW_TRY(vkw_bundle_open(&recount->summary, VKW_VIEW(recount->file), NULL, err));
    VKW_TRY(vkw_bundle_each(&recount->summary, judge, recount, err));
    return recount->doomed ? VKW_OK : vkw_bundle_each(&recount->summary, count, recount, err);
}

static enum vkw_code prune_target(struct prune *prune, Vkw__Manifest__TargetBlobs *blobs,
                                  const struct vkw_map *uses, struct vkw_error *err)
{
    struct app_snapshot *view = prune->view;
    Vkw__BundleList *list;
    VKW_TRY(app_snapshot_list(view, blobs->list, VKW_LIST_BLOBS, &list, err));
    size_t before = list->n_entries, sound = 0;
    for (size_t i = 0; i < before; i++) {
        Vkw__BundleList__Entry *entry = list->entries[i];
        if (!vkw_head_revokes(view->snapshot->head, VKW_HASH_AT(entry->signer)) &&
            !prune_is_damaged(prune, entry->name) && !prune_is_damaged(prune, entry->summary))
            list->entries[sound++] = entry;
    }
    if (sound == before && !uses)
        return VKW_OK;

    VKW_AUTO(recount)
    recount = {prune, VKW_HASH_AT(blobs->target), uses,
               .statuses = VKW_MAP(struct vkw_pipeline_key, uint64_t),
               .coverage = VKW__COVERAGE__INIT};
    list->n_entries = 0;
    for (size_t i = 0; i < sound; i++) {
        VKW_TRY(weigh(&recount, list->entries[i], err));
        if (!recount.doomed)
            list->entries[list->n_entries++] = list->entries[i];
    }
    if (list->n_entries == before)
        return VKW_OK;
    *blobs->coverage = recount.coverage;
    blobs->generation = view->snapshot->head->position;
    prune->bundles_removed += before - list->n_entries;
    prune->changed = true;
    return app_snapshot_save_list(view, list, &blobs->list, err);
}

enum vkw_code prune_blobs(struct prune *prune, const struct vkw_map *uses, struct vkw_error *err)
{
    Vkw__Manifest *manifest = prune->view->manifest;
    size_t kept = 0;
    for (size_t i = 0; i < manifest->n_targets; i++) {
        if (prune_is_damaged(prune, manifest->targets[i]->list))
            continue;
        VKW_TRY(prune_target(prune, manifest->targets[i], uses, err));
        manifest->targets[kept++] = manifest->targets[i];
    }
    prune->changed |= kept < manifest->n_targets;
    manifest->n_targets = kept;
    return VKW_OK;
}
