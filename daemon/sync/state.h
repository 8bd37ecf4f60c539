/* What sync keeps in the daemon's database. Values are plain structs of little-endian numbers; one
 * of another size reads as absent, which costs only doing the work again. */
#ifndef VKW_DAEMON_SYNC_STATE_H
#define VKW_DAEMON_SYNC_STATE_H

#include "daemon/sync/fleet_session.h"

/* The letters are stored. */
enum state_kind {
    /* Of a fleet, but for STATE_MACHINE. */
    STATE_HEAD = 'h',    /* the last head that was accepted */
    STATE_REVOKED = 'r', /* + signer: never to be trusted again, whatever a later head says */
    STATE_SIGNER = 's',  /* + signer: something that it signed may be stored here */
    STATE_COMPILE_STATUS = 'v', /* + signer, target, recipe: one that came from the signer */
    STATE_ADDRESS = 'a',        /* + the invite's keys: where the fleet has moved to */
    STATE_REPORT = 't',
    STATE_MACHINE = 'i',
    /* Of an app in a fleet, but for STATE_PRIMED. Purged with the app. */
    STATE_RECIPES = 'c',    /* a cursor */
    STATE_BLOBS = 'd',      /* + target, signer: a cursor */
    STATE_MODULES = 'e',    /* a cursor over the summaries */
    STATE_BLOB = 'b',       /* + checksum of target and use: which bundle had the blob */
    STATE_MODULE = 'm',     /* + the start of its name: the position of the bundle that has it */
    STATE_SHORTFALL = 'f',  /* how many of the fleet's uses could not be taken in */
    STATE_OWED_USE = 'o',   /* + use: it left the outbox for another fleet, and is due here too */
    STATE_OWED_ALIAS = 'l', /* + the alias's hash: the same, with the module and the alias */
    STATE_WITHDRAWN = 'w',  /* + target: a checksum of the withdrawals that were carried out */
    STATE_FIRST_USES = 'u', /* up to when they have been sent */
    STATE_TITLE = 'n',      /* a checksum of the one that was sent, with the fleet and its epoch */
    STATE_PRIMED = 'p',     /* + target: how far a subscribed app has come for it */
};

struct state_key {
    size_t size;
    uint8_t data[19 + 3 * VKW_HASH_SIZE];
};

/* A key. `membership` is NULL for a note of no fleet, and `app` for a note of no app. */
struct state_key state_key(const struct membership *membership, const struct app *app,
                           enum state_kind kind, const void *rest, size_t size);
struct state_key state_blob_key(const struct membership *membership, const struct app *app,
                                const struct vkw_hash *target, const struct vkw_pipeline_key *use);
/* False, with `value` zeroed, if it is absent. */
bool state_get(struct store *store, struct state_key key, void *value, size_t size);
void state_put(struct vkw_batch *batch, struct state_key key, const void *value, size_t size);
enum vkw_code state_set(struct store *store, struct state_key key, const void *value, size_t size,
                        enum vkw_durability durability, struct vkw_error *err);

/* Deletes every note of the fleet. */
enum vkw_code state_forget(const struct membership *membership, struct vkw_error *err);

/* Random bytes that tell this daemon from others with the same invite. Made on first use. */
enum vkw_code state_machine(struct store *store, uint8_t machine[VKW_HOLDER_SIZE],
                            struct vkw_error *err);

/* A cursor is the last position taken from a list. It falls back to 0 in another fleet or epoch,
 * and for an app that the fleet has made anew. */
uint64_t cursor_get(const struct remote_app *remote, struct state_key key);
void cursor_put(const struct remote_app *remote, struct vkw_batch *batch, struct state_key key,
                uint64_t position);

#endif
