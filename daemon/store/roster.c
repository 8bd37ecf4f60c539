/* Loading reads each of the four key spaces of names.c once, in order, which costs a tenth of
 * looking up every key. */
#include "daemon/store/roster.h"

#include <stdlib.h>

#include "daemon/store/internal.h"

/* A table is from a third to two thirds full. */
#define SLOT_BYTES_MAX (3 * sizeof(uint32_t))
#define ENTRY_BYTES (sizeof(struct roster_entry) + 2 * SLOT_BYTES_MAX)

/* The rest of a slot is some of its key's hash, which spares a search the cache miss of following
 * another key's slot. */
#define PLACE_MASK ((1U << 26) - 1)

/* The alias follows it. */
struct alias_header {
    uint32_t entry;
    uint32_t size;
};

struct loading {
    struct roster *roster;
    struct task *task;
    size_t room;
    size_t alias_count;
};

static struct roster_entry *entry_at(const struct roster *roster, size_t number)
{
    return (struct roster_entry *)roster->entries.data + number;
}

static size_t entry_count(const struct roster *roster)
{
    return roster->entries.size / sizeof(struct roster_entry);
}

/* What a slot that is not 0 stands for. */
static struct roster_entry *follow(const struct roster *roster, enum roster_key kind, uint32_t slot,
                                   struct vkw_bytes *key)
{
    slot &= PLACE_MASK;
    if (kind == ROSTER_ALIAS) {
        struct alias_header header;
        memcpy(&header, roster->aliases.data + slot - 1, sizeof header);
        *key = VKW_BYTES(roster->aliases.data + slot - 1 + sizeof header, header.size);
        return entry_at(roster, header.entry);
    }
    struct roster_entry *entry = entry_at(roster, slot - 1);
    *key = kind == ROSTER_MODULE ? VKW_BYTES(&entry->module, sizeof entry->module)
                                 : VKW_IDENTIFIER_VIEW(entry->identifier);
    return entry;
}

/* Seeded by the table's address, so that a peer cannot choose keys that collide. */
static size_t home(const struct roster_table *table, struct vkw_bytes key, uint32_t *tag)
{
    uint64_t hash = vkw_checksum(key.data, key.size, (uintptr_t)table->slots);
    *tag = (uint32_t)(hash >> 32) & ~PLACE_MASK;
    return (size_t)hash & table->mask;
}

static struct roster_entry *search(const struct roster *roster, enum roster_key kind,
                                   struct vkw_bytes key)
{
    const struct roster_table *table = &roster->tables[kind];
    if (!table->slots)
        return NULL;
    uint32_t tag;
    for (size_t at = home(table, key, &tag); table->slots[at]; at = (at + 1) & table->mask) {
        if ((table->slots[at] & ~PLACE_MASK) != tag)
            continue;
        struct vkw_bytes held;
        struct roster_entry *entry = follow(roster, kind, table->slots[at], &held);
        if (vkw_bytes_equal(held, key))
            return entry;
    }
    return NULL;
}

const struct roster_entry *roster_find(const struct roster *roster, enum roster_key kind,
                                       struct vkw_bytes key)
{
    const struct roster_entry *entry = search(roster, kind, key);
    return entry && entry->identifier.size ? entry : NULL;
}

void roster_prefetch(const struct roster *roster, const struct roster_query *queries, size_t count)
{
    size_t homes[ROSTER_FORESIGHT];
    uint32_t tags[ROSTER_FORESIGHT];
    for (size_t i = 0; i < count; i++) {
        const struct roster_table *table = &roster->tables[queries[i].kind];
        homes[i] = home(table, queries[i].key, &tags[i]);
        __builtin_prefetch(&table->slots[homes[i]]);
    }
    for (size_t i = 0; i < count; i++) {
        const struct roster_table *table = &roster->tables[queries[i].kind];
        size_t at = homes[i];
        while (table->slots[at] && (table->slots[at] & ~PLACE_MASK) != tags[i])
            at = (at + 1) & table->mask;
        size_t place = table->slots[at] & PLACE_MASK;
        if (place && queries[i].kind == ROSTER_ALIAS) {
            __builtin_prefetch(roster->aliases.data + place - 1);
        } else if (place) {
            __builtin_prefetch(entry_at(roster, place - 1));
            __builtin_prefetch((const uint8_t *)entry_at(roster, place) - 1);
        }
    }
}

static enum vkw_code make_table(struct roster_table *table, size_t count, struct vkw_error *err)
{
    size_t capacity = 1;
    while (2 * capacity <= 3 * count)
        capacity *= 2;
    *table = (struct roster_table){calloc(capacity, sizeof *table->slots), capacity - 1};
    return table->slots ? VKW_OK : vkw_fail_memory(err);
}

/* Gives the size of its key. */
static size_t insert(struct roster *roster, enum roster_key kind, size_t place)
{
    struct roster_table *table = &roster->tables[kind];
    struct vkw_bytes key;
    follow(roster, kind, (uint32_t)place + 1, &key);
    uint32_t tag;
    size_t at = home(table, key, &tag);
    while (table->slots[at])
        at = (at + 1) & table->mask;
    table->slots[at] = tag | ((uint32_t)place + 1);
    return key.size;
}

