/* One app's part of the catalog (catalog.h). */
#include "fleet/catalog/catalog.h"

/* Bundles fall into size classes, each 8 times the last. When a signer has MERGE_AT of one class
 * since its last larger bundle, all but the newest few become one, with any smaller ones among
 * them. So a list stays short, records keep their order, and a reader that is only a few publishes
 * behind still finds them as they came. */
#define CLASS_SMALLEST (32 * VKW_KIB)
#define CLASS_COUNT 3
#define MERGE_AT 9
#define MERGE_SPARES 3

void *catalog_insert(struct vkw_arena *arena, void *items, size_t *count, size_t at,
                     const void *value, size_t size)
{
    uint8_t *longer = vkw_arena_array(arena, *count + 1, size);
    if (!longer)
        return items;
    if (*count) {
        memcpy(longer, items, at * size);
        memcpy(longer + (at + 1) * size, (uint8_t *)items + at * size, (*count - at) * size);
    }
    memcpy(longer + at * size, value, size);
    ++*count;
    return longer;
}

/* An object that exists is written again, which mends it, and undoes a collector's work. */
static enum vkw_code store_object(const struct fleet *fleet, const struct vkw_hash *app,
                                  struct vkw_bytes bytes, struct vkw_arena *arena,
                                  ProtobufCBinaryData *name, struct vkw_error *err)
{
    struct vkw_hash hash = vkw_hash_of(bytes);
    *name = vkw_binary_copy(arena, &hash, sizeof hash);
    if (arena->failed)
        return vkw_fail_memory(err);
    return fleet->storage->put(fleet->storage, vkw_object_path(app, &hash).text, bytes, NULL, err);
}

static enum vkw_code store_document(struct app_snapshot *view, const void *message,
                                    ProtobufCBinaryData *name, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    if (view->snapshot->arena.failed)
        return vkw_fail_memory(err);
    VKW_TRY(vkw_metadata_write(message, NULL, &bytes, err));
    return store_object(view->fleet, &view->app, VKW_VIEW(bytes), &view->snapshot->arena, name,
                        err);
}

enum vkw_code app_snapshot_read(const struct app_snapshot *view, ProtobufCBinaryData name,
                                struct vkw_buffer *out, struct vkw_error *err)
{
    struct storage *storage = view->fleet->storage;
    struct vkw_object_path path = vkw_object_path(&view->app, VKW_HASH_AT(name));
    vkw_buffer_clear(out);
    enum vkw_code code = storage->get(storage, path.text, VKW_BUNDLE_MAX, out, NULL, err);
    if (code == VKW_NOT_FOUND)
        return vkw_fail(err, VKW_CORRUPT, "%s is missing from storage", path.text);
    VKW_TRY(code);
    struct vkw_hash actual = vkw_hash_of(VKW_VIEW(*out));
    if (!vkw_field_is(name, &actual))
        return vkw_fail(err, VKW_CORRUPT, "%s in storage does not match its hash", path.text);
    return VKW_OK;
}

static enum vkw_code read_bundle(const struct app_snapshot *view, ProtobufCBinaryData name,
                                 struct vkw_bundle *bundle, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) file = {0};
    VKW_TRY(app_snapshot_read(view, name, &file, err));
    return vkw_bundle_open(bundle, VKW_VIEW(file), NULL, err);
}

enum vkw_code app_snapshot_each_record(const struct app_snapshot *view, ProtobufCBinaryData name,
                                       vkw_record_visit *visit, void *context,
                                       struct vkw_error *err)
{
    VKW_AUTO(vkw_bundle) bundle = {0};
    VKW_TRY(read_bundle(view, name, &bundle, err));
    return vkw_bundle_each(&bundle, visit, context, err);
}

