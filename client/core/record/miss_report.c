#include "client/core/record/miss_report.h"

#include <time.h>

#define RECORDS_MAX (2 * VKW_MIB)
#define REQUEST_MISSES 256

/* Its reason follows, with a NUL. */
struct __attribute__((packed)) miss_record {
    struct vkw_hash recipe;
    bool has_recipe;
    uint8_t cause;
    uint32_t cost_us;
};

void miss_report_add(struct miss_report *report, const struct miss *miss)
{
    const char *reason = miss->reason ? miss->reason : "";
    size_t size = strlen(reason) + 1;
    struct miss_record *record = report->records.size < RECORDS_MAX
                                     ? vkw_buffer_extend(&report->records, sizeof *record + size)
                                     : NULL;
    if (!record) {
        report->left_out++;
        return;
    }
    *record = (struct miss_record){miss->recipe ? *miss->recipe : (struct vkw_hash){{0}},
                                   miss->recipe != NULL, (uint8_t)miss->cause, miss->cost_us};
    memcpy(record + 1, reason, size);
}

void miss_report_finish(struct miss_report *report)
{
    vkw_buffer_finish(&report->records);
    report->left_out = 0;
}

uint64_t miss_report_run(struct run_stats *stats)
{
    static _Atomic uint64_t own;
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    uint64_t began = 0, now_us = (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
    return atomic_compare_exchange_strong(stats ? &stats->began_us : &own, &began, now_us) ? now_us
                                                                                           : began;
}

enum vkw_code miss_report_send(const struct miss_report *report, uint64_t began_us,
                               struct daemon_connection *connection, struct vkw_error *err)
{
    size_t at = 0;
    do {
        VKW_AUTO(vkw_arena) arena = {0};
        Vkw__Run run = VKW__RUN__INIT;
        run.began_us = began_us;
        run.left_out = at ? 0 : report->left_out;
        while (at < report->records.size && run.n_misses < REQUEST_MISSES) {
            const struct miss_record *record = (const void *)(report->records.data + at);
            Vkw__Miss *miss = vkw_message_create(&vkw__miss__descriptor, &arena);
            if (!miss)
                return vkw_fail_memory(err);
            miss->recipe = vkw_binary(VKW_BYTES(record, record->has_recipe ? VKW_HASH_SIZE : 0));
            miss->cause = record->cause;
            miss->count = 1;
            miss->cost_us = record->cost_us;
            miss->reason = (char *)(record + 1);
            at += sizeof *record + strlen(miss->reason) + 1;
            VKW_PUSH(&arena, &run, misses, miss);
        }
        Vkw__Reply *reply;
        VKW_TRY(connection_call(connection, CONNECTION_REQUEST(RUN, run, &run),
                                VKW__REPLY__BODY_DONE, &reply, err));
    } while (at < report->records.size);
    return VKW_OK;
}