static bool take_room(struct loading *loading, size_t bytes)
{
    bool fits = bytes <= loading->room;
    loading->room -= fits ? bytes : 0;
    loading->roster->partial |= !fits;
    return fits;
}

static enum vkw_code go_on(const struct loading *loading, struct vkw_error *err)
{
    struct roster *roster = loading->roster;
    roster->scanned++;
    if (roster->entries.failed || roster->aliases.failed)
        return vkw_fail_memory(err);
    return task_check(loading->task, err);
}

static enum vkw_code add_module(void *context, const struct vkw_hash *module, struct vkw_error *err)
{
    struct loading *loading = context;
    if (take_room(loading, ENTRY_BYTES))
        vkw_buffer_append(&loading->roster->entries, &(struct roster_entry){*module},
                          sizeof(struct roster_entry));
    return go_on(loading, err);
}

static struct vkw_bytes after_signer(struct vkw_bytes value)
{
    size_t skipped = VKW_MIN(value.size, KEY_SIGNER_SIZE);
    return VKW_BYTES(value.data + skipped, value.size - skipped);
}

static enum vkw_code add_identifier(void *context, struct vkw_bytes module, struct vkw_bytes value,
                                    struct vkw_error *err)
{
    const struct loading *loading = context;
    struct roster_entry *entry = search(loading->roster, ROSTER_MODULE, module);
    if (entry)
        vkw_identifier_from(&entry->identifier, after_signer(value));
    return go_on(loading, err);
}

/* Where builders gave two modules one identifier, this key space says which is believed. */
static enum vkw_code add_identified(void *context, struct vkw_bytes identifier,
                                    struct vkw_bytes value, struct vkw_error *err)
{
    const struct loading *loading = context;
    struct roster *roster = loading->roster;
    const struct roster_entry *entry = roster_find(roster, ROSTER_MODULE, after_signer(value));
    if (entry && vkw_bytes_equal(VKW_IDENTIFIER_VIEW(entry->identifier), identifier))
        insert(roster, ROSTER_IDENTIFIER, (size_t)(entry - entry_at(roster, 0)));
    return go_on(loading, err);
}

static enum vkw_code add_alias(void *context, struct vkw_bytes alias, struct vkw_bytes value,
                               struct vkw_error *err)
{
    struct loading *loading = context;
    struct roster *roster = loading->roster;
    value.size = VKW_MIN(value.size, VKW_HASH_SIZE);
    const struct roster_entry *entry = roster_find(roster, ROSTER_MODULE, value);
    if (entry && take_room(loading, sizeof(struct alias_header) + alias.size + SLOT_BYTES_MAX)) {
        struct alias_header header = {(uint32_t)(entry - entry_at(roster, 0)),
                                      (uint32_t)alias.size};
        vkw_buffer_append(&roster->aliases, &header, sizeof header);
        vkw_buffer_append(&roster->aliases, alias.data, alias.size);
        loading->alias_count++;
    }
    return go_on(loading, err);
}

enum vkw_code roster_load(struct roster *roster, struct store *store, const struct app *app,
                          const uint8_t *algorithm, size_t limit, struct task *task,
                          struct vkw_error *err)
{
    struct loading loading = {roster, task, VKW_MIN(limit, PLACE_MASK)};
    roster->epoch = store_names_epoch(store);
    VKW_TRY(store_each_object(store, app, VKW_KIND_MODULE, add_module, &loading, err));
    VKW_TRY(make_table(&roster->tables[ROSTER_MODULE], entry_count(roster), err));
    VKW_TRY(make_table(&roster->tables[ROSTER_IDENTIFIER], entry_count(roster), err));
    for (size_t i = 0; i < entry_count(roster); i++)
        insert(roster, ROSTER_MODULE, i);
    struct vkw_bytes scope = VKW_BYTES(algorithm, VKW_UUID_SIZE);
    VKW_TRY(vkw_db_scan(store->db, KEY_OF_BYTES(KEY_IDENTIFIER, NULL, scope), add_identifier,
                        &loading, err));
    VKW_TRY(vkw_db_scan(store->db, KEY_OF_BYTES(KEY_IDENTIFIED, NULL, scope), add_identified,
                        &loading, err));
    VKW_TRY(vkw_db_scan(store->db, KEY_PREFIX(KEY_ALIAS, app), add_alias, &loading, err));
    VKW_TRY(make_table(&roster->tables[ROSTER_ALIAS], loading.alias_count, err));
    for (size_t at = 0; at < roster->aliases.size;)
        at += sizeof(struct alias_header) + insert(roster, ROSTER_ALIAS, at);
    return VKW_OK;
}

void roster_finish(struct roster *roster)
{
    vkw_buffer_finish(&roster->entries);
    vkw_buffer_finish(&roster->aliases);
    for (size_t i = 0; i < ROSTER_KEYS; i++)
        free(roster->tables[i].slots);
    *roster = (struct roster){0};
}

size_t roster_size(const struct roster *roster)
{
    size_t size = roster->entries.size + roster->aliases.size;
    for (size_t i = 0; i < ROSTER_KEYS; i++)
        size += roster->tables[i].slots ? (roster->tables[i].mask + 1) * sizeof(uint32_t) : 0;
    return size;
}