enum vkw_code app_snapshot_open(struct app_snapshot *view, const struct fleet *fleet,
                                struct snapshot *snapshot, const struct vkw_hash *app,
                                const char *name, struct vkw_error *err)
{
    *view = (struct app_snapshot){fleet, snapshot, *app};
    const struct vkw_hash *manifest = vkw_head_find(snapshot->head, app);
    if (manifest) {
        VKW_AUTO(vkw_buffer) bytes = {0};
        VKW_TRY(app_snapshot_read(view, vkw_binary_hash(manifest), &bytes, err));
        return vkw_manifest_parse(VKW_VIEW(bytes), app, &snapshot->arena, &view->manifest, err);
    }
    if (!name)
        return vkw_fail(err, VKW_NOT_FOUND, "the fleet has no such app");
    view->manifest = vkw_message_create(&vkw__manifest__descriptor, &snapshot->arena);
    if (!view->manifest)
        return vkw_fail_memory(err);
    view->manifest->name = (char *)name;
    view->manifest->generation = snapshot->head->position;
    return VKW_OK;
}

enum vkw_code app_snapshot_enter(struct app_snapshot *view, struct vkw_error *err)
{
    Vkw__Head *head = view->snapshot->head;
    struct vkw_arena *arena = &view->snapshot->arena;
    size_t at = vkw_head_search(head, &view->app);
    if (!vkw_head_entry(head, &view->app)) {
        if (head->n_apps == VKW_FLEET_APPS_MAX)
            return vkw_fail(err, VKW_LIMIT, "a fleet holds at most %d apps", VKW_FLEET_APPS_MAX);
        Vkw__Head__App *app = vkw_message_create(&vkw__head__app__descriptor, arena);
        if (!app)
            return vkw_fail_memory(err);
        app->app = vkw_binary_copy(arena, &view->app, sizeof view->app);
        CATALOG_INSERT(arena, head, apps, at, app);
        if (arena->failed)
            return vkw_fail_memory(err);
    }
    return VKW_OK;
}

enum vkw_code app_snapshot_save(struct app_snapshot *view, struct vkw_error *err)
{
    VKW_TRY(app_snapshot_enter(view, err));
    return store_document(view, view->manifest,
                          &vkw_head_entry(view->snapshot->head, &view->app)->manifest, err);
}

enum vkw_code app_snapshot_list(const struct app_snapshot *view, ProtobufCBinaryData name,
                                enum vkw_list_kind kind, Vkw__BundleList **list,
                                struct vkw_error *err)
{
    if (!name.len) {
        *list = vkw_message_create(&vkw__bundle_list__descriptor, &view->snapshot->arena);
        return *list ? VKW_OK : vkw_fail_memory(err);
    }
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(app_snapshot_read(view, name, &bytes, err));
    return vkw_list_parse(VKW_VIEW(bytes), kind, &view->snapshot->arena, list, err);
}

enum vkw_code app_snapshot_save_list(struct app_snapshot *view, Vkw__BundleList *list,
                                     ProtobufCBinaryData *name, struct vkw_error *err)
{
    size_t kept = 0;
    for (size_t i = 0; i < list->n_grants; i++) {
        struct vkw_hash signer;
        size_t at = vkw_grant_signer(VKW_FIELD(list->grants[i]), &signer) ? 0 : list->n_entries;
        while (at < list->n_entries && !vkw_field_is(list->entries[at]->signer, &signer))
            at++;
        if (at < list->n_entries)
            list->grants[kept++] = list->grants[i];
    }
    list->n_grants = kept;
    if (list->n_entries > VKW_ENTRIES_MAX || list->n_grants > VKW_GRANTS_MAX)
        return vkw_fail(err, VKW_LIMIT, "a list holds at most %d bundles from %d builders",
                        VKW_ENTRIES_MAX, VKW_GRANTS_MAX);
    return store_document(view, list, name, err);
}

enum vkw_code catalog_store_bundle(const struct fleet *fleet, const struct vkw_hash *app,
                                   struct vkw_bundle *bundle, struct vkw_bytes file,
                                   struct vkw_bundle *summary, struct vkw_arena *arena,
                                   Vkw__BundleList__Entry *entry, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) written = {0};
    if (!file.size) {
        VKW_TRY(vkw_bundle_write(bundle, &written, err));
        file = VKW_VIEW(written);
    }
    vkw__bundle_list__entry__init(entry);
    entry->size = file.size;
    entry->raw_size = bundle->sections.size;
    entry->digest = vkw_binary_copy(arena, &bundle->digest, sizeof bundle->digest);
    VKW_TRY(store_object(fleet, app, file, arena, &entry->name, err));
    if (!summary)
        return VKW_OK;
    vkw_buffer_clear(&written);
    VKW_TRY(vkw_bundle_write(summary, &written, err));
    return store_object(fleet, app, VKW_VIEW(written), arena, &entry->summary, err);
}

