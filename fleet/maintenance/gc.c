#include "fleet/maintenance/gc.h"

#include <stdio.h>
#include <unistd.h>

#include "fleet/catalog/catalog.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"
#include "lib/util/map.h"

#define ROUND_KEY "upkeep/unused"
#define MARKS_MAX 1000000
/* How long one fence is used for. Before the next, writers get as long as it was up, and this. */
#define BATCH_MS 1000
#define PAUSE_MS 50

struct object {
    struct vkw_hash app;
    struct vkw_hash name;
    uint64_t size;
};

struct gc_sweep {
    struct collection *collection;
    struct vkw_buffer objects;    /* struct object, as listed: an app's are together */
    const struct vkw_map *doomed; /* marks of what may go, or NULL for all that is unused */
    struct vkw_buffer marks;      /* of the unused objects that stay */
    /* Of the app at hand. */
    struct vkw_hash app, manifest; /* zeros if the head lacks the app */
    struct vkw_map needed;         /* names, under that manifest */
    uint64_t fence;                /* the head's `gc_generation` while ours is up */
    uint64_t deadline;
    uint64_t paused_until;
};

static void gc_sweep_finish(struct gc_sweep *sweep)
{
    vkw_buffer_finish(&sweep->objects);
    vkw_buffer_finish(&sweep->marks);
    vkw_map_finish(&sweep->needed);
}

