#include "fleet/maintenance/migrate.h"

#include "fleet/catalog/index.h"
#include "fleet/maintenance/copy.h"
#include "fleet/storage/s3_client.h"

#define PROBE_KEY "upkeep/probe"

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

static enum vkw_code copy_all(struct storage_copy *copy, struct vkw_error *err)
{
    struct storage *bucket = copy->to;
    VKW_TRY(storage_copy_all(copy, err));
    VKW_AUTO(snapshot) now = {0};
    VKW_TRY(catalog_read(copy->fleet, &now, err));
    if (!vkw_bytes_equal(VKW_VIEW(now.bytes), VKW_VIEW(copy->source.bytes)))
        return vkw_fail(err, VKW_CONFLICT, "the fleet changed during the copy; run this again");
    return bucket->put(bucket, VKW_HEAD_PATH, VKW_VIEW(now.bytes), &(struct storage_version){""},
                       err);
}

static enum vkw_code move(struct storage_copy *copy, const struct storage_place *place,
                          struct vkw_error *err)
{
    const struct fleet *fleet = copy->fleet;
    VKW_TRY(catalog_load(fleet, &copy->source, err));

    /* The head goes last, so with ours there an earlier run was cut short only after the copy. */
    struct storage *bucket = copy->to;
    enum vkw_code code =
        bucket->get(bucket, VKW_HEAD_PATH, VKW_METADATA_MAX, &copy->bytes, NULL, err);
    if (code == VKW_NOT_FOUND) {
        VKW_TRY(probe(bucket, err));
        VKW_TRY(copy_all(copy, err));
    } else if (code != VKW_OK) {
        return code;
    } else if (!vkw_bytes_equal(VKW_VIEW(copy->bytes), VKW_VIEW(copy->source.bytes))) {
        return vkw_fail(err, VKW_CONFLICT, "%s holds a fleet already; choose another prefix",
                        place->location);
    } else {
        VKW_TRY(fleet->storage->list(fleet->storage, "members", storage_copy_record, copy, err));
    }
    return fleet_set_storage(fleet, place, err);
}

enum vkw_code migrate(const struct fleet *fleet, const char *location,
                      struct migration_result *result, struct vkw_error *err)
{
    VKW_AUTO(storage_copy) copy = {fleet};
    *result = (struct migration_result){0};
    if (strcmp(location, fleet->settings.storage) == 0)
        return VKW_OK;
    struct storage_place place = fleet_storage_place(fleet);
    place.location = location;
    place = s3_resolve(&place);
    VKW_TRY(storage_create(&place, &copy.to, err));
    struct vkw_db *index; /* open only for its lock, which a server would hold */
    VKW_TRY(vkw_wrap(err, index_open(fleet, &index, err), "stop the server first"));
    enum vkw_code code = move(&copy, &place, err);
    vkw_db_close(index);
    *result = (struct migration_result){copy.copied, copy.bytes_copied};
    return code;
}
