/* The recipes' part of prune.h. One pass finds what stays, and a second writes again each bundle
 * that loses something, in its old place. A record comes after all that it refers to. */
#include "fleet/catalog/prune.h"

/* An object whose parts are all there. */
struct whole_object {
    const struct vkw_ref *refs;
    size_t ref_count;
    bool needed;
};

struct prune_filter {
    struct prune *prune;
    struct vkw_arena arena;
    struct vkw_map objects;  /* name: struct whole_object */
    struct vkw_buffer order; /* their names */
    struct vkw_map uses;     /* those that stay */
    struct vkw_map recipes;  /* theirs */
    uint64_t sender;         /* of the records at hand */
    bool unwanted;           /* something goes on purpose, and so does all that nothing needs */
    /* Of the bundle at hand. */
    struct vkw_buffer body, names;
    bool lost;
};

static void prune_filter_finish(struct prune_filter *filter)
{
    vkw_arena_finish(&filter->arena);
    vkw_map_finish(&filter->objects);
    vkw_buffer_finish(&filter->order);
    vkw_map_finish(&filter->uses);
    vkw_map_finish(&filter->recipes);
    vkw_buffer_finish(&filter->body);
    vkw_buffer_finish(&filter->names);
}

uint64_t prune_mark(const struct vkw_record *record)
{
    struct vkw_pipeline_key use = {record->name, record->profile};
    return record->type == VKW_RECORD_USE ? vkw_checksum(&use, sizeof use, 0)
                                          : vkw_checksum(record->data.data, record->data.size, 0);
}

static bool is_purged(const struct prune_filter *filter, const struct vkw_record *record)
{
    const struct prune *prune = filter->prune;
    uint64_t mark = prune_mark(record);
    return prune->sender && filter->sender == prune->sender &&
           !vkw_map_get(prune->co_reported, &mark);
}

static enum vkw_code note_object(struct prune_filter *filter, struct vkw_hash name,
                                 const struct vkw_object *object, struct vkw_error *err)
{
    if (vkw_manifest_withdraws(filter->prune->view->manifest, &(struct vkw_pipeline_key){name},
                               NULL)) {
        filter->unwanted = true;
        return VKW_OK;
    }
    for (size_t i = 0; i < object->ref_count; i++)
        if (!vkw_map_get(&filter->objects, &object->refs[i].name))
            return VKW_OK;
    struct whole_object *whole = vkw_map_put(&filter->objects, &name, NULL);
    if (whole && object->ref_count) {
        whole->refs =
            vkw_arena_copy(&filter->arena, object->refs, object->ref_count * sizeof *object->refs);
        whole->ref_count = object->ref_count;
    }
    vkw_buffer_append(&filter->order, &name, sizeof name);
    return whole && !filter->arena.failed && !filter->order.failed ? VKW_OK : vkw_fail_memory(err);
}

static enum vkw_code survey(void *context, const struct vkw_record *record, struct vkw_error *err)
{
    struct prune_filter *filter = context;
    struct vkw_object object = {0};
    if (record->type == VKW_RECORD_SENDER) {
        filter->sender = prune_sender(record);
        filter->unwanted |= filter->sender == filter->prune->sender;
        return VKW_OK;
    }
    if (record->type == VKW_RECORD_MODULE)
        return note_object(filter, record->name, &object, err);
    if (record->type == VKW_RECORD_OBJECT) {
        VKW_TRY(vkw_object_parse(record->data, &object, err));
        return note_object(filter, vkw_hash_of(record->data), &object, err);
    }
    if (record->type == VKW_RECORD_FIRST_USE)
        return VKW_OK;
    bool use = record->type == VKW_RECORD_USE;
    struct whole_object *first = vkw_map_get(&filter->objects, &record->name);
    struct whole_object *second = use ? vkw_map_get(&filter->objects, &record->profile) : first;
    if (!first || !second || is_purged(filter, record))
        return VKW_OK;
    first->needed = second->needed = true;
    struct vkw_pipeline_key key = {record->name, record->profile};
    if (use &&
        (!vkw_map_put(&filter->uses, &key, NULL) || !vkw_map_put(&filter->recipes, &key, NULL)))
        return vkw_fail_memory(err);
    return VKW_OK;
}

