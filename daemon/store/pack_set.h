/* A shelf is the packs of one app for one target. The files alone say which blobs exist, so a crash
 * cannot leave an index that disagrees with them. Thread-safe; lives as long as the store. */
#ifndef VKW_DAEMON_STORE_PACK_SET_H
#define VKW_DAEMON_STORE_PACK_SET_H

#include "daemon/store/store.h"
#include "lib/pack/pack.h"

/* The packs at one moment, newest first. They stay readable until released, even once removed. */
struct shelf_view {
    const struct vkw_pack *packs;
    size_t count;
    struct pack_list *list;
};

/* Does not block. */
enum vkw_code store_shelf(struct store *store, struct app *app, const struct vkw_hash *target,
                          struct shelf **shelf, struct vkw_error *err);
/* To follow from app->shelves. These do not block. */
struct shelf *shelf_next(const struct shelf *shelf);
struct app *shelf_app(const struct shelf *shelf);
const struct vkw_hash *shelf_target(const struct shelf *shelf);
/* Changes with the list of packs. */
uint64_t shelf_generation(const struct shelf *shelf);
/* Blobs that have been added, and are in no pack yet. */
uint64_t shelf_staged(const struct shelf *shelf);

struct shelf_view shelf_view(struct shelf *shelf);
void shelf_view_finish(struct shelf_view *view);
/* Notices packs that were removed, replaced or cut behind the daemon's back. */
void shelf_refresh(struct shelf *shelf);
/* The app's packs for every target, as du counts them; and what its staged blobs will add. */
uint64_t store_app_bytes(const struct store *store, const struct app *app);
uint64_t store_app_staged_bytes(const struct app *app);

enum shelf_match {
    SHELF_NONE,
    SHELF_OTHER_PROFILE,
    SHELF_EXACT,
};

/* From the indexes alone. Counts staged blobs of this profile. */
enum shelf_match shelf_has(struct shelf *shelf, const struct use *use);
/* The best whole blob in a pack, in `reader`. `entry->pack` is NULL afterwards. VKW_NOT_FOUND if
 * there is none. Damage marks the shelf as suspect. `signer` may be NULL. */
enum vkw_code shelf_read(struct shelf *shelf, const struct use *use, struct vkw_blob_reader *reader,
                         struct vkw_bytes *blob, struct vkw_blob_entry *entry,
                         struct vkw_hash *signer, struct vkw_error *err);

/* A worker's result. Clients see it, and it is durable, once the shelf is sealed. */
struct shelf_item {
    struct use use;
    struct vkw_bytes blob;
    uint32_t cost_us;
    size_t module_count;
    const struct vkw_hash *modules;
    const struct vkw_identifier *identifiers;
    const uint8_t *algorithm; /* set if a worker gave them, and the database may lack them */
};

enum vkw_code shelf_stage(struct shelf *shelf, const struct shelf_item *item,
                          struct vkw_error *err);
/* On failure the staged blobs are dropped. */
enum vkw_code shelf_seal(struct shelf *shelf, struct vkw_error *err);
/* How often that has happened, in any thread, and the last cause. `last` may be NULL. */
uint64_t shelf_failures(struct shelf *shelf, struct vkw_error *last);

/* For a builder's blobs, which the caller has checked: reserve room for about `bytes`, fill a
 * writer until vkw_pack_writer_is_full, install it, and destroy it. Use store_variant for each
 * profile. Reserving can purge, so the thread must have no intake open. */
enum vkw_code shelf_begin_pack(struct shelf *shelf, const struct vkw_hash *signer, uint64_t bytes,
                               struct vkw_pack_writer **writer, struct vkw_error *err);
enum vkw_code shelf_install(struct shelf *shelf, struct vkw_pack_writer *writer,
                            struct vkw_error *err);
/* Removes the packs of one signer, or with NULL all of them. */
enum vkw_code shelf_drop(struct shelf *shelf, const struct vkw_hash *signer, struct vkw_error *err);

/* Merges small packs of one signer, so that their number grows with the logarithm of the size. */
enum vkw_code shelf_merge(struct shelf *shelf, struct vkw_error *err);

struct shelf_health {
    uint64_t packs;
    uint64_t blobs;
    uint64_t damaged;
};

/* Checks every blob, and adds to `health`. To repair is to rewrite a pack without what is damaged.
 */
enum vkw_code shelf_scrub(struct shelf *shelf, bool repair, struct shelf_health *health,
                          struct vkw_error *err);
/* Repairs only the packs from before `mark`. */
enum vkw_code shelf_scrub_before(struct shelf *shelf, uint64_t mark, struct vkw_error *err);
/* Tells the packs that are written from now on from those that are there. */
uint64_t shelf_mark(void);
/* Asks for a scrub. Does not block. */
void shelf_suspect(struct shelf *shelf);
bool shelf_is_suspect(const struct shelf *shelf);

#endif
