/* Members' writes: offers, recipes and blobs. A reply comes once the head holds the write, and
 * sending a write again changes nothing. */
#include "fleet/server/handlers.h"

#include "fleet/catalog/apps.h"
#include "fleet/server/evict.h"
#include "lib/recipe/object.h"
#include "lib/recipe/target.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

static enum vkw_code weigh_use(struct http_call *call, const Vkw__Use *offered,
                               struct vkw_batch *batch, uint64_t *known, struct vkw_error *err)
{
    struct vkw_db *index = call->server->index;
    struct vkw_pipeline_key use;
    if (!vkw_hash_from(&use.recipe, VKW_FIELD(offered->recipe)) ||
        !vkw_hash_from(&use.profile, VKW_FIELD(offered->profile)))
        return vkw_fail(err, VKW_INVALID, "a use in the offer is malformed");
    struct vkw_bytes key = VKW_BYTES(&use, sizeof use);
    VKW_TRY(index_get(index, &call->app, INDEX_USE, key, known, err));
    if (*known) {
        uint64_t weight;
        VKW_TRY(index_get(index, &call->app, INDEX_WEIGHT, key, &weight, err));
        index_put(batch, &call->app, INDEX_WEIGHT, key, weight + 1);
    }
    return VKW_OK;
}

static enum vkw_code answer_offer(struct http_call *call, const Vkw__Offer *offer,
                                  Vkw__Wanted *wanted, struct vkw_error *err)
{
    struct fleet_server *server = call->server;
    VKW_AUTO(snapshot) snapshot = {0};
    struct app_snapshot view;
    VKW_TRY(catalog_load(server->fleet, &snapshot, err));
    VKW_TRY(apps_check_enabled(snapshot.head, &call->app, err));
    VKW_TRY(app_snapshot_open(&view, server->fleet, &snapshot, &call->app, "", err));
    VKW_TRY(index_follow(server->index, &view, NULL, err));

    VKW_AUTO(vkw_batch) batch = {0};
    uint64_t known;
    for (uint32_t i = 0; i < offer->n_uses; i++) {
        VKW_TRY(weigh_use(call, offer->uses[i], &batch, &known, err));
        if (!known)
            VKW_PUSH(&call->arena, wanted, uses, i);
    }
    for (uint32_t i = 0; i < offer->n_objects; i++) {
        VKW_TRY(index_get(server->index, &call->app, INDEX_OBJECT, VKW_FIELD(offer->objects[i]),
                          &known, err));
        if (!known)
            VKW_PUSH(&call->arena, wanted, objects, i);
    }
    for (uint32_t i = 0; i < offer->n_aliases; i++) {
        VKW_TRY(index_get(server->index, &call->app, INDEX_ALIAS, VKW_FIELD(offer->aliases[i]),
                          &known, err));
        if (!known)
            VKW_PUSH(&call->arena, wanted, aliases, i);
    }
    return vkw_db_write(server->index, &batch, VKW_SURVIVE_KILL, err);
}

enum vkw_code serve_offer(struct http_call *call, struct vkw_error *err)
{
    void *message;
    VKW_TRY(call_parse(call, &vkw__offer__descriptor, &message, err));
    const Vkw__Offer *offer = message;
    if (VKW_MAX(offer->n_uses, VKW_MAX(offer->n_objects, offer->n_aliases)) > VKW_OFFER_MAX)
        return vkw_fail(err, VKW_LIMIT, "an offer has at most %d of each kind", VKW_OFFER_MAX);
    Vkw__Wanted wanted = VKW__WANTED__INIT;
    pthread_mutex_lock(&call->server->write_lock);
    enum vkw_code code = answer_offer(call, offer, &wanted, err);
    pthread_mutex_unlock(&call->server->write_lock);
    return code == VKW_OK ? call_reply(call, &wanted, err) : code;
}

/* An upload, opened. */
struct upload {
    struct http_call *call;
    const Vkw__Upload *message;
    struct vkw_bundle bundle;
    /* With blobs. */
    struct vkw_target target;
    struct vkw_buffer verdicts;
    struct vkw_bundle summary;
    struct vkw_map uses;
    Vkw__BundleList__Entry entry;
    uint64_t gc_generation; /* from before the entry's objects were stored */
};

static void upload_finish(struct upload *upload)
{
    vkw_bundle_finish(&upload->bundle);
    vkw_buffer_finish(&upload->verdicts);
    vkw_bundle_finish(&upload->summary);
    vkw_map_finish(&upload->uses);
}

