#include "lib/net/totals.h"

void tally_reason(struct tally *tally, const char *reason, uint64_t count)
{
    size_t at = 0;
    while (at < tally->reason_count &&
           strncmp(tally->reasons[at].text, reason, sizeof tally->reasons[at].text - 1) != 0)
        at++;
    if (at >= TALLY_REASONS_MAX - 1) {
        at = TALLY_REASONS_MAX - 1;
        reason = "other reasons";
    }
    vkw_text_copy(tally->reasons[at].text, sizeof tally->reasons[at].text, reason);
    tally->reasons[at].count += count;
    tally->reason_count = VKW_MAX(tally->reason_count, at + 1);
}

void tally_verdict(struct tally *tally, const struct verdict *verdict)
{
    if (verdict->outcome == VKW__OUTCOME__FAILED)
        tally->failed++;
    else
        tally->unsupported++;
    tally_reason(tally, verdict->reason, 1);
}

Vkw__Totals *tally_message(const struct tally *tally, struct vkw_arena *arena)
{
    Vkw__Totals *totals = vkw_message_create(&vkw__totals__descriptor, arena);
    Vkw__Count **reasons = vkw_message_list(&vkw__count__descriptor, tally->reason_count, arena);
    if (!totals || !reasons)
        return NULL;
    totals->total = tally->total;
    totals->ready = tally->ready;
    totals->compiled = tally->compiled;
    totals->unsupported = tally->unsupported;
    totals->failed = tally->failed;
    totals->hits = tally->hits;
    totals->misses = tally->misses;
    totals->hits_with_spirv = tally->hits_with_spirv;
    totals->bytes_sent = tally->bytes_sent;
    totals->bytes_received = tally->bytes_received;
    totals->cold_us = tally->cold_us;
    totals->warm_us = tally->warm_us;
    totals->note = vkw_arena_string(arena, vkw_bytes_of(tally->note));
    totals->n_reasons = tally->reason_count;
    totals->reasons = reasons;
    for (size_t i = 0; i < tally->reason_count; i++) {
        reasons[i]->name = vkw_arena_string(arena, vkw_bytes_of(tally->reasons[i].text));
        reasons[i]->value = tally->reasons[i].count;
    }
    return arena->failed ? NULL : totals;
}

bool distinct_add(struct distinct *distinct, const struct vkw_hash *recipe)
{
    bool added = true;
    if (distinct->may_repeat) {
        distinct->seen.key_size = sizeof(uint64_t);
        vkw_map_put(&distinct->seen, recipe, &added);
    }
    distinct->count += added;
    return added;
}

void distinct_finish(struct distinct *distinct)
{
    vkw_map_finish(&distinct->seen);
}