static void spread_needs(struct prune_filter *filter)
{
    const struct vkw_hash *names = (const void *)filter->order.data;
    for (size_t i = VKW_LENGTH(filter->order, *names); i-- > 0;) {
        struct whole_object *object = vkw_map_get(&filter->objects, &names[i]);
        object->needed |= !filter->unwanted;
        for (size_t j = 0; object->needed && j < object->ref_count; j++)
            ((struct whole_object *)vkw_map_get(&filter->objects, &object->refs[j].name))->needed =
                true;
    }
}

static bool is_needed(const struct prune_filter *filter, struct vkw_hash name)
{
    const struct whole_object *object = vkw_map_get(&filter->objects, &name);
    return object && object->needed;
}

static bool stays(const struct prune_filter *filter, const struct vkw_record *record)
{
    switch (record->type) {
    case VKW_RECORD_OBJECT:
        return is_needed(filter, vkw_hash_of(record->data));
    case VKW_RECORD_MODULE:
        return is_needed(filter, record->name);
    case VKW_RECORD_USE:
        return vkw_map_get(&filter->uses,
                           &(struct vkw_pipeline_key){record->name, record->profile});
    case VKW_RECORD_ALIAS:
        return is_needed(filter, record->name) && !is_purged(filter, record);
    case VKW_RECORD_FIRST_USE:
        return vkw_map_get(&filter->recipes, &record->name);
    default:
        return true;
    }
}

/* Of a summary, or of a bundle that has none. */
static enum vkw_code filter_name(void *context, const struct vkw_record *record,
                                 struct vkw_error *err)
{
    (void)err;
    struct prune_filter *filter = context;
    if (record->type == VKW_RECORD_SENDER)
        filter->sender = prune_sender(record);
    if (!stays(filter, record)) {
        filter->lost = true;
        return VKW_OK;
    }
    bool module = record->type == VKW_RECORD_MODULE;
    filter->prune->view->manifest->module_count += module;
    vkw_record_write(module ? &filter->names : &filter->body, record);
    return VKW_OK;
}

static enum vkw_code filter_module(void *context, const struct vkw_record *record,
                                   struct vkw_error *err)
{
    (void)err;
    struct prune_filter *filter = context;
    if (stays(filter, record))
        vkw_record_write(&filter->body, record);
    return VKW_OK;
}

/* Sets `entry` to NULL if nothing is left of it. */
static enum vkw_code filter_bundle(struct prune_filter *filter, Vkw__BundleList__Entry **entry,
                                   bool *changed, struct vkw_error *err)
{
    struct app_snapshot *view = filter->prune->view;
    Vkw__BundleList__Entry *old = *entry;
    bool modules = old->summary.len;
    vkw_buffer_clear(&filter->body);
    vkw_buffer_clear(&filter->names);
    filter->lost = false;
    VKW_TRY(app_snapshot_each_record(view, modules ? old->summary : old->name, filter_name, filter,
                                     err));
    if (!filter->lost)
        return VKW_OK;
    *changed = true;
    if (modules)
        VKW_TRY(app_snapshot_each_record(view, old->name, filter_module, filter, err));
    if (!filter->body.size && !filter->body.failed) {
        *entry = NULL;
        return VKW_OK;
    }
    VKW_AUTO(vkw_bundle) bundle = {0};
    VKW_AUTO(vkw_bundle) summary = {0};
    VKW_TRY(vkw_bundle_add(&bundle, &filter->body, NULL, NULL, err));
    if (modules)
        VKW_TRY(vkw_bundle_add(&summary, &filter->names, NULL, NULL, err));
    uint64_t position = old->position;
    VKW_TRY(catalog_store_bundle(view->fleet, &view->app, &bundle, VKW_BYTES(NULL, 0),
                                 modules ? &summary : NULL, &view->snapshot->arena, old, err));
    old->position = position;
    return VKW_OK;
}

