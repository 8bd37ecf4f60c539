/* A worker's place among the machine's processes. */
#ifndef VKW_DAEMON_WORKER_PRIORITY_H
#define VKW_DAEMON_WORKER_PRIORITY_H

#include <stdbool.h>

/* Leaves the daemon's terminal, so that Ctrl-C is not taken for a crash and nothing can be typed
 * into it. With `idle` it also drops to idle CPU and I/O priority, for good. Call once, before any
 * thread starts. */
void priority_set(bool idle);

#endif