/* Whatever is not spelled as an object is somebody else's, and stays. */
static enum vkw_code note_object(void *context, const struct storage_item *item,
                                 struct vkw_error *err)
{
    struct gc_sweep *sweep = context;
    struct object object = {.size = item->size};
    struct vkw_hex app, name;
    if (sscanf(item->key, "v1/apps/%64[0-9a-f]/%64[0-9a-f]", app.text, name.text) == 2 &&
        vkw_hash_parse(app.text, &object.app) && vkw_hash_parse(name.text, &object.name) &&
        strcmp(vkw_object_path(&object.app, &object.name).text, item->key) == 0)
        vkw_buffer_append(&sweep->objects, &object, sizeof object);
    return sweep->objects.failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code note_needed(void *context, const struct app_snapshot *view,
                                 ProtobufCBinaryData name, struct vkw_error *err)
{
    (void)view;
    return vkw_map_put(context, name.data, NULL) ? VKW_OK : vkw_fail_memory(err);
}

static enum vkw_code find_needed(struct gc_sweep *sweep, const Vkw__Head *head,
                                 struct vkw_error *err)
{
    const struct vkw_hash *manifest = vkw_head_find(head, &sweep->app);
    if (manifest && vkw_hash_equal(manifest, &sweep->manifest))
        return VKW_OK;
    vkw_map_finish(&sweep->needed);
    sweep->manifest = (struct vkw_hash){0};
    if (!manifest)
        return VKW_OK;
    VKW_TRY(catalog_walk_app(sweep->collection->fleet, head, &sweep->app, note_needed,
                             &sweep->needed, err));
    sweep->manifest = *manifest;
    return VKW_OK;
}

static enum vkw_code raise_fence(void *context, struct snapshot *snapshot, bool *changed,
                                 struct vkw_error *err)
{
    struct gc_sweep *sweep = context;
    VKW_TRY(find_needed(sweep, snapshot->head, err));
    unsigned fence_ms = sweep->collection->fleet->storage->fence_ms;
    /* Two collectors must never write the same head, or both could take the fence for theirs. */
    uint32_t noise;
    VKW_TRY(vkw_random(&noise, sizeof noise, err));
    sweep->fence = snapshot->head->gc_generation += 1 + (uint64_t)noise;
    sweep->deadline = vkw_deadline_in_ms(fence_ms / 4);
    snapshot->head->fenced_until = catalog_now_ms() + fence_ms;
    *changed = true;
    return VKW_OK;
}

static uint64_t mark_of(const struct object *object)
{
    return vkw_checksum(object, offsetof(struct object, size), 0);
}

/* The first object from `at` that is to be deleted. */
static const struct object *next_doomed(struct gc_sweep *sweep, const struct object *at,
                                        const struct object *end)
{
    for (; at < end; at++) {
        uint64_t mark = mark_of(at);
        if (vkw_map_get(&sweep->needed, &at->name))
            continue;
        if (!sweep->doomed || vkw_map_get(sweep->doomed, &mark))
            break;
        if (sweep->marks.size < MARKS_MAX * sizeof mark)
            vkw_buffer_append(&sweep->marks, &mark, sizeof mark);
    }
    return at;
}

static enum vkw_code delete_batch(struct gc_sweep *sweep, const struct object **at,
                                  const struct object *end, struct vkw_error *err)
{
    struct collection *collection = sweep->collection;
    struct storage *storage = collection->fleet->storage;
    if (vkw_now_us() > sweep->deadline)
        return vkw_fail(err, VKW_TIMEOUT, "the storage is too slow to collect safely");
    uint64_t deadline = VKW_MIN(sweep->deadline, vkw_deadline_in_ms(BATCH_MS));
    for (; (*at = next_doomed(sweep, *at, end)) < end && vkw_now_us() < deadline; ++*at) {
        VKW_TRY(storage->remove(storage, vkw_object_path(&(*at)->app, &(*at)->name).text, err));
        collection->removed++;
        collection->bytes_removed += (*at)->size;
    }
    return VKW_OK;
}

static enum vkw_code sweep_app(struct gc_sweep *sweep, const struct object *at,
                               const struct object *end, struct vkw_error *err)
{
    const struct collection *collection = sweep->collection;
    VKW_AUTO(snapshot) snapshot = {0};
    sweep->app = at->app;
    VKW_TRY(catalog_load(collection->fleet, &snapshot, err));
    VKW_TRY(find_needed(sweep, snapshot.head, err));
    for (at = next_doomed(sweep, at, end); at < end;) {
        if (collection->stopping && *collection->stopping)
            break;
        usleep(1000 * (unsigned)vkw_ms_until(sweep->paused_until));
        VKW_TRY(catalog_change(collection->fleet, raise_fence, sweep, err));
        uint64_t raised = vkw_now_us();
        /* A delete that failed may yet take effect, so its fence is left to expire. */
        enum vkw_code code = delete_batch(sweep, &at, end, err);
        if (code == VKW_UNAVAILABLE)
            return code;
        VKW_TRY(catalog_lower_fence(collection->fleet, sweep->fence, err));
        VKW_TRY(code);
        sweep->paused_until = vkw_deadline_in_ms(PAUSE_MS + (vkw_now_us() - raised) / 1000);
    }
    return VKW_OK;
}

static enum vkw_code sweep_folder(struct gc_sweep *sweep, const char *folder, struct vkw_error *err)
{
    const struct collection *collection = sweep->collection;
    struct storage *storage = collection->fleet->storage;
    VKW_TRY(storage->list(storage, folder, note_object, sweep, err));
    const struct object *objects = (const struct object *)sweep->objects.data;
    size_t count = VKW_LENGTH(sweep->objects, *objects);
    for (size_t first = 0, end = 0; first < count; first = end) {
        if (collection->stopping && *collection->stopping)
            return vkw_fail(err, VKW_CANCELLED, "the server is stopping");
        while (end < count && vkw_hash_equal(&objects[end].app, &objects[first].app))
            end++;
        /* Of an app with a damaged list, nobody can say what is needed. */
        struct vkw_error problem;
        enum vkw_code code = sweep_app(sweep, objects + first, objects + end, &problem);
        if (code == VKW_CORRUPT)
            vkw_log(VKW_LOG_WARNING, "leaving an app uncollected: %s", problem.message);
        else if (code != VKW_OK)
            return vkw_fail(err, code, "%s", problem.message);
    }
    return VKW_OK;
}

enum vkw_code collect_now(struct collection *collection, const struct vkw_hash *app,
                          struct vkw_error *err)
{
    VKW_AUTO(gc_sweep) sweep = {collection, .needed = VKW_SET(struct vkw_hash)};
    return sweep_folder(&sweep, app ? catalog_app_folder(app).text : "v1/apps", err);
}

enum vkw_code collect_round(struct collection *collection, uint64_t *next_ms, struct vkw_error *err)
{
    const struct fleet *fleet = collection->fleet;
    uint64_t interval = fleet->settings.collect_ms, now = catalog_now_ms();
    VKW_AUTO(vkw_arena) arena = {0};
    struct storage_version version;
    void *message;
    VKW_TRY(catalog_read_note(fleet, ROUND_KEY, &vkw__unused__descriptor, &arena, &message,
                              &version, err));
    const Vkw__Unused *last = message;
    *next_ms = last->time + interval;
    if (now < *next_ms && last->time < now + interval)
        return VKW_OK;

    VKW_AUTO(vkw_map) doomed = VKW_SET(uint64_t);
    for (size_t i = 0; i < last->n_marks; i++)
        if (!vkw_map_put(&doomed, &last->marks[i], NULL))
            return vkw_fail_memory(err);
    VKW_AUTO(gc_sweep) sweep = {collection, .doomed = &doomed, .needed = VKW_SET(struct vkw_hash)};
    VKW_TRY(sweep_folder(&sweep, "v1/apps", err));
    Vkw__Unused round = VKW__UNUSED__INIT;
    round.time = catalog_now_ms();
    round.marks = (uint64_t *)sweep.marks.data;
    round.n_marks = VKW_LENGTH(sweep.marks, uint64_t);
    *next_ms = round.time + interval;
    return catalog_write_note(fleet, ROUND_KEY, &round, &version, err);
}
