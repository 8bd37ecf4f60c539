#include "fleet/catalog/catalog.h"

#include <time.h>
#include <unistd.h>

#include "lib/util/clock.h"
#include "lib/util/map.h"

#define ATTEMPTS 40
#define FENCE_POLL_MS 25
#define FENCE_WAIT_MS 12000
#define FENCE_BELIEVED_MS 600000

void snapshot_finish(struct snapshot *snapshot)
{
    vkw_arena_finish(&snapshot->arena);
    vkw_buffer_finish(&snapshot->bytes);
}

uint64_t catalog_now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

static enum vkw_code store_head(const struct fleet *fleet, const Vkw__Head *head,
                                const struct storage_version *expected, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_metadata_write(head, &fleet->head_key, &bytes, err));
    return fleet->storage->put(fleet->storage, VKW_HEAD_PATH, VKW_VIEW(bytes), expected, err);
}

enum vkw_code catalog_create(const struct fleet *fleet, struct vkw_error *err)
{
    Vkw__Head head = VKW__HEAD__INIT;
    head.authority = vkw_binary_hash(&fleet->keys.authority);
    head.epoch = head.sequence = 1;
    head.position = catalog_now_ms();
    return store_head(fleet, &head, &(struct storage_version){""}, err);
}

enum vkw_code catalog_read(const struct fleet *fleet, struct snapshot *snapshot,
                           struct vkw_error *err)
{
    enum vkw_code code = fleet->storage->get(fleet->storage, VKW_HEAD_PATH, VKW_METADATA_MAX,
                                             &snapshot->bytes, &snapshot->version, err);
    /* Callers take VKW_NOT_FOUND to be about an app or a member. */
    return vkw_wrap(err, code == VKW_NOT_FOUND ? VKW_UNAVAILABLE : code,
                    "the fleet's storage cannot be read");
}

enum vkw_code catalog_load(const struct fleet *fleet, struct snapshot *snapshot,
                           struct vkw_error *err)
{
    VKW_TRY(catalog_read(fleet, snapshot, err));
    return vkw_head_parse(VKW_VIEW(snapshot->bytes), &fleet->keys, &snapshot->arena,
                          &snapshot->head, err);
}

/* A fence that is too far ahead was raised by a clock that has been set back since. */
static bool is_fenced(const Vkw__Head *head)
{
    uint64_t now = catalog_now_ms();
    return head->fenced_until > now && head->fenced_until - now < FENCE_BELIEVED_MS;
}

/* `own` is the fence to pass through, or 0. */
static enum vkw_code load_unfenced(const struct fleet *fleet, uint64_t own,
                                   struct snapshot *snapshot, struct vkw_error *err)
{
    for (uint64_t deadline = vkw_deadline_in_ms(FENCE_WAIT_MS);;) {
        VKW_TRY(catalog_load(fleet, snapshot, err));
        if (own || !is_fenced(snapshot->head))
            return VKW_OK;
        if (vkw_now_us() > deadline)
            return vkw_fail(err, VKW_UNAVAILABLE,
                            "the fleet is deleting unused objects; try again");
        snapshot_finish(snapshot);
        *snapshot = (struct snapshot){0};
        usleep(FENCE_POLL_MS * 1000);
    }
}

static bool is_outdated(const struct fleet *fleet, const struct snapshot *snapshot)
{
    VKW_AUTO(snapshot) now = {0};
    return catalog_read(fleet, &now, NULL) == VKW_OK &&
           strcmp(now.version.text, snapshot->version.text) != 0;
}

static enum vkw_code change(const struct fleet *fleet, uint64_t own_fence, catalog_edit *edit,
                            void *context, struct vkw_error *err)
{
    for (unsigned attempt = 1; attempt <= ATTEMPTS; attempt++) {
        VKW_AUTO(snapshot) snapshot = {0};
        VKW_TRY(load_unfenced(fleet, own_fence, &snapshot, err));
        uint64_t now = catalog_now_ms();
        snapshot.head->sequence++;
        snapshot.head->position = VKW_MAX(snapshot.head->position + 1, now);
        snapshot.head->fenced_until = 0;
        bool changed = false;
        enum vkw_code code = edit(context, &snapshot, &changed, err);
        /* What an older head needed may have been collected. */
        if (code == VKW_CORRUPT && is_outdated(fleet, &snapshot))
            continue;
        VKW_TRY(code);
        if (snapshot.arena.failed)
            return vkw_fail_memory(err);
        code = changed ? store_head(fleet, snapshot.head, &snapshot.version, err) : VKW_OK;
        if (code != VKW_CONFLICT)
            return code;
        uint32_t noise;
        VKW_TRY(vkw_random(&noise, sizeof noise, err));
        usleep(noise % (attempt * 10000));
    }
    return vkw_fail(err, VKW_UNAVAILABLE, "too many writers are changing the head at once");
}

