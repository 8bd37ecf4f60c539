#include "fleet/maintenance/migrate.h"

#include "fleet/catalog/index.h"
#include "fleet/storage/s3_client.h"
#include "lib/util/map.h"

#define PROBE_KEY "upkeep/probe"

struct migration {
    const struct fleet *fleet;
    struct migration_result *result;
    struct vkw_db *index; /* open only for its lock, which a server would hold */
    struct storage *bucket;
    struct snapshot source;
    struct vkw_map present; /* hashes of the keys of objects that the bucket has */
    struct vkw_buffer bytes;
};

static void migration_finish(struct migration *migration)
{
    if (migration->index)
        vkw_db_close(migration->index);
    if (migration->bucket)
        migration->bucket->destroy(migration->bucket);
    snapshot_finish(&migration->source);
    vkw_map_finish(&migration->present);
    vkw_buffer_finish(&migration->bytes);
}

static enum vkw_code expect_conflict(struct storage *bucket, const struct storage_version *version,
                                     struct vkw_error *err)
{
    enum vkw_code code = bucket->put(bucket, PROBE_KEY, vkw_bytes_of("refused"), version, err);
    if (code == VKW_OK)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "this S3 service ignores conditional writes, so replicas would lose data");
    return code == VKW_CONFLICT ? VKW_OK : code;
}

/* Some services take If-Match and If-None-Match and do nothing about them. */
static enum vkw_code probe(struct storage *bucket, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct storage_version first;
    VKW_TRY(bucket->put(bucket, PROBE_KEY, vkw_bytes_of("first"), NULL, err));
    VKW_TRY(bucket->get(bucket, PROBE_KEY, VKW_KIB, &bytes, &first, err));
    VKW_TRY(expect_conflict(bucket, &(struct storage_version){""}, err));
    VKW_TRY(bucket->put(bucket, PROBE_KEY, vkw_bytes_of("second"), &first, err));
    VKW_TRY(expect_conflict(bucket, &first, err));
    return bucket->remove(bucket, PROBE_KEY, err);
}

static enum vkw_code note_present(void *context, const struct storage_item *item,
                                  struct vkw_error *err)
{
    struct vkw_hash hash = vkw_hash_of(vkw_bytes_of(item->key));
    return vkw_map_put(context, &hash, NULL) ? VKW_OK : vkw_fail_memory(err);
}

static enum vkw_code store_bytes(struct migration *migration, const char *key,
                                 struct vkw_error *err)
{
    struct storage *bucket = migration->bucket;
    VKW_TRY(bucket->put(bucket, key, VKW_VIEW(migration->bytes), NULL, err));
    migration->result->copied++;
    migration->result->bytes_copied += migration->bytes.size;
    return VKW_OK;
}

static enum vkw_code copy_object(void *context, const struct app_snapshot *view,
                                 ProtobufCBinaryData name, struct vkw_error *err)
{
    struct migration *migration = context;
    struct vkw_object_path path = vkw_object_path(&view->app, VKW_HASH_AT(name));
    struct vkw_hash hash = vkw_hash_of(vkw_bytes_of(path.text));
    if (vkw_map_get(&migration->present, &hash))
        return VKW_OK;
    VKW_TRY(app_snapshot_read(view, name, &migration->bytes, err));
    return store_bytes(migration, path.text, err);
}

static enum vkw_code copy_record(void *context, const struct storage_item *item,
                                 struct vkw_error *err)
{
    struct migration *migration = context;
    struct storage *source = migration->fleet->storage;
    vkw_buffer_clear(&migration->bytes);
    VKW_TRY(source->get(source, item->key, VKW_METADATA_MAX, &migration->bytes, NULL, err));
    return store_bytes(migration, item->key, err);
}

/* Members go last, so that an invite made during a long copy is not left behind. */
static enum vkw_code copy_all(struct migration *migration, struct vkw_error *err)
{
    const struct fleet *fleet = migration->fleet;
    const Vkw__Head *head = migration->source.head;
    struct storage *bucket = migration->bucket;
    VKW_TRY(bucket->list(bucket, "v1/apps", note_present, &migration->present, err));
    for (size_t i = 0; i < head->n_apps; i++)
        VKW_TRY(catalog_walk_app(fleet, head, VKW_HASH_AT(head->apps[i]->app), copy_object,
                                 migration, err));
    static const char *const folders[] = {"upkeep", "reports", "members"};
    for (size_t i = 0; i < VKW_COUNT(folders); i++)
        VKW_TRY(fleet->storage->list(fleet->storage, folders[i], copy_record, migration, err));

    VKW_AUTO(snapshot) now = {0};
    VKW_TRY(catalog_read(fleet, &now, err));
    if (!vkw_bytes_equal(VKW_VIEW(now.bytes), VKW_VIEW(migration->source.bytes)))
        return vkw_fail(err, VKW_CONFLICT, "the fleet changed during the copy; run this again");
    return bucket->put(bucket, VKW_HEAD_PATH, VKW_VIEW(now.bytes), &(struct storage_version){""},
                       err);
}

enum vkw_code migrate(const struct fleet *fleet, const char *location,
                      struct migration_result *result, struct vkw_error *err)
{
    VKW_AUTO(migration) migration = {fleet, result, .present = VKW_SET(struct vkw_hash)};
    *result = (struct migration_result){0};
    if (strcmp(location, fleet->settings.storage) == 0)
        return VKW_OK;
    struct storage_place place = fleet_storage_place(fleet);
    place.location = location;
    place = s3_resolve(&place);
    VKW_TRY(storage_create(&place, &migration.bucket, err));
    VKW_TRY(vkw_wrap(err, index_open(fleet, &migration.index, err), "stop the server first"));
    VKW_TRY(catalog_load(fleet, &migration.source, err));

    /* The head goes last, so with ours there an earlier run was cut short only after the copy. */
    struct storage *bucket = migration.bucket;
    enum vkw_code code =
        bucket->get(bucket, VKW_HEAD_PATH, VKW_METADATA_MAX, &migration.bytes, NULL, err);
    if (code == VKW_NOT_FOUND) {
        VKW_TRY(probe(bucket, err));
        VKW_TRY(copy_all(&migration, err));
    } else if (code != VKW_OK) {
        return code;
    } else if (!vkw_bytes_equal(VKW_VIEW(migration.bytes), VKW_VIEW(migration.source.bytes))) {
        return vkw_fail(err, VKW_CONFLICT, "%s holds a fleet already; choose another prefix",
                        location);
    } else {
        VKW_TRY(fleet->storage->list(fleet->storage, "members", copy_record, &migration, err));
    }
    return fleet_set_storage(fleet, &place, err);
}
