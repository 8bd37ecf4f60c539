#include "fleet/members/status.h"

#include <time.h>

#include "fleet/catalog/catalog.h"
#include "fleet/catalog/quota.h"
#include "fleet/members/record.h"
#include "fleet/members/reports.h"
#include "lib/recipe/emulated_gpu.h"
#include "lib/recipe/target.h"
#include "lib/util/map.h"
#include "lib/util/text.h"

/* Machines report at least daily. One that has been silent this long no longer wants or serves. */
#define ACTIVE_SECONDS (14L * 24 * 60 * 60)
#define CRASHERS_SHOWN 100

struct reason {
    char text[VKW_REASON_MAX + 1];
};

/* The maps lead to objects inside `status`. */
struct status_scan {
    const struct fleet *fleet;
    const atomic_bool *stopping;
    json_object *status;
    const Vkw__Head *head;
    struct vkw_map apps;    /* by hash */
    struct vkw_map targets; /* by name */
    struct vkw_map members; /* by the hash of the name; those in good standing */
    struct vkw_map signers; /* by key */
    struct vkw_map players; /* the set of a member's and an app's objects */
};

static void status_scan_finish(struct status_scan *survey)
{
    vkw_map_finish(&survey->apps);
    vkw_map_finish(&survey->targets);
    vkw_map_finish(&survey->members);
    vkw_map_finish(&survey->signers);
    vkw_map_finish(&survey->players);
}

static json_object *find(const struct vkw_map *map, struct vkw_hash key)
{
    json_object **slot = vkw_map_get(map, &key);
    return slot ? *slot : NULL;
}

static enum vkw_code keep(struct vkw_map *map, struct vkw_hash key, json_object *object,
                          struct vkw_error *err)
{
    json_object **slot = object ? vkw_map_put(map, &key, NULL) : NULL;
    if (!slot)
        return vkw_fail_memory(err);
    *slot = object;
    return VKW_OK;
}

static void add_to(json_object *object, const char *key, uint64_t amount)
{
    uint64_t before = json_object_get_uint64(json_object_object_get(object, key));
    vkw_json_number(object, key, before + VKW_MIN(amount, INT64_MAX - before));
}

static void raise_to(json_object *object, const char *key, uint64_t value)
{
    vkw_json_number(object, key, VKW_MAX(vkw_json_get_number(object, key), value));
}

static enum vkw_code check_stopping(const struct status_scan *survey, struct vkw_error *err)
{
    bool stopping = survey->stopping && *survey->stopping;
    return stopping ? vkw_fail(err, VKW_CANCELLED, "the server is stopping") : VKW_OK;
}

static void add_once(json_object *array, const char *text)
{
    for (size_t i = 0; i < json_object_array_length(array); i++)
        if (strcmp(json_object_get_string(json_object_array_get_idx(array, i)), text) == 0)
            return;
    json_object_array_add(array, json_object_new_string(text));
}

static enum vkw_code note_damage(struct status_scan *survey, const char *what, const char *problem)
{
    json_object *item = vkw_json_item(json_object_object_get(survey->status, "damaged"));
    vkw_json_text(item, "name", what);
    vkw_json_text(item, "problem", problem);
    return VKW_OK;
}

static enum vkw_code add_member(void *context, const struct member_record *record,
                                struct vkw_error *err)
{
    struct status_scan *survey = context;
    const Vkw__Member *member = record->member;
    if (!member)
        return note_damage(survey, record->key.text, "the member's record is damaged");
    bool revoked = member_is_revoked(survey->head, member);
    json_object *item = vkw_json_item(json_object_object_get(survey->status, "members"));
    vkw_json_text(item, "name", member->name);
    vkw_json_text(item, "role", vkw_role_name(member->role));
    json_object *apps = vkw_json_array(item, "apps");
    for (size_t i = 0; i < member->n_apps; i++)
        add_once(apps, member->apps[i]);
    vkw_json_number(item, "invited", member->invited);
    vkw_json_bool(item, "revoked", revoked);
    vkw_json_number(item, "expires", member->expires);
    vkw_json_bool(item, "expired", member_has_expired(member));
    vkw_json_number(item, "machines", 0);
    vkw_json_number(item, "last_seen", 0);
    if (member->role == VKW_ROLE_REPORTER) {
        struct sender_usage usage = catalog_usage(survey->head, member_sender(member));
        vkw_json_number(item, "sent_apps", usage.apps);
        vkw_json_number(item, "sent_bytes", usage.bytes);
    }
    if (member->role == VKW_ROLE_BUILDER)
        vkw_json_number(item, "published_bytes", 0);
    for (size_t i = 0; i <= member->n_earlier; i++)
        if (member_issue(member, i)->role == VKW_ROLE_BUILDER)
            VKW_TRY(
                keep(&survey->signers, *VKW_HASH_AT(member_issue(member, i)->signer), item, err));
    return revoked ? VKW_OK : keep(&survey->members, vkw_app_hash(member->name), item, err);
}

