/* Telling a user's sandboxes from the user. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "daemon/server/connection.h"
#include "lib/net/owner.h"

#define CLOSING_MAX 64
#define STATUS_MAX (64 * VKW_KIB)

static atomic_uint closing;

static void *close_all(void *context)
{
    struct vkw_fds *list = context;
    while (list->count)
        close(list->fds[--list->count]);
    free(list);
    closing--;
    return NULL;
}

bool admit_takes_descriptors(void)
{
    return closing < CLOSING_MAX;
}

/* Closing a file waits for its file system, which may be the client's own. */
void admit_owner(struct connection *connection)
{
    struct vkw_fds *received = &connection->channel.received;
    struct peer *peer = &connection->client.peer;
    connection->channel.accepts_fds = false;
    if (!received->count)
        return;
    peer->has_owner = vkw_owner_identify(received->fds[0], (uid_t)peer->id, &peer->owner);
    struct vkw_fds *list = malloc(sizeof *list);
    pthread_t thread;
    if (!list)
        return;
    *list = *received;
    received->count = 0;
    closing++;
    if (pthread_create(&thread, NULL, close_all, list) == 0)
        pthread_detach(thread);
    else
        close_all(list);
}

/* Follows no link, as one in the sandbox would lead back to our own root. */
static int open_as_seen_by(pid_t pid, char *path)
{
    int fd = open(vkw_path("/proc/%d/root", pid).text, O_PATH | O_CLOEXEC);
    for (const char *part; fd >= 0 && (part = strsep(&path, "/"));) {
        int next = openat(fd, *part ? part : ".", O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
        close(fd);
        fd = next;
    }
    return fd;
}

static bool can_write_folder(pid_t pid, const char *folder)
{
    struct vkw_path real;
    struct stat ours, theirs;
    struct statvfs mount;
    int fd = realpath(folder, real.text) ? open_as_seen_by(pid, real.text) : -1;
    if (fd < 0)
        return false;
    bool writable = stat(folder, &ours) == 0 && fstat(fd, &theirs) == 0 &&
                    ours.st_dev == theirs.st_dev && ours.st_ino == theirs.st_ino &&
                    fstatvfs(fd, &mount) == 0 && !(mount.f_flag & ST_RDONLY);
    close(fd);
    return writable;
}

/* Every sandbox that a user can make sets no_new_privs, which cannot be unset. */
enum vkw_code call_check_unsandboxed(const struct call *call, const char *doing,
                                     struct vkw_error *err)
{
    pid_t pid = call->client->peer.pid;
    VKW_AUTO(vkw_buffer) status = {0};
    if (pid <= 0)
        return VKW_OK;
    bool sandboxed;
    if (vkw_file_read(vkw_path("/proc/%d/status", pid).text, STATUS_MAX, &status, NULL))
        sandboxed = kill(pid, 0) != 0 && errno == ESRCH;
    else
        sandboxed = memmem(status.data, status.size, "\nNoNewPrivs:\t1", 14) &&
                    !can_write_folder(pid, store_folder(call->daemon->store));
    return sandboxed
               ? vkw_fail(err, VKW_DENIED,
                          "a program in a sandbox may not %s; run the command outside it", doing)
               : VKW_OK;
}
