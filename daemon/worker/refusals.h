/* Naming the system calls that seccomp refuses. That takes a signal for each, which ends the
 * process if the thread has it blocked, so only the worker for `vkwarm doctor` does it. */
#ifndef VKW_DAEMON_WORKER_REFUSALS_H
#define VKW_DAEMON_WORKER_REFUSALS_H

#include "lib/worker_client/process.h"

/* Gives the seccomp action that prints such a line, and then fails the call with EPERM. */
uint32_t refusals_report(void);

#endif
