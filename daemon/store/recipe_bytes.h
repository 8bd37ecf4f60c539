/* How much of the database is an app's: its recipes, their SPIR-V and their keys, before
 * compression. An object counts in full for each app that has it. Thread-safe. */
#ifndef VKW_DAEMON_STORE_RECIPE_BYTES_H
#define VKW_DAEMON_STORE_RECIPE_BYTES_H

#include "daemon/store/store.h"

/* About what the keys of one use or alias take. */
#define STORE_BYTES_PER_NAME 256

/* Reads the whole app if no count is stored. */
uint64_t store_recipe_bytes(struct store *store, struct app *app);
/* 0 if it is not stored. */
uint64_t store_object_bytes(struct store *store, const struct vkw_ref *ref);
/* Before the batch that makes the change is written. */
void store_add_recipe_bytes(struct store *store, struct vkw_batch *batch, struct app *app,
                            int64_t change);

#endif
