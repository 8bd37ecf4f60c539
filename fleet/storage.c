#include "fleet/storage.h"

#include "fleet/home.h"

enum vkw_code storage_create(const char *home, const char *location, struct storage **storage,
                             struct vkw_error *err)
{
    if (strstr(location, "://"))
        return vkw_fail(err, VKW_UNSUPPORTED, "this version knows no storage like %s", location);
    return storage_files_create(home_path(home, location).text, storage, err);
}
