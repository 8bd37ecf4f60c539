/* Adds what is new in reporters' uploads: for each app in a group, one bundle of recipes and one of
 * modules. */
#include "fleet/catalog/apps.h"
#include "fleet/members/co_reports.h"
#include "fleet/server/evict.h"
#include "fleet/server/reporter_quota.h"
#include "fleet/server/upload.h"
#include "lib/util/text.h"

/* Sorts what is new in an upload into recipes and modules. */
struct upload_filter {
    struct vkw_db *index;
    struct app_snapshot view;
    struct vkw_map added; /* hash of a table's letter and a key: the value */
    struct vkw_buffer recipes;
    struct vkw_buffer modules;
    struct vkw_buffer module_names;
    bool retitled;
    /* Of the upload at hand. */
    struct co_reports *co_reports;
    bool from_builder;
};

static void upload_filter_finish(struct upload_filter *filter)
{
    vkw_map_finish(&filter->added);
    vkw_buffer_finish(&filter->recipes);
    vkw_buffer_finish(&filter->modules);
    vkw_buffer_finish(&filter->module_names);
}

/* Looks in the upload so far, then in the index. If both lack the key, it is given `value`. */
static enum vkw_code upload_filter_swap(struct upload_filter *filter, enum index_table table,
                                        struct vkw_bytes key, uint64_t value, uint64_t *before,
                                        struct vkw_error *err)
{
    struct vkw_hash hash = vkw_hash_of(key);
    hash.bytes[0] = (uint8_t)table;
    bool added;
    uint64_t *slot = vkw_map_put(&filter->added, &hash, &added);
    if (!slot)
        return vkw_fail_memory(err);
    if (added)
        VKW_TRY(index_get(filter->index, &filter->view.app, table, key, slot, err));
    *before = *slot;
    if (!*slot)
        *slot = value;
    return VKW_OK;
}

/* In `added`, for a pipeline that is withdrawn or is linked from one. */
#define WITHDRAWN UINT64_MAX

static enum vkw_code is_withdrawn(struct upload_filter *filter, const struct vkw_hash *name,
                                  bool *withdrawn, struct vkw_error *err)
{
    uint64_t found = 0;
    if (filter->view.manifest->n_withdrawn)
        VKW_TRY(upload_filter_swap(filter, INDEX_OBJECT, VKW_BYTES(name, sizeof *name), 0, &found,
                                   err));
    *withdrawn =
        found == WITHDRAWN ||
        vkw_manifest_withdraws(filter->view.manifest, &(struct vkw_pipeline_key){*name}, NULL);
    return VKW_OK;
}

/* `kind` 0 asks for any pipeline. */
static enum vkw_code require(struct upload_filter *filter, const struct vkw_hash *name,
                             enum vkw_kind kind, struct vkw_error *err)
{
    uint64_t found;
    VKW_TRY(
        upload_filter_swap(filter, INDEX_OBJECT, VKW_BYTES(name, sizeof *name), 0, &found, err));
    if (kind ? found == kind : vkw_kind_is_pipeline((enum vkw_kind)found))
        return VKW_OK;
    return vkw_fail(err, VKW_CONFLICT, "the upload needs %s %.16s, which the fleet lacks",
                    kind ? vkw_kind_name(kind) : "pipeline", vkw_hash_hex(name).text);
}

static enum vkw_code filter_object(struct upload_filter *filter, const struct vkw_record *record,
                                   struct vkw_error *err)
{
    struct vkw_object object;
    VKW_TRY(vkw_object_parse(record->data, &object, err));
    struct vkw_record named = {VKW_RECORD_MODULE, vkw_hash_of(record->data)};
    bool withdrawn;
    VKW_TRY(is_withdrawn(filter, &named.name, &withdrawn, err));
    for (size_t i = 0; !withdrawn && i < object.ref_count; i++) {
        VKW_TRY(is_withdrawn(filter, &object.refs[i].name, &withdrawn, err));
        if (!withdrawn)
            VKW_TRY(require(filter, &object.refs[i].name, object.refs[i].kind, err));
    }
    uint64_t known;
    VKW_TRY(upload_filter_swap(filter, INDEX_OBJECT, VKW_BYTES(&named.name, sizeof named.name),
                               withdrawn ? WITHDRAWN : object.kind, &known, err));
    if (known || withdrawn)
        return VKW_OK;
    bool module = object.kind == VKW_KIND_MODULE;
    vkw_record_write(module ? &filter->modules : &filter->recipes, record);
    if (module)
        vkw_record_write(&filter->module_names, &named);
    filter->view.manifest->module_count += module;
    return VKW_OK;
}

