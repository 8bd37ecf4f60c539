/* With a number in the file "kill", the process gets SIGKILL before that many more steps on the
 * disk. */
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "tests/programs/faults/faults.h"

static void step(void)
{
    static atomic_long taken;
    char text[32];
    if (fault_read("kill", text, sizeof text) && ++taken >= strtol(text, NULL, 10))
        raise(SIGKILL);
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): the C library's are reserved.
INTERPOSED int fsync(int fd)
{
    step();
    return NEXT(fsync)(fd);
}

INTERPOSED int fdatasync(int fd)
{
    step();
    return NEXT(fdatasync)(fd);
}

INTERPOSED int rename(const char *from, const char *to)
{
    step();
    return NEXT(rename)(from, to);
}

INTERPOSED int unlink(const char *path)
{
    step();
    return NEXT(unlink)(path);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
