/* Adds to an app, from a client or from the fleet: objects first, then what refers to them. For one
 * thread, and for one request's worth at a time: it holds off purges, and keeps a set of the names
 * that it has seen. Nothing is certain to be stored before transaction_commit. */
#ifndef VKW_DAEMON_STORE_TRANSACTION_H
#define VKW_DAEMON_STORE_TRANSACTION_H

#include "daemon/store/store.h"

/* Who an alias belongs to: a user id, a TCP credential, or this. */
#define TRANSACTION_FLEET UINT64_MAX

struct transaction {
    struct store *store;
    struct app *app;
    uint64_t owner;
    bool admin; /* may rebind what others own */
    /* Results: a set of struct vkw_hash, and the recipes that are new to the app. */
    struct vkw_map missing;
    uint64_t added;

    struct vkw_batch batch;
    struct vkw_map marked;
    struct vkw_map recipes;
    struct vkw_map fresh; /* the objects in the batch, but for modules */
    struct vkw_buffer fresh_bytes;
    uint64_t recipe_bytes; /* that the app gains */
    bool modules_added;
    bool aliases_locked;
};

/* `bytes` is about how much will be added. Finish it even after a failure. */
enum vkw_code transaction_begin(struct transaction *txn, struct store *store, struct app *app,
                                uint64_t owner, bool admin, uint64_t bytes, struct vkw_error *err);
void transaction_finish(struct transaction *txn);

/* Checks that it is well formed. */
enum vkw_code transaction_object(struct transaction *txn, struct vkw_bytes bytes,
                                 struct vkw_error *err);

/* These three add only what is complete, and put what is lacking in `missing`. The fleet's word
 * that a module exists is enough: its SPIR-V is fetched if it is ever needed. */
enum vkw_code transaction_module(struct transaction *txn, const struct vkw_hash *module,
                                 struct vkw_error *err);
/* VKW_DENIED if it would rebind another's alias. The fleet's aliases give way to local ones. */
enum vkw_code transaction_alias(struct transaction *txn, struct vkw_bytes alias,
                                const struct vkw_hash *module, struct vkw_error *err);

enum transaction_result {
    TRANSACTION_INCOMPLETE,
    TRANSACTION_NEW_RECIPE,
    TRANSACTION_KNOWN_RECIPE,
};

enum vkw_code transaction_use(struct transaction *txn, const struct vkw_pipeline_key *use,
                              enum transaction_result *result, struct vkw_error *err);
enum vkw_code transaction_commit(struct transaction *txn, enum vkw_durability durability,
                                 struct vkw_error *err);

#endif
