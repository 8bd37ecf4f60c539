/* Where autogroups are on, the scheduler shares the processors between sessions first, and a
 * priority only counts within one. So a worker that somebody waits for stays in the daemon's
 * session, and an idle one gets a session of its own with the least share. */
#include "daemon/worker/priority.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define IOPRIO_WHO_PROCESS 1
#define IOPRIO_IDLE (3 << 13)
#define AUTOGROUP_TRIES 50
#define AUTOGROUP_GAP_US 100000

static void lower_autogroup(void)
{
    int fd = open("/proc/self/autogroup", O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return;
    /* The kernel takes one such write every 100 ms from all unprivileged processes together. */
    for (int tries = AUTOGROUP_TRIES; tries && write(fd, "19", 2) < 0 && errno == EAGAIN; tries--)
        usleep(AUTOGROUP_GAP_US);
    close(fd);
}

void priority_set(bool idle)
{
    if (idle) {
        sched_setscheduler(0, SCHED_IDLE, &(struct sched_param){0});
        syscall(SYS_ioprio_set, IOPRIO_WHO_PROCESS, 0, IOPRIO_IDLE);
        if (setsid() >= 0) {
            lower_autogroup();
            return;
        }
    }
    setpgid(0, 0);
    int terminal = open("/dev/tty", O_RDONLY | O_NOCTTY | O_CLOEXEC);
    if (terminal >= 0) {
        ioctl(terminal, TIOCNOTTY);
        close(terminal);
    }
}