static unsigned class_of(const Vkw__BundleList__Entry *entry)
{
    unsigned rank = 0;
    for (uint64_t limit = CLASS_SMALLEST; rank < CLASS_COUNT && entry->raw_size >= limit;
         limit *= 8)
        rank++;
    return rank;
}

static enum vkw_code absorb(const struct app_snapshot *view, ProtobufCBinaryData name,
                            struct vkw_bundle *into, struct vkw_error *err)
{
    VKW_AUTO(vkw_bundle) part = {0};
    VKW_TRY(read_bundle(view, name, &part, err));
    vkw_buffer_append(&into->sections, part.sections.data, part.sections.size);
    return VKW_OK;
}

static bool same_signer(const Vkw__BundleList__Entry *a, const Vkw__BundleList__Entry *b)
{
    return vkw_bytes_equal(VKW_FIELD(a->signer), VKW_FIELD(b->signer));
}

/* Merges the entries from `first` to `end` that have the signer of the one at `end`, whose place
 * and position the result takes. */
static enum vkw_code merge(struct app_snapshot *view, Vkw__BundleList *list, size_t first,
                           size_t end, struct vkw_error *err)
{
    VKW_AUTO(vkw_bundle) bundle = {0};
    VKW_AUTO(vkw_bundle) summary = {0};
    Vkw__BundleList__Entry *last = list->entries[end];
    for (size_t i = first; i <= end; i++) {
        if (!same_signer(list->entries[i], last))
            continue;
        VKW_TRY(absorb(view, list->entries[i]->name, &bundle, err));
        if (last->summary.len)
            VKW_TRY(absorb(view, list->entries[i]->summary, &summary, err));
    }
    Vkw__BundleList__Entry merged;
    VKW_TRY(catalog_store_bundle(view->fleet, &view->app, &bundle, VKW_BYTES(NULL, 0),
                                 last->summary.len ? &summary : NULL, &view->snapshot->arena,
                                 &merged, err));
    merged.position = last->position;
    merged.signer = last->signer;
    *last = merged;
    size_t kept = first;
    for (size_t i = first; i < list->n_entries; i++)
        if (i >= end || !same_signer(list->entries[i], last))
            list->entries[kept++] = list->entries[i];
    list->n_entries = kept;
    return VKW_OK;
}

static enum vkw_code merge_class(struct app_snapshot *view, Vkw__BundleList *list, unsigned rank,
                                 struct vkw_error *err)
{
    const Vkw__BundleList__Entry *newest = list->entries[list->n_entries - 1];
    size_t first = 0, end = 0, count = 0;
    for (size_t i = list->n_entries; i-- > 0 && count <= MERGE_AT;) {
        const Vkw__BundleList__Entry *entry = list->entries[i];
        if (!same_signer(entry, newest))
            continue;
        if (class_of(entry) > rank)
            break;
        first = i;
        if (class_of(entry) == rank && ++count == MERGE_SPARES + 1)
            end = i;
    }
    enum vkw_code code = count >= MERGE_AT ? merge(view, list, first, end, err) : VKW_OK;
    /* A damaged part, or a budget with no room for the merged one, must not stop a publish. */
    return code == VKW_CORRUPT || code == VKW_LIMIT || code == VKW_NO_SPACE ? VKW_OK : code;
}

enum vkw_code app_snapshot_append(struct app_snapshot *view, Vkw__BundleList *list,
                                  const Vkw__BundleList__Entry *entry, ProtobufCBinaryData *name,
                                  struct vkw_error *err)
{
    struct vkw_arena *arena = &view->snapshot->arena;
    Vkw__BundleList__Entry *copy = vkw_arena_copy(arena, entry, sizeof *entry);
    if (!copy)
        return vkw_fail_memory(err);
    copy->position = view->snapshot->head->position;
    CATALOG_INSERT(arena, list, entries, list->n_entries, copy);

    for (unsigned rank = 0; rank < CLASS_COUNT; rank++)
        VKW_TRY(merge_class(view, list, rank, err));
    return app_snapshot_save_list(view, list, name, err);
}
