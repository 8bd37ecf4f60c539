/* What `vkwarm run` learns from the layer in every process under it. The counts live in a sealed
 * memory file that each process maps, so they are right however a process ends. */
#ifndef VKW_CLIENT_CORE_RUN_STATS_H
#define VKW_CLIENT_CORE_RUN_STATS_H

#include <stdatomic.h>
#include <stddef.h>

#include "lib/util/text.h"

/* Holds the file's path. */
#define RUN_STATS_VARIABLE "VKWARM_TALLY"
#define RUN_STATS_MAGIC "\1vkwtal" /* the version comes first */

/* The same for 32-bit and 64-bit processes. */
struct run_stats {
    char magic[8];
    _Atomic uint64_t devices;
    _Atomic uint64_t connections;
    _Atomic uint64_t hits;
    _Atomic uint64_t misses;
    _Atomic uint64_t saved_us;
    char app[VKW_APP_MAX + 8];    /* of the first device */
    _Atomic uint64_t unsupported; /* among the misses */
    /* Of the last device that the daemon cannot compile for. */
    char app_out_of_reach[VKW_APP_MAX + 8];
    _Atomic uint64_t out_of_reach;       /* such devices, each counted once the name is written */
    _Atomic uint64_t known_out_of_reach; /* those of them whose app had recipes already */
    _Atomic uint64_t began_us;           /* Unix time; set by the first device */
};

/* The file of an older command ends here. The rest of its page can be written, and is not read. */
#define RUN_STATS_SIZE_MIN offsetof(struct run_stats, unsupported)

#endif
