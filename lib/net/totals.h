/* Counting an app's recipes, with the reasons for those that are not ready. */
#ifndef VKW_NET_TOTALS_H
#define VKW_NET_TOTALS_H

#include "lib/net/client.h"
#include "lib/util/map.h"
#include "lib/util/text.h"

#define TOTALS_REASONS_MAX 16

/* Why a recipe is not compiled for a target. */
struct compile_status {
    Vkw__Outcome outcome; /* UNSUPPORTED or FAILED; on a profile also READY */
    char reason[400];
};

/* The fields mean what they do in the protocol's Totals. */
struct totals {
    uint64_t total;
    uint64_t ready;
    uint64_t compiled;
    uint64_t unsupported;
    uint64_t failed;
    uint64_t hits;
    uint64_t misses;
    uint64_t hits_with_spirv;
    uint64_t bytes_sent;
    uint64_t bytes_received;
    uint64_t cold_us;
    uint64_t warm_us;
    size_t reason_count;
    struct {
        char text[400];
        uint64_t count;
    } reasons[TOTALS_REASONS_MAX];
    char note[512];
};

/* Past the last but one, reasons are lumped together. */
void totals_reason(struct totals *totals, const char *reason, uint64_t count);
/* Counts a recipe as unsupported or failed. */
void totals_compile_status(struct totals *totals, const struct compile_status *status);
/* NULL when out of memory. */
Vkw__Totals *totals_message(const struct totals *totals, struct vkw_arena *arena);

/* Counts recipes from their uses. Starts as {may_repeat}: with one profile nothing is remembered.
 */
struct distinct {
    bool may_repeat;
    uint64_t count;
    struct vkw_map seen;
};

/* Gives whether it is new. */
bool distinct_add(struct distinct *distinct, const struct vkw_hash *recipe);
void distinct_finish(struct distinct *distinct);

#endif