static enum vkw_code upload_open(struct upload *upload, bool blobs, struct vkw_error *err)
{
    struct http_call *call = upload->call;
    void *message;
    VKW_TRY(call_parse(call, &vkw__upload__descriptor, &message, err));
    upload->message = message;
    VKW_TRY(vkw_app_check(upload->message->app_name, err));
    struct vkw_hash app = vkw_app_hash(upload->message->app_name);
    if (!vkw_hash_equal(&app, &call->app))
        return vkw_fail(err, VKW_INVALID, "the upload names another app than its path does");
    struct vkw_signing_context signing = {call->server->fleet->keys.authority, app};
    if (blobs) {
        VKW_TRY(vkw_target_parse(upload->message->target, &upload->target, err));
        signing.target = upload->target.name;
        signing.signer = *VKW_HASH_AT(call->member->signer);
    }
    enum vkw_code code = vkw_bundle_open(&upload->bundle, VKW_FIELD(upload->message->bundle),
                                         blobs ? &signing : NULL, err);
    /* The fault is the sender's, whereas VKW_CORRUPT would blame the storage. */
    return code == VKW_CORRUPT ? VKW_INVALID : code;
}

/* Checked early too, so that nothing is evicted for an upload that will be refused. */
static enum vkw_code check_enabled(const struct http_call *call, struct vkw_error *err)
{
    if (!server_app(call->server, &call->app).disabled)
        return VKW_OK;
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_TRY(catalog_load(call->server->fleet, &snapshot, err));
    return apps_check_enabled(snapshot.head, &call->app, err);
}