enum vkw_code catalog_change(const struct fleet *fleet, catalog_edit *edit, void *context,
                             struct vkw_error *err)
{
    return change(fleet, 0, edit, context, err);
}

static enum vkw_code is_own_fence(void *context, struct snapshot *snapshot, bool *changed,
                                  struct vkw_error *err)
{
    (void)err;
    *changed = snapshot->head->gc_generation == *(uint64_t *)context;
    return VKW_OK;
}

enum vkw_code catalog_lower_fence(const struct fleet *fleet, uint64_t gc_generation,
                                  struct vkw_error *err)
{
    return change(fleet, gc_generation, is_own_fence, &gc_generation, err);
}

enum vkw_code catalog_gc_generation(const struct fleet *fleet, uint64_t *gc_generation,
                                    struct vkw_error *err)
{
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_TRY(catalog_load(fleet, &snapshot, err));
    *gc_generation = snapshot.head->fenced_until ? UINT64_MAX : snapshot.head->gc_generation;
    return VKW_OK;
}

static enum vkw_code raise_epoch(void *context, struct snapshot *snapshot, bool *changed,
                                 struct vkw_error *err)
{
    (void)err;
    /* The backup may predate earlier restores, whose epochs only the clock still exceeds. */
    Vkw__Head *head = snapshot->head;
    *(uint64_t *)context = head->epoch = VKW_MAX(head->epoch + 1, head->position);
    *changed = true;
    return VKW_OK;
}

enum vkw_code catalog_restore(const struct fleet *fleet, uint64_t *epoch, struct vkw_error *err)
{
    return catalog_change(fleet, raise_epoch, epoch, err);
}

bool coverage_add(Vkw__Coverage *coverage, uint64_t before, uint64_t verdict)
{
    if (before == VKW_VERDICT_READY || (before && verdict != VKW_VERDICT_READY))
        return false;
    if (before)
        --*(before == VKW_VERDICT_UNSUPPORTED ? &coverage->unsupported : &coverage->failed);
    if (verdict == VKW_VERDICT_READY)
        coverage->ready++;
    else
        ++*(verdict == VKW_VERDICT_UNSUPPORTED ? &coverage->unsupported : &coverage->failed);
    return true;
}

struct recount {
    struct vkw_map verdicts;
    Vkw__Coverage *coverage;
};

static void recount_finish(struct recount *recount)
{
    vkw_map_finish(&recount->verdicts);
}

static enum vkw_code recount_record(void *context, const struct vkw_record *record,
                                    struct vkw_error *err)
{
    struct recount *recount = context;
    uint64_t *before = vkw_map_put(&recount->verdicts,
                                   &(struct vkw_pipeline_key){record->name, record->profile}, NULL);
    if (!before)
        return vkw_fail_memory(err);
    if (coverage_add(recount->coverage, *before, record->number))
        *before = record->number;
    return VKW_OK;
}

static enum vkw_code strip_target_blobs(struct app_snapshot *view,
                                        Vkw__Manifest__TargetBlobs *blobs,
                                        const struct vkw_hash *signer, bool *changed,
                                        struct vkw_error *err)
{
    Vkw__BundleList *list;
    VKW_TRY(app_snapshot_list(view, blobs->list, VKW_LIST_BLOBS, &list, err));
    size_t kept = 0;
    for (size_t i = 0; i < list->n_entries; i++)
        if (!vkw_field_is(list->entries[i]->signer, signer))
            list->entries[kept++] = list->entries[i];
    if (kept == list->n_entries)
        return VKW_OK;
    list->n_entries = kept;

    vkw__coverage__init(blobs->coverage);
    VKW_AUTO(recount)
    recount = {VKW_MAP(struct vkw_pipeline_key, uint64_t), blobs->coverage};
    for (size_t i = 0; i < kept; i++)
        VKW_TRY(app_snapshot_each_record(view, list->entries[i]->summary, recount_record, &recount,
                                         err));
    blobs->generation = view->snapshot->head->position;
    *changed = true;
    return app_snapshot_save_list(view, list, &blobs->list, err);
}

struct revocation {
    const struct fleet *fleet;
    const struct vkw_hash *signer;
};

