#include "fleet/storage/reserve.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define RESERVE_SIZE (4 * VKW_MIB)
/* For folders that grow, and the file system's own records. */
#define SLACK (64 * VKW_KIB)

struct vkw_path reserve_path(const char *fleet, const char *storage)
{
    struct stat a, b;
    bool apart = stat(fleet, &a) == 0 && stat(storage, &b) == 0 && a.st_dev != b.st_dev;
    return vkw_path("%s/.reserve", apart ? storage : fleet);
}

enum vkw_code reserve_fill(const char *path, struct vkw_error *err)
{
    struct stat status;
    struct statvfs disk;
    size_t held = stat(path, &status) == 0 ? VKW_MIN((size_t)status.st_size, RESERVE_SIZE) : 0;
    /* Some file systems report no size at all. */
    bool full = statvfs(vkw_path_parent(path).text, &disk) == 0 && disk.f_blocks &&
                disk.f_bavail * disk.f_frsize < RESERVE_SIZE - held + SLACK;
    int fd = full || held == RESERVE_SIZE ? -1 : open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (fd >= 0) {
        int failure = posix_fallocate(fd, 0, RESERVE_SIZE);
        full = failure == ENOSPC || failure == EDQUOT;
        close(fd);
    }
    return full ? vkw_fail(err, VKW_NO_SPACE,
                           "the fleet's disk is full; its operator can collect, or purge an app")
                : VKW_OK;
}

bool reserve_spend(const char *path, size_t size)
{
    struct stat status;
    if (stat(path, &status) != 0 || !status.st_size)
        return false;
    return truncate(path, status.st_size - (off_t)VKW_MIN(size + SLACK, (size_t)status.st_size)) ==
           0;
}
