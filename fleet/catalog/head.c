#include "fleet/catalog/catalog.h"

#include <time.h>
#include <unistd.h>

#include "fleet/catalog/keys.h"
#include "lib/util/clock.h"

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

static enum vkw_code store_head(const struct fleet *fleet, const struct snapshot *snapshot,
                                struct vkw_error *err)
{
    Vkw__Head *head = snapshot->head;
    if (vkw_hash_equal(&snapshot->key.public, &(struct vkw_hash){{0}}))
        return vkw_fail(err, VKW_UNAVAILABLE,
                        HEAD_KEY " is lost, or is not the one that the fleet uses; put it back, or "
                                 "run \"vkwarm-fleet rotate --head\"");
    head->issued = catalog_now_ms();
    head->expires = head->issued + fleet->settings.head_lifetime_ms;
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_metadata_write(head, &snapshot->key, &bytes, err));
    return fleet->storage->put(fleet->storage, VKW_HEAD_PATH, VKW_VIEW(bytes), &snapshot->version,
                               err);
}

enum vkw_code catalog_create(const struct fleet *fleet, struct vkw_error *err)
{
    Vkw__Head head = VKW__HEAD__INIT;
    head.authority = vkw_binary_hash(&fleet->authority);
    head.epoch = head.sequence = 1;
    head.null_device_apart = true;
    head.position = catalog_now_ms();
    struct snapshot snapshot = {.head = &head};
    VKW_TRY(keys_read(fleet, HEAD_KEY, &snapshot.trust.head_key, &snapshot.key, err));
    return store_head(fleet, &snapshot, err);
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

static enum vkw_code parse_unchecked(const struct fleet *fleet, struct snapshot *snapshot,
                                     struct vkw_error *err)
{
    enum vkw_code code =
        vkw_head_parse(VKW_VIEW(snapshot->bytes), NULL, &snapshot->arena, &snapshot->head, err);
    VKW_TRY(code == VKW_INVALID ? VKW_CORRUPT : code);
    if (!vkw_field_is(snapshot->head->authority, &fleet->authority))
        return vkw_fail(err, VKW_CORRUPT, "the head was altered, or is another fleet's");
    return vkw_roots_follow(snapshot->head, NULL, &snapshot->arena, &snapshot->trust, err);
}

static enum vkw_code check_signature(const struct snapshot *snapshot, struct vkw_error *err)
{
    if (vkw_metadata_verify(VKW_VIEW(snapshot->bytes), &snapshot->key.public))
        return VKW_OK;
    return vkw_fail(err, VKW_CORRUPT,
                    "the head has a bad signature: it was altered, or predates a rotation");
}

/* The fleet's own key vouches for the roots. */
enum vkw_code catalog_parse(const struct fleet *fleet, struct snapshot *snapshot,
                            struct vkw_error *err)
{
    VKW_TRY(parse_unchecked(fleet, snapshot, err));
    VKW_TRY(keys_read(fleet, HEAD_KEY, &snapshot->trust.head_key, &snapshot->key, err));
    return check_signature(snapshot, err);
}

enum vkw_code catalog_load(const struct fleet *fleet, struct snapshot *snapshot,
                           struct vkw_error *err)
{
    VKW_TRY(catalog_read(fleet, snapshot, err));
    return catalog_parse(fleet, snapshot, err);
}

enum vkw_code catalog_adopt(const struct fleet *fleet, struct snapshot *snapshot,
                            struct vkw_error *err)
{
    Vkw__Head *record;
    VKW_TRY(catalog_read(fleet, snapshot, err));
    VKW_TRY(parse_unchecked(fleet, snapshot, err));
    VKW_TRY(keys_recall(fleet, &snapshot->arena, &record, err));
    Vkw__Head *head = snapshot->head;
    bool predates = record->n_roots > head->n_roots;
    if (predates) {
        head->roots = record->roots;
        head->n_roots = record->n_roots;
        VKW_TRY(vkw_roots_follow(head, NULL, &snapshot->arena, &snapshot->trust, err));
    }
    if (keys_read(fleet, HEAD_KEY, &snapshot->trust.head_key, &snapshot->key, NULL) == VKW_OK)
        return predates ? VKW_OK : check_signature(snapshot, err);
    snapshot->key = (struct vkw_key){0};
    return VKW_OK;
}

/* A fence that is too far ahead was raised by a clock that has been set back since. */
static bool is_fenced(const Vkw__Head *head)
{
    uint64_t now = catalog_now_ms();
    return head->fenced_until > now && head->fenced_until - now < FENCE_BELIEVED_MS;
}

static enum vkw_code load_unfenced(const struct fleet *fleet, enum change_mode mode,
                                   struct snapshot *snapshot, struct vkw_error *err)
{
    for (uint64_t deadline = vkw_deadline_in_ms(FENCE_WAIT_MS);;) {
        VKW_TRY((mode == CHANGE_ADOPTING ? catalog_adopt : catalog_load)(fleet, snapshot, err));
        if (mode == CHANGE_PAST_FENCE || !is_fenced(snapshot->head))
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

/* The sequence of the last head that this process stored, or 0. */
static _Atomic uint64_t last_stored;

/* A process cannot know whether the fleet was rolled back before its first write. */
static enum vkw_code choose_timeline(struct snapshot *snapshot, struct vkw_error *err)
{
    Vkw__Head *head = snapshot->head;
    if (last_stored && last_stored < head->sequence && head->n_timelines)
        return VKW_OK;
    Vkw__Head__Timeline *timeline =
        vkw_message_create(&vkw__head__timeline__descriptor, &snapshot->arena);
    uint32_t noise;
    if (!timeline)
        return vkw_fail_memory(err);
    VKW_TRY(vkw_random(&noise, sizeof noise, err));
    timeline->id = 1 + (uint64_t)noise;
    timeline->sequence = head->sequence;
    if (head->n_timelines >= VKW_TIMELINES_MAX) {
        head->timelines++;
        head->n_timelines--;
    }
    CATALOG_INSERT(&snapshot->arena, head, timelines, head->n_timelines, timeline);
    return VKW_OK;
}

enum vkw_code catalog_change_as(const struct fleet *fleet, enum change_mode mode,
                                catalog_edit *edit, void *context, struct vkw_error *err)
{
    for (unsigned attempt = 1; attempt <= ATTEMPTS; attempt++) {
        VKW_AUTO(snapshot) snapshot = {0};
        VKW_TRY(load_unfenced(fleet, mode, &snapshot, err));
        uint64_t now = catalog_now_ms();
        snapshot.head->sequence++;
        snapshot.head->position = VKW_MAX(snapshot.head->position + 1, now);
        if (mode != CHANGE_PAST_FENCE)
            snapshot.head->fenced_until = 0;
        VKW_TRY(choose_timeline(&snapshot, err));
        bool changed = false;
        enum vkw_code code = edit(context, &snapshot, &changed, err);
        /* What an older head needed may have been collected. */
        if (code == VKW_CORRUPT && is_outdated(fleet, &snapshot))
            continue;
        VKW_TRY(code);
        if (snapshot.arena.failed)
            return vkw_fail_memory(err);
        code = changed ? store_head(fleet, &snapshot, err) : VKW_OK;
        if (changed && code == VKW_OK)
            last_stored = snapshot.head->sequence;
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
    return catalog_change_as(fleet, CHANGE_PLAIN, edit, context, err);
}

static enum vkw_code lower_own_fence(void *context, struct snapshot *snapshot, bool *changed,
                                     struct vkw_error *err)
{
    (void)err;
    *changed = snapshot->head->gc_generation == *(uint64_t *)context;
    snapshot->head->fenced_until = 0;
    return VKW_OK;
}

enum vkw_code catalog_lower_fence(const struct fleet *fleet, uint64_t gc_generation,
                                  struct vkw_error *err)
{
    return catalog_change_as(fleet, CHANGE_PAST_FENCE, lower_own_fence, &gc_generation, err);
}

enum vkw_code catalog_gc_generation(const struct fleet *fleet, uint64_t *gc_generation,
                                    struct vkw_error *err)
{
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_TRY(catalog_load(fleet, &snapshot, err));
    *gc_generation = snapshot.head->fenced_until ? UINT64_MAX : snapshot.head->gc_generation;
    return VKW_OK;
}

Vkw__Head__Share *catalog_share(const Vkw__Head__App *app, uint64_t sender)
{
    for (size_t i = 0; i < app->n_shares; i++)
        if (app->shares[i]->sender == sender)
            return app->shares[i];
    return NULL;
}

struct sender_usage catalog_usage(const Vkw__Head *head, uint64_t sender)
{
    struct sender_usage usage = {0};
    for (size_t i = 0; i < head->n_apps; i++) {
        const Vkw__Head__Share *share = catalog_share(head->apps[i], sender);
        usage.apps += share != NULL;
        usage.bytes += share ? share->bytes : 0;
    }
    return usage;
}

static uint64_t *count_of(Vkw__Coverage *coverage, uint64_t status)
{
    switch (status) {
    case VKW_COMPILE_READY:
        return &coverage->ready;
    case VKW_COMPILE_UNSUPPORTED:
        return &coverage->unsupported;
    case VKW_COMPILE_OTHER_TARGET:
        return &coverage->other_target;
    default:
        return &coverage->failed;
    }
}

bool coverage_add(Vkw__Coverage *coverage, uint64_t before, uint64_t status)
{
    if (before == VKW_COMPILE_READY || (before && status != VKW_COMPILE_READY))
        return false;
    if (before)
        --*count_of(coverage, before);
    ++*count_of(coverage, status);
    return true;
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