static void describe_target(json_object *item, const struct vkw_target *target)
{
    vkw_json_text(item, "target", vkw_hash_hex(&target->name).text);
    vkw_json_text(item, "device", target->device_name);
    vkw_json_text(item, "driver", target->driver_info);
    vkw_json_text(item, "architecture", target->architecture);
    vkw_json_text(item, "layout", target->layout);
    const char *gpu = vkw_emulated_gpu_for(target);
    vkw_json_text(item, "emulate", gpu ? gpu : "");
    vkw_json_number(item, "vendor_id", target->vendor_id);
    vkw_json_number(item, "device_id", target->device_id);
}

static enum vkw_code find_target(struct status_scan *survey, const struct vkw_target *target,
                                 json_object **item, struct vkw_error *err)
{
    *item = find(&survey->targets, target->name);
    if (*item)
        return VKW_OK;
    *item = vkw_json_item(json_object_object_get(survey->status, "targets"));
    describe_target(*item, target);
    vkw_json_number(*item, "machines", 0);
    vkw_json_array(*item, "builders");
    return keep(&survey->targets, target->name, *item, err);
}

/* Crashers by use, until another builder's blob overrules one. */
static enum vkw_code note_status(void *context, const struct vkw_record *record,
                                 struct vkw_error *err)
{
    struct vkw_map *crashers = context;
    struct vkw_pipeline_key use = {record->name, record->profile};
    if (record->number == VKW_COMPILE_READY)
        vkw_map_remove(crashers, &use);
    if (record->number != VKW_COMPILE_CRASHED || crashers->count == CRASHERS_SHOWN)
        return VKW_OK;
    struct reason *reason = vkw_map_put(crashers, &use, NULL);
    if (!reason)
        return vkw_fail_memory(err);
    *reason = (struct reason){""};
    memcpy(reason->text, record->data.data, record->data.size);
    return VKW_OK;
}

static enum vkw_code add_crashers(const struct app_snapshot *view, const Vkw__BundleList *list,
                                  json_object *array, struct vkw_error *err)
{
    VKW_AUTO(vkw_map) crashers = VKW_MAP(struct vkw_pipeline_key, struct reason);
    for (size_t i = 0; i < list->n_entries; i++)
        VKW_TRY(
            app_snapshot_each_record(view, list->entries[i]->summary, note_status, &crashers, err));
    VKW_MAP_EACH (struct reason, reason, &crashers) {
        const struct vkw_pipeline_key *use = vkw_map_key(&crashers, reason);
        json_object *item = vkw_json_item(array);
        vkw_json_text(item, "recipe", vkw_hash_hex(&use->recipe).text);
        vkw_json_text(item, "reason", reason->text);
    }
    return VKW_OK;
}

static enum vkw_code add_target_blobs(struct status_scan *survey, const struct app_snapshot *view,
                                      const Vkw__Manifest__TargetBlobs *blobs, json_object *app,
                                      struct vkw_error *err)
{
    Vkw__BundleList *list;
    struct vkw_target target;
    json_object *known;
    VKW_TRY(app_snapshot_list(view, blobs->list, VKW_LIST_BLOBS, &list, err));
    VKW_TRY(vkw_target_parse(list->target, &target, err));
    target.name = vkw_target_fleet_name(&target);
    VKW_TRY(find_target(survey, &target, &known, err));
    json_object *item = vkw_json_item(json_object_object_get(app, "targets"));
    describe_target(item, &target);
    vkw_json_hex(item, "listed_as", VKW_FIELD(blobs->target));
    vkw_json_number(item, "ready", blobs->coverage->ready);
    vkw_json_number(item, "failed", blobs->coverage->failed);
    vkw_json_number(item, "unsupported", blobs->coverage->unsupported);
    vkw_json_number(item, "other_target", blobs->coverage->other_target);
    vkw_json_number(item, "missing",
                    vkw_manifest_missing(view->manifest, VKW_HASH_AT(blobs->target)));
    vkw_json_number(item, "bundles", list->n_entries);
    vkw_json_number(item, "bytes", 0);
    json_object *builders = vkw_json_array(item, "builders");
    json_object *crashers = vkw_json_array(item, "crashers");
    for (size_t i = 0; i < list->n_entries; i++) {
        const Vkw__BundleList__Entry *entry = list->entries[i];
        raise_to(item, "changed_ms", entry->position);
        add_to(item, "bytes", entry->size);
        add_to(app, "bytes", entry->size);
        json_object *builder = find(&survey->signers, *VKW_HASH_AT(entry->signer));
        if (builder) {
            add_to(builder, "published_bytes", entry->size);
            add_once(builders, json_object_get_string(json_object_object_get(builder, "name")));
        }
    }
    return blobs->coverage->failed ? add_crashers(view, list, crashers, err) : VKW_OK;
}

