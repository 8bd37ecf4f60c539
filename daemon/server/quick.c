#include "daemon/server/quick.h"

/* The first byte of a field. Its number is that in proto/daemon.proto. */
#define NUMBER(field) ((field) << 3)
#define SIZED(field) ((field) << 3 | 2)

enum tag {
    ID = NUMBER(1), /* of a Request, and of a Reply */
    REQUEST_LOOKUP = SIZED(VKW__REQUEST__BODY_LOOKUP),
    LOOKUP_QUERY = SIZED(1),
    QUERY_ALIAS = SIZED(1),
    QUERY_IDENTIFIER = SIZED(2),
    QUERY_MODULE = SIZED(3),
    QUERY_ALGORITHM = SIZED(5),
    REPLY_FOUND = SIZED(VKW__REPLY__BODY_FOUND),
    FOUND_ALGORITHM = SIZED(1),
    FOUND_ANSWER = SIZED(2),
    ANSWER_FOUND = NUMBER(1),
    ANSWER_MODULE = SIZED(2),
    ANSWER_IDENTIFIER = SIZED(3),
};

/* A tag, and a length under 128. */
#define HEAD_SIZE 2

static bool take_field(struct vkw_reader *reader, enum tag tag, struct vkw_bytes *value)
{
    bool expected = vkw_reader_byte(reader) == tag;
    *value = vkw_reader_sized(reader);
    return expected && !reader->overrun;
}

bool quick_parse(struct vkw_bytes frame, struct quick_lookup *lookup)
{
    struct vkw_reader reader = {frame};
    if (vkw_reader_byte(&reader) != ID || !vkw_reader_varint(&reader))
        return false;
    lookup->id = VKW_BYTES(frame.data, frame.size - reader.rest.size);
    if (!take_field(&reader, REQUEST_LOOKUP, &lookup->queries) || reader.rest.size)
        return false;
    struct vkw_bytes query;
    for (reader.rest = lookup->queries; reader.rest.size;)
        if (!take_field(&reader, LOOKUP_QUERY, &query))
            return false;
    return true;
}

static enum roster_key kind_of(uint8_t tag)
{
    switch (tag) {
    case QUERY_ALIAS:
        return ROSTER_ALIAS;
    case QUERY_IDENTIFIER:
        return ROSTER_IDENTIFIER;
    case QUERY_MODULE:
        return ROSTER_MODULE;
    default:
        return ROSTER_KEYS;
    }
}

size_t quick_foresee(struct vkw_bytes input, struct roster_query *queries)
{
    size_t count = 0;
    struct quick_lookup lookup;
    for (size_t frames = 0; frames < ROSTER_FORESIGHT && input.size >= sizeof(uint32_t); frames++) {
        struct vkw_bytes frame = VKW_BYTES(input.data + sizeof(uint32_t), vkw_load32(input.data));
        if (frame.size > input.size - sizeof(uint32_t) || !quick_parse(frame, &lookup))
            break;
        input = VKW_BYTES(frame.data + frame.size, input.size - sizeof(uint32_t) - frame.size);
        for (struct vkw_reader all = {lookup.queries}; all.rest.size && count < ROSTER_FORESIGHT;) {
            struct vkw_reader query = {0};
            take_field(&all, LOOKUP_QUERY, &query.rest);
            queries[count].kind = kind_of(vkw_reader_byte(&query));
            queries[count].key = vkw_reader_sized(&query);
            count += queries[count].kind != ROSTER_KEYS && !query.overrun;
        }
    }
    return count;
}

static const struct roster_entry *find(const struct roster *roster, const uint8_t *algorithm,
                                       struct vkw_bytes query)
{
    struct vkw_reader reader = {query};
    enum roster_key kind = kind_of(vkw_reader_byte(&reader));
    struct vkw_bytes key = vkw_reader_sized(&reader), named;
    if (reader.rest.size && (!take_field(&reader, QUERY_ALGORITHM, &named) ||
                             !vkw_bytes_equal(named, VKW_BYTES(algorithm, VKW_UUID_SIZE))))
        return NULL;
    if (reader.overrun || reader.rest.size || kind == ROSTER_KEYS)
        return NULL;
    return roster_find(roster, kind, key);
}

static size_t answer_size(const struct roster_entry *entry)
{
    return 3 * HEAD_SIZE + VKW_HASH_SIZE + entry->identifier.size;
}

static uint8_t *put_head(uint8_t *at, enum tag tag, size_t number)
{
    *at++ = (uint8_t)tag;
    for (; number >= 0x80; number >>= 7)
        *at++ = (uint8_t)(number | 0x80);
    *at++ = (uint8_t)number;
    return at;
}

static uint8_t *put_field(uint8_t *at, enum tag tag, const void *data, size_t size)
{
    return mempcpy(put_head(at, tag, size), data, size);
}

bool quick_answer(const struct quick_lookup *lookup, const struct roster *roster,
                  const uint8_t *algorithm, struct vkw_buffer *out)
{
    const struct roster_entry *entries[VKW_BATCH_MAX];
    size_t count = 0, size = HEAD_SIZE + VKW_UUID_SIZE;
    for (struct vkw_reader reader = {lookup->queries}; reader.rest.size; count++) {
        struct vkw_bytes query;
        if (count == VKW_BATCH_MAX || !take_field(&reader, LOOKUP_QUERY, &query) ||
            !(entries[count] = find(roster, algorithm, query)))
            return false;
        size += HEAD_SIZE + answer_size(entries[count]);
    }

    uint32_t length;
    uint8_t *frame = vkw_buffer_reserve(out, sizeof length + lookup->id.size + 8 + size);
    if (!frame)
        return false;
    uint8_t *at = mempcpy(frame + sizeof length, lookup->id.data, lookup->id.size);
    at = put_head(at, REPLY_FOUND, size);
    at = put_field(at, FOUND_ALGORITHM, algorithm, VKW_UUID_SIZE);
    for (size_t i = 0; i < count; i++) {
        const struct roster_entry *entry = entries[i];
        at = put_head(at, FOUND_ANSWER, answer_size(entry));
        at = put_head(at, ANSWER_FOUND, true);
        at = put_field(at, ANSWER_MODULE, &entry->module, VKW_HASH_SIZE);
        at = put_field(at, ANSWER_IDENTIFIER, entry->identifier.bytes, entry->identifier.size);
    }
    length = (uint32_t)((size_t)(at - frame) - sizeof length);
    memcpy(frame, &length, sizeof length);
    out->size += sizeof length + length;
    return true;
}
