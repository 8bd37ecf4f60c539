/* Open files go on taking writes after their folder is deleted, or its card is pulled. */
#include <sys/stat.h>

#include "daemon/store/internal.h"

enum store_folder_state store_folder_state(struct store *store)
{
    struct stat held, found, database;
    if (fstat(store->lock_fd, &held) != 0)
        return STORE_FOLDER_UNMOUNTED;
    bool exists = stat(store->folder, &found) == 0;
    if (exists && found.st_dev == held.st_dev && found.st_ino == held.st_ino &&
        stat(vkw_path("%s/db", store->folder).text, &database) == 0)
        return STORE_FOLDER_THERE;
    /* A new one is made neither for a link that leads nowhere, nor under a mount point. */
    for (struct vkw_path path = vkw_path("%s", store->folder); !exists;) {
        struct vkw_path parent = vkw_path_parent(path.text);
        if (lstat(path.text, &found) == 0 || strcmp(parent.text, path.text) == 0)
            return STORE_FOLDER_UNMOUNTED;
        path = parent;
        exists = stat(path.text, &found) == 0;
    }
    return found.st_dev == held.st_dev ? STORE_FOLDER_REPLACED : STORE_FOLDER_UNMOUNTED;
}

enum vkw_code store_check_folder(struct store *store, struct vkw_error *err)
{
    enum store_folder_state state = store_folder_state(store);
    if (state == STORE_FOLDER_THERE)
        return VKW_OK;
    store->events.changed(store->events.context);
    return vkw_fail(err, VKW_NO_SPACE, "the state folder %s is gone, so nothing can be kept; %s",
                    store->folder,
                    state == STORE_FOLDER_REPLACED ? "try again once the daemon has made a new one"
                                                   : "bring its disk back, and restart the daemon");
}
