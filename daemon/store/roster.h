/* An app's modules with their identifiers and aliases, copied from the database into memory. It
 * never changes, and has only what was found: for any other key, the database must be asked. */
#ifndef VKW_DAEMON_ROSTER_H
#define VKW_DAEMON_ROSTER_H

#include "daemon/store/store.h"
#include "daemon/task.h"

enum roster_key {
    ROSTER_ALIAS,
    ROSTER_IDENTIFIER,
    ROSTER_MODULE,
    ROSTER_KEYS
};

struct roster_entry {
    struct vkw_hash module;
    struct vkw_identifier identifier;
};

/* Open addressing. A slot is 0, or holds 1 more than an entry's number or an alias's offset. */
struct roster_table {
    uint32_t *slots;
    size_t mask;
};

/* Starts as {0}. */
struct roster {
    uint64_t epoch;   /* it is true while store_names_epoch() is this */
    uint64_t scanned; /* how many of the database's entries it took */
    bool partial;     /* the rest did not fit */
    struct vkw_buffer entries;
    struct vkw_buffer aliases;
    struct roster_table tables[ROSTER_KEYS];
};

/* Takes about `limit` bytes or 64 MiB at most. After a failure it must still be finished. */
enum vkw_code roster_load(struct roster *roster, struct store *store, const struct app *app,
                          const uint8_t *algorithm, size_t limit, struct task *task,
                          struct vkw_error *err);
void roster_finish(struct roster *roster);
size_t roster_size(const struct roster *roster);

/* NULL unless it has the module, and the module has an identifier. */
const struct roster_entry *roster_find(const struct roster *roster, enum roster_key kind,
                                       struct vkw_bytes key);

#define ROSTER_FORESIGHT 64

struct roster_query {
    enum roster_key kind;
    struct vkw_bytes key;
};

/* Has the processor fetch what finding these will read, all at once. At most ROSTER_FORESIGHT. */
void roster_prefetch(const struct roster *roster, const struct roster_query *queries, size_t count);

#endif
