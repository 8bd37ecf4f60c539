/* The embedded back end: a file for each key. Conditional writes take turns under one flock. */
#include "fleet/storage/storage.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "fleet/storage/reserve.h"
#include "lib/fleet/metadata.h"
#include "lib/util/file.h"
#include "lib/util/text.h"

#define DRAFT_SECONDS 3600

struct files {
    struct storage storage;
    struct vkw_path root;
    struct vkw_path reserve;
};

struct listing {
    size_t root_length;
    storage_visit *visit;
    void *context;
};

static struct vkw_path path_of(const struct storage *storage, const char *key)
{
    return vkw_path("%s/%s", ((const struct files *)storage)->root.text, key);
}

static enum vkw_code files_get(struct storage *storage, const char *key, size_t limit,
                               struct vkw_buffer *out, struct storage_version *version,
                               struct vkw_error *err)
{
    size_t start = out->size;
    VKW_TRY(vkw_file_read(path_of(storage, key).text, limit, out, err));
    if (version) {
        struct vkw_hash hash = vkw_hash_of(VKW_BYTES(out->data + start, out->size - start));
        vkw_text_copy(version->text, sizeof version->text, vkw_hash_hex(&hash).text);
    }
    return VKW_OK;
}

static enum vkw_code files_open(struct storage *storage, const char *key, int *fd, uint64_t *size,
                                struct vkw_error *err)
{
    int opened = open(path_of(storage, key).text, O_RDONLY | O_CLOEXEC);
    struct stat status;
    if (opened < 0 || fstat(opened, &status) != 0) {
        enum vkw_code code = vkw_fail_errno(err, "cannot open %s", key);
        if (opened >= 0)
            close(opened);
        return code;
    }
    *fd = opened;
    *size = (uint64_t)status.st_size;
    return VKW_OK;
}

static enum vkw_code files_room(struct storage *storage, struct vkw_error *err)
{
    return reserve_fill(((struct files *)storage)->reserve.text, err);
}

static enum vkw_code write_file(struct storage *storage, const char *key, struct vkw_bytes value,
                                bool may_spend, struct vkw_error *err)
{
    struct vkw_path path = path_of(storage, key);
    if (!may_spend)
        VKW_TRY(files_room(storage, err));
    for (;;) {
        enum vkw_code code = vkw_folder_make(vkw_path_parent(path.text).text, 0700, err);
        if (code == VKW_OK)
            code = vkw_file_write(path.text, value, 0600, err);
        if (code != VKW_NO_SPACE || !may_spend ||
            !reserve_spend(((struct files *)storage)->reserve.text, value.size))
            return code;
    }
}

static enum vkw_code replace(struct storage *storage, const char *key, struct vkw_bytes value,
                             const struct storage_version *expected, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) old = {0};
    struct storage_version version = {""};
    enum vkw_code code = files_get(storage, key, VKW_METADATA_MAX, &old, &version, err);
    if (code != VKW_OK && code != VKW_NOT_FOUND)
        return code;
    if (strcmp(version.text, expected->text) != 0)
        return vkw_fail(err, VKW_CONFLICT, "%s was changed by another writer", key);
    return write_file(storage, key, value, true, err);
}

static enum vkw_code files_put(struct storage *storage, const char *key, struct vkw_bytes value,
                               const struct storage_version *expected, struct vkw_error *err)
{
    if (!expected)
        return write_file(storage, key, value, !storage->spares_reserve, err);
    const char *root = ((struct files *)storage)->root.text;
    VKW_TRY(vkw_folder_make(root, 0700, err));
    int lock = open(root, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (lock < 0)
        return vkw_fail_errno(err, "cannot open %s", root);
    enum vkw_code code = TEMP_FAILURE_RETRY(flock(lock, LOCK_EX)) == 0
                             ? replace(storage, key, value, expected, err)
                             : vkw_fail_errno(err, "cannot lock %s", root);
    close(lock);
    return code;
}

static enum vkw_code list_child(void *context, const char *folder, const char *name,
                                struct vkw_error *err)
{
    const struct listing *listing = context;
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    struct stat status;
    /* A temporary file this old is what a kill left behind. */
    if (strncmp(name, VKW_ATOMIC_FILE_PREFIX, strlen(VKW_ATOMIC_FILE_PREFIX)) == 0 &&
        stat(path.text, &status) == 0 && time(NULL) - status.st_mtime > DRAFT_SECONDS)
        unlink(path.text);
    if (name[0] == '.')
        return VKW_OK;
    if (stat(path.text, &status) != 0)
        return errno == ENOENT ? VKW_OK : vkw_fail_errno(err, "cannot read %s", path.text);
    if (S_ISDIR(status.st_mode))
        return vkw_folder_each(path.text, list_child, context, err);
    struct storage_item item = {path.text + listing->root_length + 1, (uint64_t)status.st_size,
                                status.st_mtime};
    return listing->visit(listing->context, &item, err);
}

static enum vkw_code files_list(struct storage *storage, const char *folder, storage_visit *visit,
                                void *context, struct vkw_error *err)
{
    const char *root = ((struct files *)storage)->root.text;
    struct listing listing = {strlen(root), visit, context};
    return list_child(&listing, root, folder, err);
}

static enum vkw_code files_remove(struct storage *storage, const char *key, struct vkw_error *err)
{
    if (unlink(path_of(storage, key).text) != 0 && errno != ENOENT)
        return vkw_fail_errno(err, "cannot remove %s", key);
    return VKW_OK;
}

static enum vkw_code files_usage(struct storage *storage, const char *folder, uint64_t *bytes,
                                 struct vkw_error *err)
{
    (void)err;
    *bytes = vkw_folder_usage(path_of(storage, folder).text);
    return VKW_OK;
}

static void files_destroy(struct storage *storage)
{
    free(storage);
}

enum vkw_code storage_files_create(const char *fleet, const char *folder, struct storage **storage,
                                   struct vkw_error *err)
{
    struct files *files = malloc(sizeof *files);
    if (!files)
        return vkw_fail_memory(err);
    files->storage = (struct storage){
        files_get,   files_open,    files_put,         files_list,    files_remove,
        files_usage, files_destroy, .fence_ms = 10000, .block = 4096, .room = files_room};
    files->reserve = reserve_path(fleet, folder);
    files->root = vkw_path("%s", folder);
    *storage = &files->storage;
    return VKW_OK;
}
