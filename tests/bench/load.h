/* One load generator for vkwarmd and Redis alike. It sends requests that were encoded beforehand
 * and compares every reply with the right one, so that its own cost is the same for both. */
#ifndef VKW_BENCH_LOAD_H
#define VKW_BENCH_LOAD_H

#include "tests/bench/common.h"

#define LOAD_CLIENTS_MAX 64
#define LOAD_DEPTH_MAX 64

struct request_reply {
    struct vkw_bytes request;
    struct vkw_bytes reply;
};

struct load {
    const int *sockets; /* ready for requests */
    size_t clients;
    size_t depth; /* requests that a client sends before it waits for all their replies */
    const struct request_reply *exchanges;
    size_t exchange_count;
    uint64_t milliseconds; /* 0 to ask each once */
};

/* Prints the rate, and the 99th percentile of a round trip, as one JSON object. */
void load_run(const struct load *load);

#endif
