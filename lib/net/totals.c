#include "lib/net/totals.h"

void totals_reason(struct totals *totals, const char *reason, uint64_t count)
{
    size_t at = 0;
    while (at < totals->reason_count &&
           strncmp(totals->reasons[at].text, reason, sizeof totals->reasons[at].text - 1) != 0)
        at++;
    if (at >= TOTALS_REASONS_MAX - 1) {
        at = TOTALS_REASONS_MAX - 1;
        reason = "other reasons";
    }
    vkw_text_copy(totals->reasons[at].text, sizeof totals->reasons[at].text, reason);
    totals->reasons[at].count += count;
    totals->reason_count = VKW_MAX(totals->reason_count, at + 1);
}

void totals_compile_status(struct totals *totals, const struct compile_status *status)
{
    if (status->outcome == VKW__OUTCOME__FAILED)
        totals->failed++;
    else
        totals->unsupported++;
    totals_reason(totals, status->reason, 1);
}

Vkw__Totals *totals_message(const struct totals *totals, struct vkw_arena *arena)
{
    Vkw__Totals *message = vkw_message_create(&vkw__totals__descriptor, arena);
    Vkw__Count **reasons = vkw_message_list(&vkw__count__descriptor, totals->reason_count, arena);
    if (!message || !reasons)
        return NULL;
    message->total = totals->total;
    message->ready = totals->ready;
    message->compiled = totals->compiled;
    message->unsupported = totals->unsupported;
    message->failed = totals->failed;
    message->hits = totals->hits;
    message->misses = totals->misses;
    message->hits_with_spirv = totals->hits_with_spirv;
    message->bytes_sent = totals->bytes_sent;
    message->bytes_received = totals->bytes_received;
    message->cold_us = totals->cold_us;
    message->warm_us = totals->warm_us;
    message->note = vkw_arena_string(arena, vkw_bytes_of(totals->note));
    message->n_reasons = totals->reason_count;
    message->reasons = reasons;
    for (size_t i = 0; i < totals->reason_count; i++) {
        reasons[i]->name = vkw_arena_string(arena, vkw_bytes_of(totals->reasons[i].text));
        reasons[i]->value = totals->reasons[i].count;
    }
    return arena->failed ? NULL : message;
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
