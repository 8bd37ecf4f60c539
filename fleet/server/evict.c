#include "fleet/server/evict.h"

#include <stdlib.h>

#include "fleet/catalog/apps.h"
#include "fleet/catalog/quota.h"
#include "fleet/maintenance/gc.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

/* For the summaries, lists and manifest that go with an upload. */
#define OVERHEAD (48 * VKW_KIB)

struct blobs_to_evict {
    struct vkw_hash app, target;
    const char *app_name, *device;
    bool in_use; /* the target */
    bool own;
    uint64_t app_used_ms, changed_ms, bytes;
};

struct eviction {
    struct fleet_server *server;
    const struct vkw_hash *app, *target;
    uint64_t bytes;
    json_object *status;
    struct vkw_buffer candidates;
};

static void eviction_finish(struct eviction *eviction)
{
    json_object_put(eviction->status);
    vkw_buffer_finish(&eviction->candidates);
}

static bool is_in_use(json_object *status, const char *target)
{
    VKW_JSON_EACH (item, status, "targets")
        if (strcmp(vkw_json_get_text(item, "target"), target) == 0)
            return vkw_json_get_number(item, "machines");
    return false;
}

/* What an app's blobs are worth keeping by. */
struct popularity {
    bool published; /* its readers do not report */
    uint64_t members, machines, used_ms;
};

static struct popularity popularity_of(json_object *app)
{
    return (struct popularity){
        vkw_json_get_number(app, "published"), vkw_json_get_number(app, "playing_members"),
        vkw_json_get_number(app, "players"), vkw_json_get_number(app, "last_used_ms")};
}

/* An app that brings recipes is being used now, and so is one that the status cache has yet to see.
 */
static struct popularity asker_popularity(const struct eviction *eviction)
{
    const struct popularity most = {true, UINT64_MAX, UINT64_MAX, UINT64_MAX};
    if (!eviction->app)
        return most;
    VKW_JSON_EACH (app, eviction->status, "apps") {
        struct vkw_hash hash = vkw_app_hash(vkw_json_get_text(app, "name"));
        if (!vkw_hash_equal(&hash, eviction->app))
            continue;
        struct popularity popularity = popularity_of(app);
        if (!eviction->target)
            popularity.used_ms = UINT64_MAX;
        return vkw_json_get_number(app, "pinned") ? most : popularity;
    }
    return (struct popularity){.used_ms = UINT64_MAX};
}

/* Members count before machines, since one member can claim any number of those. */
static bool gives_way(struct popularity app, struct popularity asker)
{
    if (app.used_ms >= asker.used_ms || app.published != asker.published)
        return app.used_ms < asker.used_ms && asker.published;
    return app.members != asker.members ? app.members < asker.members
                                        : app.machines <= asker.machines;
}

static void list_candidates(struct eviction *eviction)
{
    struct popularity asker = asker_popularity(eviction);
    VKW_JSON_EACH (app, eviction->status, "apps") {
        if (vkw_json_get_number(app, "pinned"))
            continue;
        struct blobs_to_evict item = {.app_name = vkw_json_get_text(app, "name"),
                                      .app_used_ms = vkw_json_get_number(app, "last_used_ms")};
        item.app = vkw_app_hash(item.app_name);
        item.own = eviction->app && vkw_hash_equal(&item.app, eviction->app);
        VKW_JSON_EACH (blobs, app, "targets") {
            const char *target = vkw_json_get_text(blobs, "target");
            vkw_hash_parse(vkw_json_get_text(blobs, "listed_as"), &item.target);
            item.in_use = is_in_use(eviction->status, target) ||
                          (eviction->target && vkw_hash_equal(&item.target, eviction->target));
            item.device = vkw_json_get_text(blobs, "device");
            item.changed_ms = vkw_json_get_number(blobs, "changed_ms");
            item.bytes = vkw_json_get_number(blobs, "bytes");
            if (!item.in_use || (!item.own && gives_way(popularity_of(app), asker)))
                vkw_buffer_append(&eviction->candidates, &item, sizeof item);
        }
    }
}

