#include "lib/util/file.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lib/util/hash.h"

struct vkw_path vkw_path(const char *format, ...)
{
    struct vkw_path path;
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(path.text, sizeof path.text, format, arguments);
    va_end(arguments);
    if (length < 0 || (size_t)length >= sizeof path.text)
        path.text[0] = '\0';
    return path;
}

struct vkw_path vkw_path_under(const char *folder, const char *path)
{
    return path[0] == '/' ? vkw_path("%s", path) : vkw_path("%s/%s", folder, path);
}

struct vkw_path vkw_path_parent(const char *path)
{
    struct vkw_path copy = vkw_path("%s", path);
    return vkw_path("%s", dirname(copy.text));
}

struct vkw_path vkw_path_of_program(void)
{
    struct vkw_path program;
    ssize_t length = readlink("/proc/self/exe", program.text, sizeof program.text - 1);
    program.text[VKW_MAX(length, 0)] = '\0';
    return vkw_path_parent(program.text);
}

static enum vkw_code read_to_end(int fd, size_t limit, struct vkw_buffer *out,
                                 struct vkw_error *err)
{
    for (size_t total = 0; total <= limit;) {
        uint8_t *room = vkw_buffer_reserve(out, 64 * VKW_KIB);
        if (!room)
            return vkw_fail_memory(err);
        ssize_t got = TEMP_FAILURE_RETRY(read(fd, room, 64 * VKW_KIB));
        if (got <= 0)
            return got ? vkw_fail_errno(err, "cannot read") : VKW_OK;
        out->size += (size_t)got;
        total += (size_t)got;
    }
    return vkw_fail(err, VKW_LIMIT, "larger than the limit of %zu bytes", limit);
}

enum vkw_code vkw_file_read(const char *path, size_t limit, struct vkw_buffer *out,
                            struct vkw_error *err)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return vkw_fail_errno(err, "cannot open %s", path);
    enum vkw_code code = read_to_end(fd, limit, out, err);
    close(fd);
    return vkw_wrap(err, code, "%s", path);
}

enum vkw_code vkw_file_write(const char *path, struct vkw_bytes bytes, mode_t mode,
                             struct vkw_error *err)
{
    VKW_AUTO(vkw_atomic_file) atomic_file = {0};
    VKW_TRY(vkw_atomic_file_open(&atomic_file, vkw_path_parent(path).text, mode, err));
    if (!vkw_write_all(atomic_file.fd, bytes.data, bytes.size))
        return vkw_fail_errno(err, "cannot write %s", path);
    return vkw_atomic_file_commit(&atomic_file, path, err);
}

bool vkw_write_all(int fd, const void *data, size_t size)
{
    for (size_t done = 0; done < size;) {
        ssize_t wrote = TEMP_FAILURE_RETRY(write(fd, (const char *)data + done, size - done));
        if (wrote < 0)
            return false;
        done += (size_t)wrote;
    }
    return true;
}

bool vkw_read_at(int fd, void *data, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        ssize_t got =
            TEMP_FAILURE_RETRY(pread(fd, (char *)data + done, size - done, (off_t)(offset + done)));
        if (got == 0)
            errno = 0;
        if (got <= 0)
            return false;
        done += (size_t)got;
    }
    return true;
}

enum vkw_code vkw_atomic_file_open(struct vkw_atomic_file *atomic_file, const char *folder,
                                   mode_t mode, struct vkw_error *err)
{
    uint8_t noise[8];
    if (getrandom(noise, sizeof noise, 0) != sizeof noise)
        return vkw_fail_errno(err, "cannot get random bytes");
    char *path;
    if (asprintf(&path, "%s/" VKW_ATOMIC_FILE_PREFIX "%s", folder,
                 vkw_hex(VKW_BYTES(noise, sizeof noise)).text) < 0)
        return vkw_fail_memory(err);
    int fd = open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (fd < 0) {
        enum vkw_code code = vkw_fail_errno(err, "cannot create a file in %s", folder);
        free(path);
        return code;
    }
    *atomic_file = (struct vkw_atomic_file){fd, path};
    return VKW_OK;
}

static void draft_release(struct vkw_atomic_file *atomic_file)
{
    close(atomic_file->fd);
    free(atomic_file->path);
    *atomic_file = (struct vkw_atomic_file){0};
}

