/* Whether the machine has better things to do than background work. */
#ifndef VKW_DAEMON_WORKERS_THROTTLE_H
#define VKW_DAEMON_WORKERS_THROTTLE_H

#include <stdbool.h>

struct throttle {
    const char *reason; /* "" if nothing holds it back */
    unsigned rest;      /* a lone worker rests this many times as long as it worked */
};

/* Reads a few files under `root`, which is "" but in tests. */
struct throttle throttle_measure(const char *root, bool playing);

#endif
