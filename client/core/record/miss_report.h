/* The misses of a run that are yet to be sent, for `vkwarm explain`. Not thread-safe. */
#ifndef VKW_CLIENT_CORE_RECORD_MISS_REPORT_H
#define VKW_CLIENT_CORE_RECORD_MISS_REPORT_H

#include "client/core/connection.h"
#include "client/core/run_stats.h"

struct miss {
    const struct vkw_hash *recipe; /* NULL if it has none */
    Vkw__Counter cause;
    uint32_t cost_us;
    const char *reason; /* may be NULL */
};

/* Starts as {0}. */
struct miss_report {
    struct vkw_buffer records;
    uint64_t left_out;
};

static inline bool miss_report_is_empty(const struct miss_report *report)
{
    return !report->records.size && !report->left_out;
}

void miss_report_add(struct miss_report *report, const struct miss *miss);
void miss_report_finish(struct miss_report *report);
/* When the run began, as a Unix time in microseconds: one for all processes under `vkwarm run`.
 * `stats` may be NULL. */
uint64_t miss_report_run(struct run_stats *stats);
/* Sends at least one request, as a run without misses also replaces the last. */
enum vkw_code miss_report_send(const struct miss_report *report, uint64_t began_us,
                               struct daemon_connection *connection, struct vkw_error *err);

#endif
