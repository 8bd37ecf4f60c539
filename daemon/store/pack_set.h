/* A pack set is the packs of one app for one target. The files alone say which blobs exist, so a
 * crash cannot leave an index that disagrees with them. Thread-safe; lives as long as the store. */
#ifndef VKW_DAEMON_STORE_PACK_SET_H
#define VKW_DAEMON_STORE_PACK_SET_H

#include "daemon/store/store.h"
#include "lib/pack/pack.h"

/* The packs at one moment, newest first. They stay readable until released, even once removed. */
struct pack_set_view {
    const struct vkw_pack *packs;
    size_t count;
    struct pack_list *list;
};

/* Does not block. */
enum vkw_code store_pack_set(struct store *store, struct app *app, const struct vkw_hash *target,
                             struct pack_set **set, struct vkw_error *err);
/* To follow from app->pack_sets. These do not block. */
struct pack_set *pack_set_next(const struct pack_set *set);
struct app *pack_set_app(const struct pack_set *set);
const struct vkw_hash *pack_set_target(const struct pack_set *set);
/* Puts a private target's pack set on top of the real target's. pack_set_has and pack_set_read then
 * fall back to `base`, and the generation follows it. Nothing else does. */
void pack_set_set_base(struct pack_set *set, struct pack_set *base);
/* NULL if it has none. */
struct pack_set *pack_set_base(const struct pack_set *set);
/* Changes with the list of packs. */
uint64_t pack_set_generation(const struct pack_set *set);
/* Blobs that have been added, and are in no pack yet. */
uint64_t pack_set_staged(const struct pack_set *set);

struct pack_set_view pack_set_view(struct pack_set *set);
void pack_set_view_finish(struct pack_set_view *view);
/* Notices packs that were removed, replaced or cut behind the daemon's back. */
void pack_set_refresh(struct pack_set *set);
/* The app's packs for every target, as du counts them; and what its staged blobs will add. */
uint64_t store_app_bytes(const struct store *store, const struct app *app);
uint64_t store_app_staged_bytes(const struct app *app);

enum pack_set_match {
    PACK_SET_NONE,
    PACK_SET_OTHER_PROFILE,
    PACK_SET_EXACT,
};

/* From the indexes alone. Counts staged blobs of this profile. */
enum pack_set_match pack_set_has(struct pack_set *set, const struct vkw_pipeline_key *use);
/* The best whole blob in a pack, in `reader`. `entry->pack` is NULL afterwards. VKW_NOT_FOUND if
 * there is none. Damage marks the pack set as suspect. `signer` may be NULL. */
enum vkw_code pack_set_read(struct pack_set *set, const struct vkw_pipeline_key *use,
                            struct vkw_blob_reader *reader, struct vkw_bytes *blob,
                            struct vkw_blob_entry *entry, struct vkw_hash *signer,
                            struct vkw_error *err);

/* For a caller that may have the blob already, which many uses can share. `take` gets the same
 * entries in turn, for as long as it finds them VKW_CORRUPT. */
typedef enum vkw_code pack_set_blob_taker(void *context, const struct vkw_blob_entry *entry,
                                          struct vkw_error *err);
enum vkw_code pack_set_take_blob(struct pack_set *set, const struct vkw_pipeline_key *use,
                                 pack_set_blob_taker *take, void *context, struct vkw_error *err);

/* A worker's result. Clients see it, and it is durable, once the pack set is flushed. */
struct pack_set_item {
    struct vkw_pipeline_key use;
    struct vkw_bytes blob;
    uint32_t cost_us;
    bool is_copy; /* a pack of the set has this blob already, for another use */
    size_t module_count;
    const struct vkw_hash *modules;
    const struct vkw_identifier *identifiers;
    const uint8_t *algorithm; /* set if a worker gave them, and the database may lack them */
};

enum vkw_code pack_set_stage(struct pack_set *set, const struct pack_set_item *item,
                             struct vkw_error *err);
/* Stages them into one pack. Neighbours with the same `blob.data` share one copy of it. */
enum vkw_code pack_set_stage_all(struct pack_set *set, const struct pack_set_item *items,
                                 size_t count, struct vkw_error *err);
/* On failure the staged blobs are dropped. */
enum vkw_code pack_set_flush(struct pack_set *set, struct vkw_error *err);
/* How often that has happened, in any thread, and the last cause. `last` may be NULL. */
uint64_t pack_set_failures(struct pack_set *set, struct vkw_error *last);

/* For a builder's blobs, which the caller has checked: reserve room for about `bytes`, fill a
 * writer until vkw_pack_writer_is_full, install it, and destroy it. Use store_variant for each
 * profile. Reserving can purge, so the thread must have no transaction open. */
enum vkw_code pack_set_begin_pack(struct pack_set *set, const struct vkw_hash *signer,
                                  uint64_t bytes, struct vkw_pack_writer **writer,
                                  struct vkw_error *err);
enum vkw_code pack_set_install(struct pack_set *set, struct vkw_pack_writer *writer,
                               struct vkw_error *err);
/* Removes the packs of one signer, or with NULL all of them. */
enum vkw_code pack_set_drop(struct pack_set *set, const struct vkw_hash *signer,
                            struct vkw_error *err);

struct pack_set_removal {
    const struct vkw_pipeline_key *uses;
    size_t use_count;
    const struct vkw_hash *modules;
    size_t module_count;
};

/* Rewrites the packs that have blobs of these uses, or identifiers of these modules, without them.
 */
enum vkw_code pack_set_remove(struct pack_set *set, const struct pack_set_removal *removal,
                              struct vkw_error *err);
/* Between pack sets whose targets have one base. A set remembers the packs that it has refused. */
enum vkw_code pack_set_move(struct pack_set *from, const struct vkw_pack *pack, struct pack_set *to,
                            struct vkw_error *err);
void pack_set_refuse(struct pack_set *set, uint64_t id);
bool pack_set_has_refused(struct pack_set *set, uint64_t id);

/* Merges small packs of one signer, so that their number grows with the logarithm of the size. */
enum vkw_code pack_set_merge(struct pack_set *set, struct vkw_error *err);

struct pack_set_health {
    uint64_t packs;
    uint64_t blobs;
    uint64_t damaged;
};

/* Checks every blob, and adds to `health`. To repair is to rewrite a pack without what is damaged.
 */
enum vkw_code pack_set_scrub(struct pack_set *set, bool repair, struct pack_set_health *health,
                             struct vkw_error *err);
/* Repairs only the packs from before `mark`. */
enum vkw_code pack_set_scrub_before(struct pack_set *set, uint64_t mark, struct vkw_error *err);
/* Tells the packs that are written from now on from those that are there. */
uint64_t pack_set_mark(void);
/* Asks for a scrub. Does not block. */
void pack_set_suspect(struct pack_set *set);
bool pack_set_is_suspect(const struct pack_set *set);

#endif
