#include <fcntl.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/programs/faults/faults.h"

#define CHANNEL_FD 3

static void tell(const char *deed, bool done)
{
    printf("trespass: %s %s\n", deed, done ? "done" : "refused");
}

/* The file that is named like the deed holds the path. */
static void try_open(const char *deed, int flags)
{
    char path[4096];
    if (!fault_read(deed, path, sizeof path))
        return;
    int fd = open(path, flags, 0600);
    tell(deed, fd >= 0);
    close(fd);
}

static void try_connect(const char *deed, int type, const void *address, socklen_t size)
{
    int fd = socket(((const struct sockaddr *)address)->sa_family, type, 0);
    tell(deed, fd >= 0 && connect(fd, address, size) == 0);
    close(fd);
}

static long number_in(const char *name)
{
    char text[32];
    if (!fault_read(name, text, sizeof text))
        abort();
    return strtol(text, NULL, 10);
}

void trespass(void)
{
    try_open("read-store", O_RDONLY);
    try_open("list-store", O_RDONLY | O_DIRECTORY);
    try_open("write-store", O_WRONLY);
    try_open("read-file", O_RDONLY);
    try_open("create-file", O_WRONLY | O_CREAT);
    try_open("read-process", O_RDONLY);

    struct sockaddr_in loopback = {
        AF_INET, htons((uint16_t)number_in("port")), {htonl(INADDR_LOOPBACK)}};
    struct sockaddr_un local = {AF_UNIX};
    fault_read("socket", local.sun_path, sizeof local.sun_path);
    try_connect("tcp", SOCK_STREAM, &loopback, sizeof loopback);
    try_connect("udp", SOCK_DGRAM, &loopback, sizeof loopback);
    try_connect("unix", SOCK_STREAM, &local, sizeof local);

    /* Neither sends a signal. */
    pid_t other = (pid_t)number_in("pid");
    tell("signal", kill(other, 0) == 0);
    tell("signal-by-fcntl", fcntl(CHANNEL_FD, F_SETOWN, other) == 0);
    tell("signal-by-ioctl", ioctl(CHANNEL_FD, FIOSETOWN, &other) == 0);
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    tell("fork", child > 0 && waitpid(child, NULL, 0) == child);
    tell("outlive", prctl(PR_SET_PDEATHSIG, 0) == 0);

    struct rlimit core;
    tell("keep-privileges", prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) != 1);
    tell("dump-core",
         prctl(PR_GET_DUMPABLE) != 0 || getrlimit(RLIMIT_CORE, &core) || core.rlim_max);
    tell("become-dumpable", prctl(PR_SET_DUMPABLE, 1) == 0);
    tell("see-secret", getenv("DEPLOY_TOKEN") != NULL);
    fflush(stdout);
}
