#include "fleet/storage/storage.h"

#include "lib/util/file.h"

enum vkw_code storage_create(const struct storage_place *place, struct storage **storage,
                             struct vkw_error *err)
{
    const char *location = place->location;
    if (strncmp(location, STORAGE_S3_SCHEME, strlen(STORAGE_S3_SCHEME)) == 0)
        return storage_s3_create(place, storage, err);
    if (strstr(location, "://"))
        return vkw_fail(err, VKW_UNSUPPORTED, "storage is a folder or s3://BUCKET/PREFIX, not %s",
                        location);
    return storage_files_create(place->folder, vkw_path_under(place->folder, location).text,
                                storage, err);
}
