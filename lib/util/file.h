/* Files that appear whole or not at all, and the folders around them. */
#ifndef VKW_UTIL_FILE_H
#define VKW_UTIL_FILE_H

#include <limits.h>
#include <sys/types.h>

#include "lib/util/buffer.h"
#include "lib/util/error.h"

struct vkw_path {
    char text[PATH_MAX];
};

/* A path too long to hold comes back empty, so that using it fails. */
struct vkw_path vkw_path(const char *format, ...) VKW_PRINTF(1, 2);
/* `path` if it is absolute, else `path` under `folder`. */
struct vkw_path vkw_path_under(const char *folder, const char *path);
struct vkw_path vkw_path_parent(const char *path);
/* The folder of the running program. */
struct vkw_path vkw_path_of_program(void);

/* Appends the file to `out`. VKW_LIMIT if it is larger than `limit`. */
enum vkw_code vkw_file_read(const char *path, size_t limit, struct vkw_buffer *out,
                            struct vkw_error *err);
/* Durably replaces `path`. */
enum vkw_code vkw_file_write(const char *path, struct vkw_bytes bytes, mode_t mode,
                             struct vkw_error *err);

/* These carry on after short transfers and signals. On false errno is set; 0 means end of file. */
bool vkw_write_all(int fd, const void *data, size_t size);
bool vkw_read_at(int fd, void *data, size_t size, uint64_t offset);

/* A file being written, under a hidden name that starts with VKW_ATOMIC_FILE_PREFIX. Starts as {0}.
 */
#define VKW_ATOMIC_FILE_PREFIX ".draft-"
struct vkw_atomic_file {
    int fd;
    char *path;
};

enum vkw_code vkw_atomic_file_open(struct vkw_atomic_file *atomic_file, const char *folder,
                                   mode_t mode, struct vkw_error *err);
/* Syncs the data, renames to `path` on the same file system, and syncs its folder, in that order.
 */
enum vkw_code vkw_atomic_file_commit(struct vkw_atomic_file *atomic_file, const char *path,
                                     struct vkw_error *err);
/* Removes the file unless it was committed. */
void vkw_atomic_file_finish(struct vkw_atomic_file *atomic_file);

/* mkdir -p, durably. */
enum vkw_code vkw_folder_make(const char *path, mode_t mode, struct vkw_error *err);
enum vkw_code vkw_folder_sync(const char *path, struct vkw_error *err);
/* Visits the names in byte order, without "." and "..", until a visit fails. */
enum vkw_code vkw_folder_each(const char *path,
                              enum vkw_code (*visit)(void *context, const char *folder,
                                                     const char *name, struct vkw_error *err),
                              void *context, struct vkw_error *err);
/* rm -r. A missing path is no failure. Links are not followed. */
enum vkw_code vkw_folder_remove(const char *path, struct vkw_error *err);
/* Bytes on disk, as du counts them. The folder, and those right in it, may be links to another
 * disk. */
uint64_t vkw_folder_usage(const char *path);

#endif
