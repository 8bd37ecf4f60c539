/* Lookups that are read and answered as bytes. An input is one frame. Whatever is answered,
 * protobuf-c must read as the same question, and write as the same reply. */
#include "daemon/server/quick.h"
#include "lib/net/client.h"
#include "tests/fuzz/fuzz.h"

static struct vkw_arena arena;

/* Stands in for a roster that has every key, with an answer that no other key has. */
const struct roster_entry *roster_find(const struct roster *roster, enum roster_key kind,
                                       struct vkw_bytes key)
{
    (void)roster;
    struct roster_entry *entry = key.size ? VKW_ARENA_NEW(&arena, struct roster_entry, 1) : NULL;
    if (entry) {
        entry->module = vkw_hash_of(key);
        entry->module.bytes[0] = (uint8_t)kind;
        vkw_identifier_from(&entry->identifier,
                            VKW_BYTES(&entry->module, VKW_MIN(key.size, VKW_HASH_SIZE)));
    }
    return entry;
}

static void answer_query(const Vkw__Query *query, Vkw__Answer *answer)
{
    const ProtobufCBinaryData keys[ROSTER_KEYS] = {query->alias, query->identifier, query->module};
    FUZZ_REQUIRE(!query->spirv.len && !!keys[0].len + !!keys[1].len + !!keys[2].len == 1);
    FUZZ_REQUIRE(!query->algorithm.len ||
                 vkw_bytes_equal(VKW_FIELD(query->algorithm), vkw_bytes_of(FUZZ_ALGORITHM)));
    for (enum roster_key kind = 0; kind < ROSTER_KEYS; kind++) {
        const struct roster_entry *entry = roster_find(NULL, kind, VKW_FIELD(keys[kind]));
        if (!entry)
            continue;
        answer->found = true;
        answer->module = vkw_binary_hash(&entry->module);
        answer->identifier = vkw_binary(VKW_IDENTIFIER_VIEW(entry->identifier));
    }
}

static void answer_slowly(struct vkw_bytes frame, struct vkw_buffer *out)
{
    const Vkw__Request *request = vkw_message_unpack(&vkw__request__descriptor, frame, &arena);
    FUZZ_REQUIRE(request && request->body_case == VKW__REQUEST__BODY_LOOKUP);
    const Vkw__Lookup *lookup = request->lookup;
    FUZZ_REQUIRE(!request->app[0] && !request->target.len && !lookup->count_pipelines &&
                 lookup->n_queries <= VKW_BATCH_MAX);
    Vkw__Found found = VKW__FOUND__INIT;
    found.algorithm = vkw_binary(vkw_bytes_of(FUZZ_ALGORITHM));
    found.n_answers = lookup->n_queries;
    found.answers = vkw_message_list(&vkw__answer__descriptor, found.n_answers, &arena);
    for (size_t i = 0; i < found.n_answers; i++)
        answer_query(lookup->queries[i], found.answers[i]);
    Vkw__Reply reply = VKW__REPLY__INIT;
    reply.id = request->id;
    reply.body_case = VKW__REPLY__BODY_FOUND;
    reply.found = &found;
    FUZZ_REQUIRE(vkw_frame_append(out, &reply, NULL) == VKW_OK);
}

static void foresee(struct vkw_bytes input)
{
    struct roster_query queries[ROSTER_FORESIGHT];
    size_t count = quick_foresee(input, queries);
    for (const struct roster_query *query = queries; query < queries + count; query++)
        FUZZ_REQUIRE(query->kind < ROSTER_KEYS && query->key.data >= input.data &&
                     query->key.data + query->key.size <= input.data + input.size);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    VKW_AUTO(vkw_buffer) input = {0};
    vkw_buffer_append(&input, &(uint32_t){(uint32_t)size}, sizeof(uint32_t));
    vkw_buffer_append(&input, data, size);
    vkw_buffer_append(&input, data, size);
    foresee(VKW_VIEW(input));

    VKW_AUTO(vkw_buffer) quick = {0};
    VKW_AUTO(vkw_buffer) slow = {0};
    struct quick_lookup lookup;
    if (quick_parse(VKW_BYTES(data, size), &lookup) &&
        quick_answer(&lookup, NULL, (const uint8_t *)FUZZ_ALGORITHM, &quick))
        answer_slowly(VKW_BYTES(data, size), &slow);
    FUZZ_REQUIRE(vkw_bytes_equal(VKW_VIEW(quick), VKW_VIEW(slow)));
    vkw_arena_finish(&arena);
    return 0;
}
