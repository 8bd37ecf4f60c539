#include "lib/net/owner.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define FILEID_FUSE 0x81 /* its server chooses the handle */

struct vkw_path vkw_owner_path(void)
{
    const char *state = secure_getenv("XDG_STATE_HOME");
    const char *home = secure_getenv("HOME");
    if (state && *state == '/')
        return vkw_path("%s/vkwarm-owner", state);
    return home && *home == '/' ? vkw_path("%s/.local/state/vkwarm-owner", home)
                                : (struct vkw_path){0};
}

/* Under sudo the home may be another user's, who could not use what root left there. */
static bool make_own_folder(const char *path, unsigned levels)
{
    struct stat status;
    if (stat(path, &status) == 0) {
        errno = EACCES;
        return status.st_uid == geteuid();
    }
    return levels && make_own_folder(vkw_path_parent(path).text, levels - 1) &&
           (mkdir(path, 0700) == 0 || errno == EEXIST);
}

int vkw_owner_open(bool create)
{
    const int flags = O_WRONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK;
    struct vkw_path path = vkw_owner_path();
    int fd = open(path.text, flags);
    if (fd >= 0 || errno != ENOENT || !create || !path.text[0] ||
        !make_own_folder(vkw_path_parent(path.text).text, 2))
        return fd;
    return open(path.text, flags | O_CREAT, 0600);
}

/* A device's number can change at each boot, so it counts only where a sandbox could otherwise make
 * a file of the same identity on a file system of its own. */
bool vkw_owner_identify(int fd, uid_t user, struct vkw_hash *owner)
{
    static const char version[] = "vkwarm owner 1";
    struct statx status;
    int flags = fcntl(fd, F_GETFL);
    if (flags < 0 || (flags & O_ACCMODE) != O_WRONLY ||
        statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO | STATX_BTIME,
              &status) != 0 ||
        !S_ISREG(status.stx_mode))
        return false;
    union {
        struct file_handle head;
        char room[sizeof(struct file_handle) + MAX_HANDLE_SZ];
    } handle = {.head.handle_bytes = MAX_HANDLE_SZ};
    int mount;
    bool dated = status.stx_mask & STATX_BTIME;
    bool lasting = dated && name_to_handle_at(fd, "", &handle.head, &mount, AT_EMPTY_PATH) == 0 &&
                   handle.head.handle_type != FILEID_FUSE;
    const uint64_t facts[] = {
        user,
        status.stx_ino,
        dated ? (uint64_t)status.stx_btime.tv_sec : 0,
        dated ? status.stx_btime.tv_nsec : 0,
        lasting ? 0 : (uint64_t)status.stx_dev_major << 32 | status.stx_dev_minor,
    };
    struct vkw_hasher hasher;
    vkw_hasher_init(&hasher);
    vkw_hasher_add(&hasher, version, sizeof version);
    vkw_hasher_add(&hasher, facts, sizeof facts);
    if (lasting)
        vkw_hasher_add(&hasher, &handle, sizeof handle.head + handle.head.handle_bytes);
    *owner = vkw_hasher_end(&hasher);
    return true;
}