static int by_worth(const void *left, const void *right)
{
    const struct blobs_to_evict *a = left, *b = right;
    if (a->in_use != b->in_use)
        return a->in_use - b->in_use;
    if (a->in_use && a->app_used_ms != b->app_used_ms)
        return a->app_used_ms < b->app_used_ms ? -1 : 1;
    return (a->changed_ms > b->changed_ms) - (a->changed_ms < b->changed_ms);
}

static enum vkw_code reclaim(struct eviction *eviction, const struct vkw_hash *app,
                             struct excess *excess, struct vkw_error *err)
{
    struct fleet_server *server = eviction->server;
    struct collection collection = {server->unmetered, &server->stopping};
    enum vkw_code code = collect_now(&collection, app, err);
    server->counts.collected_bytes += collection.bytes_removed;
    VKW_TRY(code);
    return quota_excess(server->fleet->storage, eviction->app, eviction->bytes, excess, err);
}

static enum vkw_code evict(struct eviction *eviction, struct excess excess, struct vkw_error *err)
{
    struct fleet_server *server = eviction->server;
    struct blobs_to_evict *items = (struct blobs_to_evict *)eviction->candidates.data;
    size_t count = VKW_LENGTH(eviction->candidates, *items);
    uint64_t of_app = 0, of_all = 0;
    for (size_t i = 0; i < count; i++) {
        of_app += items[i].own ? items[i].bytes : 0;
        of_all += items[i].bytes;
    }
    if (!count || (eviction->app && (of_app < excess.of_app || of_all < excess.of_all)))
        return quota_refuse(server->fleet, excess, err);
    qsort(items, count, sizeof *items, by_worth);
    for (size_t i = 0; i < count && (excess.of_app || excess.of_all); i++) {
        const struct blobs_to_evict *item = &items[i];
        if (!item->own && !excess.of_all)
            continue;
        VKW_TRY(apps_evict(server->unmetered, &item->app, &item->target, item->in_use, err));
        status_cache_doubt(&server->cache);
        server->counts.evictions++;
        vkw_log(VKW_LOG_WARNING, "evicted %s of %s for %s, to stay within the budget",
                vkw_text_size(item->bytes).text, item->app_name, item->device);
        VKW_TRY(reclaim(eviction, &item->app, &excess, err));
    }
    return excess.of_app || excess.of_all ? quota_refuse(server->fleet, excess, err) : VKW_OK;
}

static enum vkw_code make_room(struct eviction *eviction, struct vkw_error *err)
{
    struct fleet_server *server = eviction->server;
    struct excess excess;
    VKW_TRY(quota_excess(server->fleet->storage, eviction->app, eviction->bytes, &excess, err));
    if (excess.of_app || excess.of_all)
        VKW_TRY(reclaim(eviction, excess.of_all ? NULL : eviction->app, &excess, err));
    if (!excess.of_app && !excess.of_all)
        return VKW_OK;
    VKW_TRY(status_cache_read(&server->cache, STATUS_CACHE_EXACT, &eviction->status, err));
    list_candidates(eviction);
    return eviction->candidates.failed ? vkw_fail_memory(err) : evict(eviction, excess, err);
}

enum vkw_code budget_make_room(struct fleet_server *server, const struct vkw_hash *app,
                               const struct vkw_hash *target, uint64_t bytes, struct vkw_error *err)
{
    if (server->fleet == server->unmetered)
        return VKW_OK;
    VKW_AUTO(eviction) eviction = {server, app, target, app ? bytes + OVERHEAD : 0};
    pthread_mutex_lock(&server->budget_lock);
    enum vkw_code code = make_room(&eviction, err);
    pthread_mutex_unlock(&server->budget_lock);
    return code;
}
