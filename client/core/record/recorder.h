/* The thread that talks to the daemon for one device. It keeps the pack cache current, and hands
 * over modules, pipelines and counts. It reconnects by itself, and starts again in a forked child.
 *
 * Every call is thread-safe, and only those that say so wait for the daemon. When the queue and the
 * spool are full, what comes is dropped: a later run records it. */
#ifndef VKW_CLIENT_CORE_RECORD_RECORDER_H
#define VKW_CLIENT_CORE_RECORD_RECORDER_H

#include "client/core/encoded_object.h"
#include "client/core/pack_cache.h"
#include "client/core/record/captured_blob.h"
#include "client/core/record/miss_report.h"
#include "client/core/record/submit.h"

struct recorder;

/* Copies `options`, which must have an app and a target, and holds `profile`. `stats` may be
 * NULL.
 */
enum vkw_code recorder_create(const struct vkw_client_options *options,
                              struct encoded_object *profile, struct run_stats *stats,
                              struct recorder **recorder, struct vkw_error *err);
/* Hands over first. */
void recorder_destroy(struct recorder *recorder);

/* The first call waits for the packs, within the process's wait budget. That is a fixed time, which
 * all waits for a silent daemon share. */
struct pack_cache *recorder_pack_cache(struct recorder *recorder);
/* Under `vkwarm run`, waits for what the daemon's fleets have, and then for the packs. All devices
 * of a process share the time that is left of --wait. */
void recorder_await_fleets(struct recorder *recorder);
/* Whether the daemon was reached over TCP, where there are no packs. */
bool recorder_is_remote(const struct recorder *recorder);

/* Has the app's order of first use fetched, as soon as there are packs. */
void recorder_want_order(struct recorder *recorder);
/* Waits until there is an order, and packs that are newer than `*seen`, which starts at 0. `order`
 * is an array of hashes that lasts as long as the recorder. False after recorder_end_order. */
bool recorder_await_order(struct recorder *recorder, uint64_t *seen, struct vkw_bytes *order);
void recorder_end_order(struct recorder *recorder);

/* Copies the SPIR-V unless the daemon is known to have it. `alias` may be empty. */
void recorder_add_module(struct recorder *recorder, const struct vkw_hash *name,
                         struct vkw_bytes spirv, struct vkw_bytes alias);
/* Has a pipeline primed for the profile. If it missed, it is counted under its cause.
 * False if it was dropped. */
bool recorder_add_use(struct recorder *recorder, struct encoded_object *pipeline,
                      enum submit_news news, bool captured);
/* Takes a blob for uses that were added as `captured`, which the daemon then does not compile. */
void recorder_add_blob(struct recorder *recorder, struct captured_blob *blob);
/* Gives a recipe its place in the order of first use, after any recorder_add_use of it. False if
 * it has one. */
bool recorder_add_first_use(struct recorder *recorder, const struct vkw_hash *recipe);
bool recorder_was_asked_for(struct recorder *recorder, const struct vkw_hash *recipe);
void recorder_add_hit(struct recorder *recorder, uint32_t saved_us);
/* Keeps a miss for `vkwarm explain`. It is counted by other calls. */
void recorder_add_miss(struct recorder *recorder, const struct miss *miss);
/* One miss with this cause, or one piece of damage. */
void recorder_count(struct recorder *recorder, Vkw__Counter counter);

/* Waits until the daemon has everything, and the pack cache is current. */
enum vkw_code recorder_flush(struct recorder *recorder, uint64_t deadline, struct vkw_error *err);
/* For the end of a device or process. Waits while the daemon is at work, for a few seconds at most,
 * and while it is silent only within the process's wait budget. */
void recorder_hand_over(struct recorder *recorder);

#endif