static enum vkw_code add_list(const struct app_snapshot *view, ProtobufCBinaryData name,
                              enum vkw_list_kind kind, json_object *app, struct vkw_error *err)
{
    Vkw__BundleList *list;
    VKW_TRY(app_snapshot_list(view, name, kind, &list, err));
    for (size_t i = 0; i < list->n_entries; i++) {
        add_to(app, "bytes", list->entries[i]->size);
        raise_to(app, "last_used_ms", list->entries[i]->position);
    }
    return VKW_OK;
}

static enum vkw_code add_app(struct status_scan *survey, Vkw__Head *head,
                             const struct vkw_hash *app, struct vkw_error *err)
{
    VKW_AUTO(snapshot) own = {.head = head};
    struct app_snapshot view;
    VKW_TRY(check_stopping(survey, err));
    VKW_TRY(app_snapshot_open(&view, survey->fleet, &own, app, NULL, err));
    const Vkw__Manifest *manifest = view.manifest;
    json_object *item = vkw_json_item(json_object_object_get(survey->status, "apps"));
    VKW_TRY(keep(&survey->apps, *app, item, err));
    vkw_json_text(item, "name", manifest->name);
    vkw_json_text(item, "title", manifest->title);
    vkw_json_number(item, "total", manifest->use_count);
    vkw_json_number(item, "recipes", manifest->recipe_count);
    vkw_json_number(item, "modules", manifest->module_count);
    static const char *const sums[] = {"bytes", "subscribers", "players",  "playing_members",
                                       "hits",  "misses",      "saved_us", "last_used_ms"};
    for (size_t i = 0; i < VKW_COUNT(sums); i++)
        vkw_json_number(item, sums[i], 0);
    const Vkw__Head__App *entry = vkw_head_entry(head, app);
    vkw_json_bool(item, "pinned", entry->pinned);
    vkw_json_bool(item, "published", entry->published);
    vkw_json_bool(item, "disabled", entry->disabled);
    vkw_json_bool(item, "evicted", entry->evicted);
    struct storage *storage = survey->fleet->storage;
    uint64_t disk_bytes;
    VKW_TRY(storage->usage(storage, catalog_app_folder(app).text, &disk_bytes, err));
    vkw_json_number(item, "disk_bytes", disk_bytes);
    vkw_json_array(item, "targets");
    json_object *withdrawn = vkw_json_array(item, "withdrawn");
    for (size_t i = 0; i < manifest->n_withdrawn; i++) {
        json_object *withdrawal = vkw_json_item(withdrawn);
        vkw_json_hex(withdrawal, "recipe", VKW_FIELD(manifest->withdrawn[i]->recipe));
        vkw_json_hex(withdrawal, "target", VKW_FIELD(manifest->withdrawn[i]->target));
    }
    VKW_TRY(add_list(&view, manifest->recipes, VKW_LIST_RECIPES, item, err));
    VKW_TRY(add_list(&view, manifest->modules, VKW_LIST_MODULES, item, err));
    for (size_t i = 0; i < manifest->n_targets; i++)
        VKW_TRY(add_target_blobs(survey, &view, manifest->targets[i], item, err));
    return VKW_OK;
}

/* Damage costs only what is left to tell of that app. */
static enum vkw_code try_app(struct status_scan *survey, Vkw__Head *head,
                             const struct vkw_hash *app, struct vkw_error *err)
{
    enum vkw_code code = add_app(survey, head, app, err);
    if (code != VKW_CORRUPT)
        return code;
    json_object *item = find(&survey->apps, *app);
    return note_damage(survey, item ? vkw_json_get_text(item, "name") : "an app", err->message);
}

/* Counts machines that have used the app lately, and once each the invites that they hold. */
static enum vkw_code add_player(struct status_scan *survey, json_object *member, json_object *app,
                                struct vkw_error *err)
{
    bool added;
    if (!vkw_map_put(&survey->players, (json_object *[]){member, app}, &added))
        return vkw_fail_memory(err);
    add_to(app, "players", 1);
    add_to(app, "playing_members", added);
    return VKW_OK;
}

/* A card and the first release's description of it, which has no layout, share their blobs. */
static bool shares_blobs(json_object *item, const struct vkw_target *target)
{
    struct vkw_hash name;
    const char *layout = vkw_json_get_text(item, "layout");
    return vkw_hash_parse(vkw_json_get_text(item, "target"), &name) &&
           (vkw_hash_equal(&name, &target->name) ||
            (vkw_target_same_base(&name, &target->base) && !vkw_target_is_null(target) &&
             (*target->layout ? vkw_hash_equal(&name, &target->base)
                              : *layout && strcmp(layout, VKW_LAYOUT_NULL) != 0)));
}

