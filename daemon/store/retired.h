/* Uses that the game no longer asks for. They are not counted, compiled or fetched, and are the
 * first to go when space is short. A run that asks for one brings it back. Two things retire a use
 * of an app that is not pinned:
 * - Runs here asked for its recipe, but none has on the last `retire-after` days of play.
 * - A later version of its application or engine has run here since, and has almost none of its
 *   profile's recipes, as after an update of DXVK.
 * Thread-safe. */
#ifndef VKW_DAEMON_STORE_RETIRED_H
#define VKW_DAEMON_STORE_RETIRED_H

#include "daemon/store/store.h"

#define RETIRE_AFTER_MAX 365

/* In days of play; 0 retires nothing. Call it before the store is shared. */
void store_set_retire_after(struct store *store, uint64_t days);
/* A run has asked for pipelines at this Unix time. */
enum vkw_code store_note_play(struct store *store, const struct app *app, uint64_t time,
                              struct vkw_error *err);

/* Starts as {0}. */
struct retired {
    bool any;
    struct vkw_map recipes;
    struct vkw_map profiles;
};

enum vkw_code retired_find(struct store *store, const struct app *app, struct retired *retired,
                           struct vkw_error *err);
bool retired_has(const struct retired *retired, const struct vkw_pipeline_key *use);
void retired_finish(struct retired *retired);

/* As store_each_use, without the retired ones, or with only those. */
enum vkw_code store_each_current_use(struct store *store, const struct app *app,
                                     store_use_visit *visit, void *context, struct vkw_error *err);
enum vkw_code store_each_retired_use(struct store *store, const struct app *app,
                                     store_use_visit *visit, void *context, struct vkw_error *err);

#endif