static enum vkw_code filter_use(struct upload_filter *filter, const struct vkw_record *record,
                                struct vkw_error *err)
{
    bool withdrawn;
    VKW_TRY(is_withdrawn(filter, &record->name, &withdrawn, err));
    if (withdrawn)
        return VKW_OK;
    VKW_TRY(require(filter, &record->name, 0, err));
    VKW_TRY(require(filter, &record->profile, VKW_KIND_PROFILE, err));
    struct vkw_pipeline_key use = {record->name, record->profile};
    uint64_t known;
    VKW_TRY(upload_filter_swap(filter, INDEX_USE, VKW_BYTES(&use, sizeof use), 1, &known, err));
    if (known)
        return co_reports_add(filter->co_reports, record, err);
    vkw_record_write(&filter->recipes, record);
    VKW_TRY(upload_filter_swap(filter, INDEX_RECIPE, VKW_BYTES(&use.recipe, VKW_HASH_SIZE), 1,
                               &known, err));
    filter->view.manifest->use_count++;
    filter->view.manifest->recipe_count += !known;
    return VKW_OK;
}

/* A recipe keeps the first position that is reported. */
static enum vkw_code filter_first_use(struct upload_filter *filter, const struct vkw_record *record,
                                      struct vkw_error *err)
{
    struct vkw_bytes recipe = VKW_BYTES(&record->name, sizeof record->name);
    uint64_t has_recipe, known = 1;
    VKW_TRY(upload_filter_swap(filter, INDEX_RECIPE, recipe, 0, &has_recipe, err));
    if (has_recipe)
        VKW_TRY(upload_filter_swap(filter, INDEX_FIRST_USE, recipe, 1, &known, err));
    if (!known)
        vkw_record_write(&filter->recipes, record);
    return VKW_OK;
}

/* An app keeps its first title, unless a builder gives another. */
static enum vkw_code filter_title(struct upload_filter *filter, const struct vkw_record *record,
                                  struct vkw_error *err)
{
    Vkw__Manifest *manifest = filter->view.manifest;
    char *title = vkw_arena_string(&filter->view.snapshot->arena, record->data);
    if (!title)
        return vkw_fail_memory(err);
    VKW_TRY(vkw_wrap(err, vkw_app_check(title, err), "the title"));
    if (manifest->use_count && (filter->from_builder || !*manifest->title) &&
        strcmp(manifest->title, title) != 0) {
        manifest->title = title;
        filter->retitled = true;
    }
    return VKW_OK;
}

static enum vkw_code filter_record(void *context, const struct vkw_record *record,
                                   struct vkw_error *err)
{
    struct upload_filter *filter = context;
    if (record->type == VKW_RECORD_OBJECT)
        return filter_object(filter, record, err);
    if (record->type == VKW_RECORD_USE)
        return filter_use(filter, record, err);
    if (record->type == VKW_RECORD_FIRST_USE)
        return filter_first_use(filter, record, err);
    if (record->type == VKW_RECORD_TITLE)
        return filter_title(filter, record, err);
    if (record->type != VKW_RECORD_ALIAS)
        return vkw_fail(err, VKW_INVALID, "only objects, uses and aliases go with recipes");
    /* An alias keeps its first module, so that one member cannot rebind it for the others. */
    uint64_t known;
    VKW_TRY(require(filter, &record->name, VKW_KIND_MODULE, err));
    VKW_TRY(upload_filter_swap(filter, INDEX_ALIAS, record->data, 1, &known, err));
    if (known)
        return co_reports_add(filter->co_reports, record, err);
    vkw_record_write(&filter->recipes, record);
    return VKW_OK;
}

/* Sets `added` to the bytes that are new. */
static enum vkw_code filter_upload(struct upload_filter *filter, const struct upload *upload,
                                   uint64_t *added, struct vkw_error *err)
{
    uint64_t sender = member_sender(upload->call->member);
    VKW_AUTO(co_reports)
    co_reports = {filter->view.fleet, filter->index, &filter->view.app, sender};
    size_t unmarked = filter->recipes.size, modules = filter->modules.size;
    vkw_record_write(
        &filter->recipes,
        &(struct vkw_record){VKW_RECORD_SENDER, .data = VKW_BYTES(&sender, sizeof sender)});
    size_t marked = filter->recipes.size;
    filter->co_reports = &co_reports;
    filter->from_builder = upload->call->member->role == VKW_ROLE_BUILDER;
    enum vkw_code code = vkw_bundle_each(&upload->bundle, filter_record, filter, err);
    filter->co_reports = NULL;
    VKW_TRY(code);
    *added = filter->recipes.size - marked + filter->modules.size - modules;
    if (!*added)
        filter->recipes.size = unmarked;
    co_reports_store(&co_reports);
    return VKW_OK;
}

