#include "fleet/maintenance/backup.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define ATTEMPTS 3

static enum vkw_code copy_secret(void *to, const char *folder, const char *name,
                                 struct vkw_error *err)
{
    struct vkw_path from = vkw_path("%s/%s", folder, name),
                    path = vkw_path("%s/%s", (const char *)to, name);
    struct stat status;
    if (stat(from.text, &status) == 0 && S_ISDIR(status.st_mode)) {
        VKW_TRY(vkw_folder_make(path.text, 0700, err));
        return vkw_folder_each(from.text, copy_secret, path.text, err);
    }
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_file_read(from.text, VKW_MIB, &bytes, err));
    return vkw_file_write(path.text, VKW_VIEW(bytes), 0600, err);
}

/* What an older head needed can be collected meanwhile. The next attempt copies only the rest. */
static enum vkw_code copy_storage(struct storage_copy *copy, struct vkw_error *err)
{
    enum vkw_code code = VKW_CORRUPT;
    for (int i = 0; i < ATTEMPTS && (code == VKW_CORRUPT || code == VKW_NOT_FOUND); i++) {
        snapshot_finish(&copy->source);
        copy->source = (struct snapshot){0};
        VKW_TRY(catalog_load(copy->fleet, &copy->source, err));
        code = storage_copy_all(copy, err);
    }
    VKW_TRY(code);
    return copy->to->put(copy->to, VKW_HEAD_PATH, VKW_VIEW(copy->source.bytes), NULL, err);
}

static enum vkw_code fill(struct storage_copy *copy, char *folder, struct vkw_error *err)
{
    const struct fleet *fleet = copy->fleet;
    VKW_TRY(storage_files_create(folder, vkw_path("%s/storage", folder).text, &copy->to, err));
    VKW_TRY(copy_storage(copy, err));
    static const char *const names[] = {SETTINGS_FILE, "keys", "tls"};
    for (size_t i = 0; i < VKW_COUNT(names); i++)
        if (access(fleet_path(fleet, names[i]).text, F_OK) == 0)
            VKW_TRY(copy_secret(folder, fleet->folder.text, names[i], err));
    if (strcmp(fleet->settings.storage, "storage") == 0)
        return VKW_OK;
    /* Serving the backup must not touch the fleet's own storage. */
    return fleet_set_storage(&(struct fleet){vkw_path("%s", folder)},
                             &(struct storage_place){folder, "storage", "", ""}, err);
}

enum vkw_code backup_write(struct storage_copy *copy, const char *folder, struct vkw_error *err)
{
    if (access(folder, F_OK) == 0)
        return vkw_fail(err, VKW_CONFLICT, "%s exists; each backup needs a new folder", folder);
    struct vkw_path whole = vkw_path("%s", folder);
    for (size_t end = strlen(whole.text); end > 1 && whole.text[end - 1] == '/';)
        whole.text[--end] = '\0';
    struct vkw_path parent = vkw_path_parent(whole.text),
                    partial = vkw_path("%s.partial-XXXXXX", whole.text);
    VKW_TRY(vkw_folder_make(parent.text, 0700, err));
    if (!mkdtemp(partial.text))
        return vkw_fail_errno(err, "cannot make a folder in %s", parent.text);
    enum vkw_code code = fill(copy, partial.text, err);
    if (code == VKW_OK && rename(partial.text, whole.text) != 0)
        code = vkw_fail_errno(err, "cannot make %s", folder);
    if (code)
        vkw_folder_remove(partial.text, NULL);
    return code ? code : vkw_folder_sync(parent.text, err);
}