/* Sorts what is new in an upload into recipes and modules. */
struct upload_filter {
    struct vkw_db *index;
    struct app_snapshot view;
    struct vkw_map added; /* hash of a table's letter and a key: the value */
    struct vkw_buffer recipes;
    struct vkw_buffer modules;
    struct vkw_buffer module_names;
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

static enum vkw_code sift_object(struct upload_filter *filter, const struct vkw_record *record,
                                 struct vkw_error *err)
{
    struct vkw_object object;
    VKW_TRY(vkw_object_parse(record->data, &object, err));
    for (size_t i = 0; i < object.ref_count; i++)
        VKW_TRY(require(filter, &object.refs[i].name, object.refs[i].kind, err));
    struct vkw_record named = {VKW_RECORD_MODULE, vkw_hash_of(record->data)};
    uint64_t known;
    VKW_TRY(upload_filter_swap(filter, INDEX_OBJECT, VKW_BYTES(&named.name, sizeof named.name),
                               object.kind, &known, err));
    if (known)
        return VKW_OK;
    bool module = object.kind == VKW_KIND_MODULE;
    vkw_record_write(module ? &filter->modules : &filter->recipes, record);
    if (module)
        vkw_record_write(&filter->module_names, &named);
    filter->view.manifest->module_count += module;
    return VKW_OK;
}

static enum vkw_code sift_use(struct upload_filter *filter, const struct vkw_record *record,
                              struct vkw_error *err)
{
    VKW_TRY(require(filter, &record->name, 0, err));
    VKW_TRY(require(filter, &record->profile, VKW_KIND_PROFILE, err));
    struct vkw_pipeline_key use = {record->name, record->profile};
    uint64_t known;
    VKW_TRY(upload_filter_swap(filter, INDEX_USE, VKW_BYTES(&use, sizeof use), 1, &known, err));
    if (known)
        return VKW_OK;
    vkw_record_write(&filter->recipes, record);
    VKW_TRY(upload_filter_swap(filter, INDEX_RECIPE, VKW_BYTES(&use.recipe, VKW_HASH_SIZE), 1,
                               &known, err));
    filter->view.manifest->use_count++;
    filter->view.manifest->recipe_count += !known;
    return VKW_OK;
}

static enum vkw_code sift(void *context, const struct vkw_record *record, struct vkw_error *err)
{
    struct upload_filter *filter = context;
    if (record->type == VKW_RECORD_OBJECT)
        return sift_object(filter, record, err);
    if (record->type == VKW_RECORD_USE)
        return sift_use(filter, record, err);
    if (record->type != VKW_RECORD_ALIAS)
        return vkw_fail(err, VKW_INVALID, "only objects, uses and aliases go with recipes");
    /* An alias keeps its first module, so that one member cannot rebind it for the others. */
    uint64_t known;
    VKW_TRY(require(filter, &record->name, VKW_KIND_MODULE, err));
    VKW_TRY(upload_filter_swap(filter, INDEX_ALIAS, record->data, 1, &known, err));
    if (!known)
        vkw_record_write(&filter->recipes, record);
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

static enum vkw_code add_recipes(void *context, struct snapshot *snapshot, bool *changed,
                                 struct vkw_error *err)
{
    const struct upload *upload = context;
    struct fleet_server *server = upload->call->server;
    VKW_AUTO(upload_filter)
    filter = {server->index, .added = VKW_MAP(struct vkw_hash, uint64_t)};
    struct app_snapshot *view = &filter.view;
    VKW_TRY(apps_check_enabled(snapshot->head, &upload->call->app, err));
    VKW_TRY(app_snapshot_open(view, server->fleet, snapshot, &upload->call->app,
                              upload->message->app_name, err));
    VKW_TRY(index_follow(server->index, view, NULL, err));
    VKW_TRY(vkw_bundle_each(&upload->bundle, sift, &filter, err));
    Vkw__Manifest *manifest = view->manifest;
    VKW_TRY(append_records(view, &manifest->modules, &filter.modules, &filter.module_names, err));
    VKW_TRY(append_records(view, &manifest->recipes, &filter.recipes, NULL, err));
    *changed = filter.modules.size || filter.recipes.size;
    if (!*changed)
        return VKW_OK;
    VKW_TRY(app_snapshot_save(view, err));
    vkw_head_entry(snapshot->head, &view->app)->evicted = false;
    return VKW_OK;
}

enum vkw_code serve_recipes(struct http_call *call, struct vkw_error *err)
{
    VKW_AUTO(upload) upload = {call};
    VKW_TRY(upload_open(&upload, false, err));
    VKW_TRY(check_enabled(call, err));
    VKW_TRY(budget_make_room(call->server, &call->app, NULL, call->request->body.size, err));
    return server_change(call->server, add_recipes, &upload, err);
}

static enum vkw_code summarise(void *context, const struct vkw_record *record,
                               struct vkw_error *err)
{
    struct upload *upload = context;
    struct vkw_record verdict = *record;
    if (record->type == VKW_RECORD_IDENTIFIER)
        return VKW_OK;
    if (record->type == VKW_RECORD_BLOB) {
        if (!vkw_target_owns(&upload->target, record->data))
            return vkw_fail(err, VKW_INVALID, "a blob is for another target than the upload's");
        verdict = (struct vkw_record){VKW_RECORD_VERDICT, record->name, record->profile,
                                      VKW_VERDICT_READY};
    } else if (record->type != VKW_RECORD_VERDICT || record->number <= VKW_VERDICT_READY ||
               record->number > VKW_VERDICT_CRASHED) {
        return vkw_fail(err, VKW_INVALID, "only blobs, identifiers and failures go with blobs");
    }
    bool added;
    if (!vkw_map_put(&upload->uses, &(struct vkw_pipeline_key){record->name, record->profile},
                     &added))
        return vkw_fail_memory(err);
    if (!added)
        return vkw_fail(err, VKW_INVALID, "the upload has one pipeline twice");
    vkw_record_write(&upload->verdicts, &verdict);
    return VKW_OK;
}

struct coverage_update {
    const struct upload *upload;
    Vkw__Coverage *coverage;
    bool *changed;
};

static enum vkw_code coverage_update_verdict(void *context, const struct vkw_record *record,
                                             struct vkw_error *err)
{
    const struct coverage_update *update = context;
    const struct http_call *call = update->upload->call;
    struct vkw_pipeline_key use = {record->name, record->profile};
    uint64_t known, before;
    VKW_TRY(index_get(call->server->index, &call->app, INDEX_USE, VKW_BYTES(&use, sizeof use),
                      &known, err));
    if (!known)
        return vkw_fail(err, VKW_CONFLICT, "the fleet has no recipe %.16s under that profile",
                        vkw_hash_hex(&use.recipe).text);
    VKW_TRY(index_verdict(call->server->index, &call->app, &update->upload->target.name, &use,
                          &before, err));
    *update->changed |= coverage_add(update->coverage, before, record->number);
    return VKW_OK;
}

static enum vkw_code find_target_blobs(struct app_snapshot *view, const struct vkw_hash *target,
                                       Vkw__Manifest__TargetBlobs **found, struct vkw_error *err)
{
    Vkw__Manifest *manifest = view->manifest;
    struct vkw_arena *arena = &view->snapshot->arena;
    *found = vkw_manifest_target_blobs(manifest, target);
    if (*found)
        return VKW_OK;
    if (manifest->n_targets == VKW_TARGETS_MAX)
        return vkw_fail(err, VKW_LIMIT, "an app has at most %d targets", VKW_TARGETS_MAX);
    Vkw__Manifest__TargetBlobs *blobs =
        vkw_message_create(&vkw__manifest__target_blobs__descriptor, arena);
    if (!blobs)
        return vkw_fail_memory(err);
    blobs->target = vkw_binary_hash(target);
    blobs->generation = view->snapshot->head->position;
    blobs->coverage = vkw_message_create(&vkw__coverage__descriptor, arena);
    CATALOG_INSERT(arena, manifest, targets, manifest->n_targets, blobs);
    *found = blobs;
    return arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code store_blobs(struct upload *upload, struct vkw_error *err)
{
    struct http_call *call = upload->call;
    VKW_TRY(catalog_store_bundle(call->server->fleet, &call->app, &upload->bundle,
                                 VKW_FIELD(upload->message->bundle), &upload->summary, &call->arena,
                                 &upload->entry, err));
    upload->entry.signer = call->member->signer;
    return VKW_OK;
}

static enum vkw_code add_blobs(void *context, struct snapshot *snapshot, bool *changed,
                               struct vkw_error *err)
{
    struct upload *upload = context;
    const struct http_call *call = upload->call;
    VKW_TRY(apps_check_enabled(snapshot->head, &call->app, err));
    if (vkw_head_revokes(snapshot->head, VKW_HASH_AT(call->member->signer)))
        return vkw_fail(err, VKW_DENIED, "the member \"%s\" was revoked", call->member->name);
    struct app_snapshot view;
    Vkw__Manifest__TargetBlobs *blobs;
    VKW_TRY(app_snapshot_open(&view, call->server->fleet, snapshot, &call->app, NULL, err));
    VKW_TRY(index_follow(call->server->index, &view, &upload->target.name, err));
    VKW_TRY(find_target_blobs(&view, &upload->target.name, &blobs, err));
    VKW_TRY(vkw_bundle_each(&upload->summary, coverage_update_verdict,
                            &(struct coverage_update){upload, blobs->coverage, changed}, err));
    if (!*changed)
        return VKW_OK;
    if (upload->gc_generation != snapshot->head->gc_generation) {
        VKW_TRY(store_blobs(upload, err));
        upload->gc_generation = snapshot->head->gc_generation;
    }

    Vkw__BundleList *list;
    VKW_TRY(app_snapshot_list(&view, blobs->list, VKW_LIST_BLOBS, &list, err));
    Vkw__Target target = vkw_target_message(&upload->target);
    if (!list->target)
        list->target = &target;
    ProtobufCBinaryData grant = {0};
    member_covers(call->member, &call->app, &grant);
    size_t at = 0;
    while (at < list->n_grants && !vkw_bytes_equal(VKW_FIELD(list->grants[at]), VKW_FIELD(grant)))
        at++;
    if (at == list->n_grants)
        CATALOG_INSERT(&snapshot->arena, list, grants, at, grant);
    VKW_TRY(app_snapshot_append(&view, list, &upload->entry, &blobs->list, err));
    return app_snapshot_save(&view, err);
}

enum vkw_code serve_blobs(struct http_call *call, struct vkw_error *err)
{
    VKW_AUTO(upload) upload = {call, .uses = VKW_SET(struct vkw_pipeline_key)};
    VKW_TRY(upload_open(&upload, true, err));
    VKW_TRY(vkw_bundle_each(&upload.bundle, summarise, &upload, err));
    VKW_TRY(vkw_bundle_add(&upload.summary, &upload.verdicts, NULL, NULL, err));
    VKW_TRY(check_enabled(call, err));
    VKW_TRY(budget_make_room(call->server, &call->app, &upload.target.name,
                             call->request->body.size + upload.verdicts.size, err));
    /* The large write is made outside the write lock. */
    VKW_TRY(catalog_gc_generation(call->server->fleet, &upload.gc_generation, err));
    VKW_TRY(store_blobs(&upload, err));
    VKW_TRY(server_change(call->server, add_blobs, &upload, err));
    vkw_log(VKW_LOG_INFO, "%s published %s of %s for %s, %s", call->member->name,
            vkw_text_count(upload.uses.count, "pipeline").text, upload.message->app_name,
            upload.target.device_name, upload.target.driver_info);
    return VKW_OK;
}
