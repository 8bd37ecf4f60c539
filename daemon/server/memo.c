#include "daemon/server/memo.h"

#include <stdlib.h>

#define SETS 4096
#define WAYS 4
/* Field 1 as a varint: how both a request and a reply start. */
#define ID_TAG 0x08

struct memo_entry {
    struct memo_scope scope;
    uint8_t question_size; /* 0 if the entry is free */
    uint8_t answer_size;
    uint8_t bytes[230]; /* the request, then the reply, each without its id */
};

void memo_finish(struct memo *memo)
{
    free(memo->entries);
    memo->entries = NULL;
}

void memo_scope_init(struct memo_scope *scope, const struct greeting *greeting)
{
    const struct vkw_target *target = &greeting->target;
    struct vkw_hasher hasher;
    vkw_hasher_init(&hasher);
    vkw_hasher_add(&hasher, &greeting->has_target, sizeof greeting->has_target);
    vkw_hasher_add(&hasher, &target->has_identifiers, sizeof target->has_identifiers);
    vkw_hasher_add(&hasher, target->algorithm, sizeof target->algorithm);
    vkw_hasher_add(&hasher, greeting->app, strlen(greeting->app));
    struct vkw_hash hash = vkw_hasher_end(&hasher);
    memcpy(scope->greeting, &hash, sizeof scope->greeting);
}

/* What follows the id. Empty if the frame does not start with one, or is too large to keep. */
static struct vkw_bytes question_in(struct vkw_bytes frame)
{
    struct vkw_reader reader = {frame};
    bool fits = vkw_reader_byte(&reader) == ID_TAG && vkw_reader_varint(&reader) &&
                reader.rest.size < sizeof((struct memo_entry){0}).bytes;
    return fits ? reader.rest : (struct vkw_bytes){0};
}

static uint64_t hash_of(const struct memo_scope *scope, struct vkw_bytes question)
{
    return vkw_checksum(question.data, question.size, vkw_load64(scope->greeting));
}

bool memo_answer(const struct memo *memo, const struct memo_scope *scope, struct vkw_bytes frame,
                 struct vkw_buffer *out)
{
    struct vkw_bytes question = question_in(frame);
    if (!memo->entries || !question.size)
        return false;
    const struct memo_entry *set = &memo->entries[hash_of(scope, question) % SETS * WAYS];
    for (const struct memo_entry *entry = set; entry < set + WAYS; entry++) {
        if (memcmp(&entry->scope, scope, sizeof *scope) != 0 ||
            !vkw_bytes_equal(VKW_BYTES(entry->bytes, entry->question_size), question))
            continue;
        size_t id_size = frame.size - question.size;
        uint32_t length = (uint32_t)(id_size + entry->answer_size);
        uint8_t *room = vkw_buffer_extend(out, sizeof length + length);
        if (room)
            memcpy(mempcpy(mempcpy(room, &length, sizeof length), frame.data, id_size),
                   entry->bytes + entry->question_size, entry->answer_size);
        return room;
    }
    return false;
}

/* A miss can turn into a hit at any time, and so can counts and the default device change. */
static bool is_lasting(const struct call *call)
{
    const Vkw__Request *request = call->request;
    if (request->body_case != VKW__REQUEST__BODY_LOOKUP || call->err.code ||
        request->lookup->count_pipelines || request->target.len || !call->greeting->has_target)
        return false;
    const Vkw__Found *found = call->reply.found;
    for (size_t i = 0; i < found->n_answers; i++)
        if (!found->answers[i]->found || !found->answers[i]->identifier.len)
            return false;
    return true;
}

void memo_keep(struct memo *memo, const struct memo_scope *scope, struct vkw_bytes frame,
               const struct call *call)
{
    struct vkw_bytes question = question_in(frame);
    if (!question.size || !is_lasting(call))
        return;
    Vkw__Reply reply = call->reply;
    reply.id = 0;
    if (vkw__reply__get_packed_size(&reply) > sizeof memo->entries->bytes - question.size)
        return;
    if (!memo->entries)
        memo->entries = calloc((size_t)SETS * WAYS, sizeof *memo->entries);
    if (!memo->entries)
        return;

    uint64_t hash = hash_of(scope, question);
    struct memo_entry *set = &memo->entries[hash % SETS * WAYS];
    struct memo_entry *entry = &set[hash / SETS % WAYS];
    for (size_t way = WAYS; way--;)
        if (!set[way].question_size || set[way].scope.epoch != scope->epoch)
            entry = &set[way];
    entry->scope = *scope;
    entry->question_size = (uint8_t)question.size;
    entry->answer_size =
        (uint8_t)vkw__reply__pack(&reply, mempcpy(entry->bytes, question.data, question.size));
}
