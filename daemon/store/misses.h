/* The pipelines that missed in an app's last run. Thread-safe. */
#ifndef VKW_DAEMON_STORE_MISSES_H
#define VKW_DAEMON_STORE_MISSES_H

#include "daemon/store/store.h"

/* For a recipe without a blob only the daemon knows the cause, and only as it takes the recipe in.
 * The first since `since_us`, a Unix time, holds until the program reports the miss. */
void store_note_miss_cause(struct store *store, struct vkw_batch *batch, const struct app *app,
                           const struct vkw_hash *recipe, Vkw__Counter cause, uint64_t since_us);
/* A later run replaces what is kept, and an earlier one is passed over. Misses of one recipe, or
 * for one reason, add up. */
enum vkw_code store_add_misses(struct store *store, struct app *app, const Vkw__Run *run,
                               const struct vkw_hash *profile, struct vkw_error *err);
/* Dearest first, in `arena`. VKW_NOT_FOUND if no run has been reported. */
enum vkw_code store_last_run(struct store *store, const struct app *app, struct vkw_arena *arena,
                             Vkw__Run *run, struct vkw_error *err);

#endif