static enum vkw_code append_records(struct app_snapshot *view, ProtobufCBinaryData *name,
                                    const struct vkw_buffer *records,
                                    const struct vkw_buffer *names, struct vkw_error *err)
{
    if (!records->size && !records->failed)
        return VKW_OK;
    VKW_AUTO(vkw_bundle) bundle = {0};
    VKW_AUTO(vkw_bundle) summary = {0};
    VKW_TRY(vkw_bundle_add(&bundle, records, NULL, NULL, err));
    if (names)
        VKW_TRY(vkw_bundle_add(&summary, names, NULL, NULL, err));
    Vkw__BundleList *list;
    Vkw__BundleList__Entry entry;
    VKW_TRY(
        app_snapshot_list(view, *name, names ? VKW_LIST_MODULES : VKW_LIST_RECIPES, &list, err));
    VKW_TRY(catalog_store_bundle(view->fleet, &view->app, &bundle, VKW_BYTES(NULL, 0),
                                 names ? &summary : NULL, &view->snapshot->arena, &entry, err));
    return app_snapshot_append(view, list, &entry, name, err);
}

struct recipe_commit {
    struct fleet_server *server;
    struct group_item *items;
    /* Those to blame if the edit fails, from the first up to the second. NULL if it is nobody's. */
    struct group_item *suspects, *suspects_end;
};

static enum vkw_code add_to_app(struct recipe_commit *commit, struct group_item *first,
                                struct snapshot *snapshot, bool *changed, struct vkw_error *err)
{
    struct fleet_server *server = commit->server;
    struct group_item *end = group_next_app(first);
    VKW_AUTO(upload_filter) filter = {server->index, .added = VKW_MAP(struct vkw_hash, uint64_t)};
    struct app_snapshot *view = &filter.view;
    commit->suspects = first;
    commit->suspects_end = end;
    VKW_TRY(apps_check_enabled(snapshot->head, &first->app, err));
    VKW_TRY(app_snapshot_open(view, server->fleet, snapshot, &first->app,
                              ((struct upload *)first)->message->app_name, err));
    VKW_TRY(index_follow(server->index, view, NULL, err));
    for (struct group_item *item = first; item != end; item = item->next) {
        uint64_t added = 0;
        const struct upload *upload = (struct upload *)item;
        enum vkw_code code =
            item->error.code ? VKW_OK : filter_upload(&filter, upload, &added, err);
        if (code == VKW_OK && added)
            code = app_snapshot_enter(view, err);
        if (code == VKW_OK && added)
            code = reporter_quota_charge(upload->call, snapshot, added, err);
        if (code) {
            commit->suspects = item;
            commit->suspects_end = item->next;
            return code;
        }
    }
    Vkw__Manifest *manifest = view->manifest;
    VKW_TRY(append_records(view, &manifest->modules, &filter.modules, &filter.module_names, err));
    VKW_TRY(append_records(view, &manifest->recipes, &filter.recipes, NULL, err));
    if (filter.modules.size || filter.recipes.size || filter.retitled) {
        VKW_TRY(app_snapshot_save(view, err));
        vkw_head_entry(snapshot->head, &view->app)->evicted = false;
        *changed = true;
    }
    commit->suspects = NULL;
    return VKW_OK;
}

static struct group_item *first_open(struct group_item *item)
{
    while (item && item->error.code)
        item = item->next;
    return item;
}

static enum vkw_code add_recipes(void *context, struct snapshot *snapshot, bool *changed,
                                 struct vkw_error *err)
{
    struct recipe_commit *commit = context;
    for (struct group_item *item = commit->items; (item = first_open(item));
         item = group_next_app(item))
        VKW_TRY(add_to_app(commit, item, snapshot, changed, err));
    return VKW_OK;
}

/* A bad upload or a damaged app fails alone: the others are committed again without it. */
static void commit_recipes(void *context, struct group_item *items)
{
    struct recipe_commit commit = {context, items};
    while (first_open(items)) {
        struct vkw_error err;
        commit.suspects = NULL;
        enum vkw_code code = catalog_change(commit.server->fleet, add_recipes, &commit, &err);
        if (code == VKW_OK)
            return;
        if (commit.suspects && code != VKW_UNAVAILABLE)
            group_fail(commit.suspects, commit.suspects_end, code, &err);
        else
            group_fail(items, NULL, code, &err);
    }
}

enum vkw_code serve_recipes(struct http_call *call, struct vkw_error *err)
{
    struct fleet_server *server = call->server;
    VKW_AUTO(upload) upload = {.call = call};
    VKW_TRY(upload_open(&upload, false, err));
    /* Checked early too, so that nothing is evicted for an upload that will be refused. */
    pthread_mutex_lock(&server->read_lock);
    enum vkw_code code = reporter_quota_check(call, server->current.head, upload.item.size, err);
    pthread_mutex_unlock(&server->read_lock);
    VKW_TRY(code);
    VKW_TRY(budget_make_room(server, &call->app, NULL, call->request->body.size, err));
    return group_join(&server->recipes, &upload.item, &server->write_lock, commit_recipes, server,
                      err);
}