static enum vkw_code strip_signer(void *context, struct snapshot *snapshot, bool *changed,
                                  struct vkw_error *err)
{
    const struct revocation *revocation = context;
    Vkw__Head *head = snapshot->head;
    if (vkw_head_revokes(head, revocation->signer))
        return VKW_OK;
    if (head->n_revoked == VKW_REVOKED_MAX)
        return vkw_fail(err, VKW_LIMIT, "a fleet can revoke at most %d builders", VKW_REVOKED_MAX);
    ProtobufCBinaryData signer = vkw_binary_hash(revocation->signer);
    CATALOG_INSERT(&snapshot->arena, head, revoked, head->n_revoked, signer);
    for (size_t i = 0; i < head->n_apps; i++) {
        struct app_snapshot view;
        VKW_TRY(app_snapshot_open(&view, revocation->fleet, snapshot,
                                  VKW_HASH_AT(head->apps[i]->app), NULL, err));
        bool stripped = false;
        for (size_t j = 0; j < view.manifest->n_targets; j++)
            VKW_TRY(strip_target_blobs(&view, view.manifest->targets[j], revocation->signer,
                                       &stripped, err));
        if (stripped)
            VKW_TRY(app_snapshot_save(&view, err));
    }
    *changed = true;
    return VKW_OK;
}

enum vkw_code catalog_revoke(const struct fleet *fleet, const struct vkw_hash *signer,
                             struct vkw_error *err)
{
    return catalog_change(fleet, strip_signer, &(struct revocation){fleet, signer}, err);
}

static enum vkw_code walk_list(const struct app_snapshot *view, ProtobufCBinaryData name,
                               enum vkw_list_kind kind, app_snapshot_visit *visit, void *context,
                               struct vkw_error *err)
{
    Vkw__BundleList *list;
    VKW_TRY(app_snapshot_list(view, name, kind, &list, err));
    for (size_t i = 0; i < list->n_entries; i++) {
        VKW_TRY(visit(context, view, list->entries[i]->name, err));
        if (list->entries[i]->summary.len)
            VKW_TRY(visit(context, view, list->entries[i]->summary, err));
    }
    return name.len ? visit(context, view, name, err) : VKW_OK;
}

enum vkw_code catalog_walk_app(const struct fleet *fleet, const Vkw__Head *head,
                               const struct vkw_hash *app, app_snapshot_visit *visit, void *context,
                               struct vkw_error *err)
{
    VKW_AUTO(snapshot) own = {.head = (Vkw__Head *)head};
    struct app_snapshot view;
    VKW_TRY(app_snapshot_open(&view, fleet, &own, app, NULL, err));
    const Vkw__Manifest *manifest = view.manifest;
    VKW_TRY(walk_list(&view, manifest->recipes, VKW_LIST_RECIPES, visit, context, err));
    VKW_TRY(walk_list(&view, manifest->modules, VKW_LIST_MODULES, visit, context, err));
    for (size_t i = 0; i < manifest->n_targets; i++)
        VKW_TRY(walk_list(&view, manifest->targets[i]->list, VKW_LIST_BLOBS, visit, context, err));
    return visit(context, &view, vkw_binary_hash(vkw_head_find(head, app)), err);
}

struct vkw_path catalog_app_folder(const struct vkw_hash *app)
{
    return vkw_path("v1/apps/%s", vkw_hash_hex(app).text);
}

enum vkw_code catalog_read_note(const struct fleet *fleet, const char *key,
                                const ProtobufCMessageDescriptor *type, struct vkw_arena *arena,
                                void **message, struct storage_version *version,
                                struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    *version = (struct storage_version){""};
    enum vkw_code code =
        fleet->storage->get(fleet->storage, key, VKW_METADATA_MAX, &bytes, version, err);
    VKW_TRY(code == VKW_NOT_FOUND ? VKW_OK : code);
    if (code == VKW_OK)
        code = vkw_metadata_parse(type, VKW_VIEW(bytes), NULL, arena, message, err);
    if (code == VKW_OK || code == VKW_UNSUPPORTED)
        return code;
    *message = vkw_message_create(type, arena);
    return *message ? VKW_OK : vkw_fail_memory(err);
}

enum vkw_code catalog_write_note(const struct fleet *fleet, const char *key, const void *message,
                                 const struct storage_version *version, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_metadata_write(message, NULL, &bytes, err));
    enum vkw_code code = fleet->storage->put(fleet->storage, key, VKW_VIEW(bytes), version, err);
    return code == VKW_CONFLICT ? VKW_OK : code;
}