struct filtered_list {
    ProtobufCBinaryData *name;
    enum vkw_list_kind kind;
    Vkw__BundleList *list;
    bool changed;
};

/* Loads a list less its damaged bundles, and surveys the others. */
static enum vkw_code survey_list(struct prune_filter *filter, struct filtered_list *filtered,
                                 struct vkw_error *err)
{
    struct prune *prune = filter->prune;
    filtered->changed = prune_is_damaged(prune, *filtered->name);
    VKW_TRY(app_snapshot_list(prune->view,
                              filtered->changed ? (ProtobufCBinaryData){0} : *filtered->name,
                              filtered->kind, &filtered->list, err));
    Vkw__BundleList *list = filtered->list;
    size_t kept = 0;
    for (size_t i = 0; i < list->n_entries; i++) {
        Vkw__BundleList__Entry *entry = list->entries[i];
        if (prune_is_damaged(prune, entry->name) || prune_is_damaged(prune, entry->summary))
            continue;
        VKW_TRY(app_snapshot_each_record(
            prune->view, entry->summary.len ? entry->summary : entry->name, survey, filter, err));
        list->entries[kept++] = entry;
    }
    filtered->changed |= kept < list->n_entries;
    list->n_entries = kept;
    prune->lost_recipes |= filtered->changed;
    return VKW_OK;
}

static enum vkw_code filter_list(struct prune_filter *filter, struct filtered_list *filtered,
                                 struct vkw_error *err)
{
    Vkw__BundleList *list = filtered->list;
    size_t kept = 0;
    filter->sender = 0;
    for (size_t i = 0; i < list->n_entries; i++) {
        VKW_TRY(filter_bundle(filter, &list->entries[i], &filtered->changed, err));
        if (list->entries[i])
            list->entries[kept++] = list->entries[i];
    }
    list->n_entries = kept;
    return filtered->changed
               ? app_snapshot_save_list(filter->prune->view, list, filtered->name, err)
               : VKW_OK;
}

enum vkw_code prune_app(struct prune *prune, struct vkw_error *err)
{
    Vkw__Manifest *manifest = prune->view->manifest;
    VKW_AUTO(prune_filter)
    filter = {prune, .objects = VKW_MAP(struct vkw_hash, struct whole_object),
              .uses = VKW_SET(struct vkw_pipeline_key), .recipes = VKW_SET(struct vkw_hash)};
    struct filtered_list lists[] = {{&manifest->modules, VKW_LIST_MODULES},
                                    {&manifest->recipes, VKW_LIST_RECIPES}};
    for (size_t i = 0; i < VKW_COUNT(lists); i++)
        VKW_TRY(survey_list(&filter, &lists[i], err));
    spread_needs(&filter);
    manifest->module_count = 0;
    for (size_t i = 0; i < VKW_COUNT(lists); i++)
        VKW_TRY(filter_list(&filter, &lists[i], err));
    if (lists[0].changed || lists[1].changed) {
        prune->uses_removed +=
            manifest->use_count - VKW_MIN(filter.uses.count, manifest->use_count);
        prune->changed = true;
        manifest->use_count = filter.uses.count;
        manifest->recipe_count = filter.recipes.count;
        manifest->generation = prune->view->snapshot->head->position;
    }
    /* Blobs of a recipe that is gone can no longer be withdrawn, or count as settled. */
    size_t kept = 0;
    for (size_t i = 0; i < manifest->n_withdrawn; i++) {
        Vkw__Manifest__Withdrawal *withdrawal = manifest->withdrawn[i];
        if (!withdrawal->target.len || vkw_map_get(&filter.recipes, withdrawal->recipe.data))
            manifest->withdrawn[kept++] = withdrawal;
    }
    manifest->n_withdrawn = kept;
    return prune_blobs(prune, &filter.uses, err);
}