enum vkw_code vkw_atomic_file_commit(struct vkw_atomic_file *atomic_file, const char *path,
                                     struct vkw_error *err)
{
    if (fsync(atomic_file->fd) != 0 || rename(atomic_file->path, path) != 0)
        return vkw_fail_errno(err, "cannot write %s", path);
    draft_release(atomic_file);
    return vkw_folder_sync(vkw_path_parent(path).text, err);
}

void vkw_atomic_file_finish(struct vkw_atomic_file *atomic_file)
{
    if (!atomic_file->path)
        return;
    unlink(atomic_file->path);
    draft_release(atomic_file);
}

enum vkw_code vkw_folder_sync(const char *path, struct vkw_error *err)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return vkw_fail_errno(err, "cannot open %s", path);
    /* Some file systems cannot sync a folder, and say so with EINVAL. */
    enum vkw_code code =
        fsync(fd) == 0 || errno == EINVAL ? VKW_OK : vkw_fail_errno(err, "cannot sync %s", path);
    close(fd);
    return code;
}

enum vkw_code vkw_folder_make(const char *path, mode_t mode, struct vkw_error *err)
{
    struct stat status;
    if (stat(path, &status) == 0)
        return S_ISDIR(status.st_mode) ? VKW_OK
                                       : vkw_fail(err, VKW_INVALID, "%s is not a folder", path);
    struct vkw_path parent = vkw_path_parent(path);
    if (strcmp(parent.text, path) != 0)
        VKW_TRY(vkw_folder_make(parent.text, mode, err));
    if (mkdir(path, mode) != 0 && errno != EEXIST)
        return vkw_fail_errno(err, "cannot create %s", path);
    return vkw_folder_sync(parent.text, err);
}

static int is_child(const struct dirent *entry)
{
    return strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
}

static int by_name(const struct dirent **a, const struct dirent **b)
{
    return strcmp((*a)->d_name, (*b)->d_name);
}

enum vkw_code vkw_folder_each(const char *path,
                              enum vkw_code (*visit)(void *context, const char *folder,
                                                     const char *name, struct vkw_error *err),
                              void *context, struct vkw_error *err)
{
    struct dirent **entries;
    int count = scandir(path, &entries, is_child, by_name);
    if (count < 0)
        return vkw_fail_errno(err, "cannot list %s", path);
    enum vkw_code code = VKW_OK;
    for (int i = 0; i < count; i++) {
        if (code == VKW_OK)
            code = visit(context, path, entries[i]->d_name, err);
        free(entries[i]);
    }
    free(entries);
    return code;
}

static enum vkw_code remove_child(void *context, const char *folder, const char *name,
                                  struct vkw_error *err)
{
    (void)context;
    return vkw_folder_remove(vkw_path("%s/%s", folder, name).text, err);
}

enum vkw_code vkw_folder_remove(const char *path, struct vkw_error *err)
{
    struct stat status;
    if (lstat(path, &status) == 0 && S_ISDIR(status.st_mode))
        VKW_TRY(vkw_folder_each(path, remove_child, NULL, err));
    if (remove(path) != 0 && errno != ENOENT)
        return vkw_fail_errno(err, "cannot remove %s", path);
    return VKW_OK;
}

struct folder_usage {
    uint64_t bytes;
    unsigned depth;
};

static void add_usage(struct folder_usage *usage, const char *path);

static enum vkw_code add_child_usage(void *usage, const char *folder, const char *name,
                                     struct vkw_error *err)
{
    (void)err;
    add_usage(usage, vkw_path("%s/%s", folder, name).text);
    return VKW_OK;
}

static void add_usage(struct folder_usage *usage, const char *path)
{
    struct stat status;
    if ((usage->depth < 2 ? stat : lstat)(path, &status) != 0)
        return;
    usage->bytes += (uint64_t)status.st_blocks * 512;
    usage->depth++;
    if (S_ISDIR(status.st_mode))
        vkw_folder_each(path, add_child_usage, usage, NULL);
    usage->depth--;
}

uint64_t vkw_folder_usage(const char *path)
{
    struct folder_usage usage = {0};
    add_usage(&usage, path);
    return usage.bytes;
}