static enum vkw_code add_machine(struct status_scan *survey, const Vkw__Report *report,
                                 const struct vkw_target *target, struct vkw_error *err)
{
    bool known = false;
    json_object *made;
    VKW_JSON_EACH (item, survey->status, "targets")
        known |= shares_blobs(item, target);
    if (!known)
        VKW_TRY(find_target(survey, target, &made, err));
    VKW_JSON_EACH (item, survey->status, "targets") {
        if (!shares_blobs(item, target))
            continue;
        add_to(item, "machines", 1);
        if (report->builder)
            add_once(json_object_object_get(item, "builders"), report->member);
    }
    return VKW_OK;
}

static enum vkw_code add_report(void *context, const Vkw__Report *report, struct vkw_error *err)
{
    struct status_scan *survey = context;
    VKW_TRY(check_stopping(survey, err));
    json_object *member = find(&survey->members, vkw_app_hash(report->member));
    if (!member)
        return VKW_OK;
    if (report->time > json_object_get_uint64(json_object_object_get(member, "last_seen")))
        vkw_json_number(member, "last_seen", report->time);
    bool active = report->time + ACTIVE_SECONDS > (uint64_t)time(NULL);
    add_to(member, "machines", active);
    for (size_t i = 0; i < report->n_apps; i++) {
        const Vkw__Report__App *counts = report->apps[i];
        json_object *app = find(&survey->apps, vkw_app_hash(counts->name));
        if (!app)
            continue;
        add_to(app, "subscribers", active && counts->subscribed);
        raise_to(app, "last_used_ms", counts->used);
        if (counts->used / 1000 + ACTIVE_SECONDS > (uint64_t)time(NULL))
            VKW_TRY(add_player(survey, member, app, err));
        add_to(app, "hits", counts->hits);
        add_to(app, "misses", counts->misses);
        add_to(app, "saved_us", counts->saved_us);
    }
    for (size_t i = 0; active && i < report->n_targets; i++) {
        struct vkw_target target;
        VKW_TRY(vkw_target_parse(report->targets[i], &target, err));
        target.name = vkw_target_fleet_name(&target);
        VKW_TRY(add_machine(survey, report, &target, err));
    }
    return VKW_OK;
}

static int by_name(const void *a, const void *b)
{
    return strcmp(json_object_get_string(json_object_object_get(*(json_object *const *)a, "name")),
                  json_object_get_string(json_object_object_get(*(json_object *const *)b, "name")));
}

enum vkw_code status_gather(const struct fleet *fleet, const atomic_bool *stopping,
                            json_object *status, struct vkw_error *err)
{
    const struct vkw_map empty = VKW_MAP(struct vkw_hash, json_object *);
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_TRY(catalog_load(fleet, &snapshot, err));
    Vkw__Head *head = snapshot.head;
    VKW_AUTO(status_scan)
    survey = {fleet, stopping, status, head, empty, empty, empty, empty, VKW_SET(json_object *[2])};
    vkw_json_text(status, "url", fleet->url.text);
    vkw_json_number(status, "epoch", head->epoch);
    vkw_json_number(status, "sequence", head->sequence);
    vkw_json_number(status, "changed", head->position / 1000);
    uint64_t disk_bytes;
    VKW_TRY(quota_measure(fleet, &disk_bytes, err));
    vkw_json_number(status, "disk_bytes", disk_bytes);
    vkw_json_number(status, "index_bytes", vkw_folder_usage(fleet_path(fleet, "index").text));
    vkw_json_number(status, "disk_budget", fleet->settings.disk_budget);
    vkw_json_number(status, "app_budget", fleet->settings.app_budget);
    json_object *apps = vkw_json_array(status, "apps");
    json_object *targets = vkw_json_array(status, "targets");
    json_object *unserved = vkw_json_array(status, "unserved");
    json_object *members = vkw_json_array(status, "members");
    vkw_json_array(status, "damaged");

    VKW_TRY(members_each(fleet, add_member, &survey, err));
    for (size_t i = 0; i < head->n_apps; i++)
        VKW_TRY(try_app(&survey, head, VKW_HASH_AT(head->apps[i]->app), err));
    VKW_TRY(reports_each(fleet, add_report, &survey, err));
    for (size_t i = 0; i < json_object_array_length(targets); i++) {
        json_object *target = json_object_array_get_idx(targets, i);
        if (json_object_get_uint64(json_object_object_get(target, "machines")) &&
            !json_object_array_length(json_object_object_get(target, "builders")))
            json_object_array_add(unserved, json_object_get(target));
    }
    json_object_array_sort(apps, by_name);
    json_object_array_sort(members, by_name);
    return VKW_OK;
}
