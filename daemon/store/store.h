/* The state folder: apps, recipes, identifiers and compile statuses in RocksDB, and packs
 * (pack_set.h). Everything is thread-safe and may block on the disk, unless it says otherwise. */
#ifndef VKW_DAEMON_STORE_STORE_H
#define VKW_DAEMON_STORE_STORE_H

#include <pthread.h>
#include <stdatomic.h>

#include "lib/db/db.h"
#include "lib/net/client.h"
#include "lib/net/totals.h"
#include "lib/recipe/object.h"
#include "lib/util/text.h"

#define STORE_APPS_MAX 16384

struct store;
struct pack_set;

/* Lives as long as the store. After changing a setting, call store_save_app. */
struct app {
    char name[VKW_APP_MAX + 1];
    struct vkw_hash id; /* of the name */
    struct app *next;
    atomic_bool listed; /* false while the name has only been asked about, and after a purge */
    atomic_bool pinned;
    atomic_bool disabled;
    atomic_bool subscribed;
    atomic_bool titled; /* a launcher's library has it */
    _Atomic uint64_t last_used;
    _Atomic uint64_t counters[VKW_COUNTER_COUNT];
    _Atomic uint64_t zeroed[VKW_COUNTER_COUNT]; /* what `stats` subtracts; metrics never fall */
    _Atomic uint64_t recipe_bytes;              /* for recipe_bytes.c */
    char title[VKW_APP_MAX + 1];                /* for titles.c */
    _Atomic uint64_t modules_added;             /* since the store was opened */
    _Atomic uint64_t named;                     /* for daemon/jobs/identifiers.c */
    _Atomic(struct pack_set *) pack_sets;
    pthread_mutex_t mutex; /* over its record and its aliases */
};

/* Called from any thread, with no lock of the store held. */
struct store_events {
    /* There are blobs to flush, packs to merge or writes to flush. */
    void (*changed)(void *context);
    void (*packs_changed)(void *context);
    /* Blobs were lost to damage. */
    void (*lost)(void *context, struct pack_set *set);
    /* Before about `bytes` are written for `app`. May evict, and may refuse with VKW_NO_SPACE. */
    enum vkw_code (*reserve)(void *context, struct app *app, uint64_t bytes, struct vkw_error *err);
    void *context;
    /* The same, and first, when they are recipes, which cannot be evicted. May be NULL. */
    enum vkw_code (*admit_recipes)(void *context, struct app *app, uint64_t bytes,
                                   struct vkw_error *err);
};

/* Refuses, untouched, a folder that another daemon holds or that a newer version wrote. */
enum vkw_code store_open(const char *folder, const struct store_events *events,
                         struct store **store, struct vkw_error *err);
void store_close(struct store *store);
const char *store_folder(const struct store *store);

enum store_folder_state {
    STORE_FOLDER_THERE,
    STORE_FOLDER_REPLACED, /* deleted or moved, on a disk that is there: it can be opened anew */
    STORE_FOLDER_UNMOUNTED,
};

enum store_folder_state store_folder_state(struct store *store);
/* VKW_NO_SPACE unless it is there. */
enum vkw_code store_check_folder(struct store *store, struct vkw_error *err);
/* For keys that start with a byte that keys.h sets aside. */
struct vkw_db *store_db(struct store *store);
/* After heavy work that the store may not have seen, so that memory is given back once it is quiet.
 */
void store_ask_to_settle(struct store *store);

/* The operator's pause, which outlasts a restart. */
bool store_is_paused(struct store *store);
enum vkw_code store_set_paused(struct store *store, bool paused, struct vkw_error *err);

/* Apps. These two do not block. The list only grows, at its front, and needs no lock to follow. */
struct app *store_apps(struct store *store);
struct app *store_find_app(struct store *store, const char *name);
/* Makes an unlisted app if there is none. Does not block. */
enum vkw_code store_app(struct store *store, const char *name, struct app **app,
                        struct vkw_error *err);
/* Lists it, too. */
enum vkw_code store_save_app(struct store *store, struct app *app, enum vkw_durability durability,
                             struct vkw_error *err);
void app_touch(struct app *app);
/* Removes its packs, recipes, aliases and settings, and the objects that no other app has. */
enum vkw_code store_purge_app(struct store *store, struct app *app, struct vkw_error *err);
/* Removes these uses, which are in order, with their blobs and the objects that only they need.
 * Sets `unshared` to the number of those that no fleet is known to have. */
enum vkw_code store_remove_uses(struct store *store, struct app *app,
                                const struct vkw_pipeline_key *uses, size_t count,
                                uint64_t *unshared, struct vkw_error *err);
/* How many that has removed in all. */
uint64_t store_dropped_uses(struct store *store, const struct app *app);

/* Objects. Appends to `out`. Kind 0 is any but a module. A damaged object is VKW_NOT_FOUND. */
enum vkw_code store_load(struct store *store, const struct vkw_ref *ref, struct vkw_buffer *out,
                         struct vkw_error *err);
bool store_has_spirv(struct store *store, const struct vkw_hash *module);
enum vkw_code store_variant(struct store *store, const struct vkw_hash *profile,
                            struct vkw_variant *variant, struct vkw_error *err);

/* Uses come in order of recipe, then profile. `links`: the recipe needs pipeline libraries. */
typedef enum vkw_code store_use_visit(void *context, const struct vkw_pipeline_key *use, bool links,
                                      struct vkw_error *err);
enum vkw_code store_each_use(struct store *store, const struct app *app, store_use_visit *visit,
                             void *context, struct vkw_error *err);
bool store_has_use(struct store *store, const struct app *app, const struct vkw_pipeline_key *use);

typedef enum vkw_code store_name_visit(void *context, const struct vkw_hash *name,
                                       struct vkw_error *err);
/* The app's objects of one kind, such as its modules or its profiles. */
enum vkw_code store_each_object(struct store *store, const struct app *app, enum vkw_kind kind,
                                store_name_visit *visit, void *context, struct vkw_error *err);
enum vkw_code store_each_recipe_of(struct store *store, const struct app *app,
                                   const struct vkw_hash *module, store_name_visit *visit,
                                   void *context, struct vkw_error *err);

/* The outbox: uses and aliases that came from clients, and that no fleet is known to have. */
enum vkw_code store_each_unshared_use(struct store *store, const struct app *app,
                                      store_use_visit *visit, void *context, struct vkw_error *err);
typedef enum vkw_code store_alias_visit(void *context, struct vkw_bytes alias,
                                        const struct vkw_hash *module, struct vkw_error *err);
enum vkw_code store_each_unshared_alias(struct store *store, const struct app *app,
                                        store_alias_visit *visit, void *context,
                                        struct vkw_error *err);
/* An outbox that cannot be read counts as not empty. */
bool store_has_unshared(struct store *store, const struct app *app);
void store_mark_use_shared(struct vkw_batch *batch, const struct app *app,
                           const struct vkw_pipeline_key *use);
void store_mark_alias_shared(struct vkw_batch *batch, const struct app *app,
                             struct vkw_bytes alias);
/* Puts all of the app back in the outbox, for a fleet that is new or has lost it. */
enum vkw_code store_mark_all_unshared(struct store *store, const struct app *app,
                                      struct vkw_error *err);

/* Names. Each gives VKW_NOT_FOUND for a miss. With `peek` set they never block, and give
 * VKW_UNAVAILABLE where they would. */
struct store_view {
    struct store *store;
    bool peek;
};

enum vkw_code store_find_alias(struct store_view view, const struct app *app,
                               struct vkw_bytes alias, struct vkw_hash *module,
                               struct vkw_error *err);
enum vkw_code store_find_module(struct store_view view, const struct app *app,
                                const struct vkw_hash *module, struct vkw_error *err);
enum vkw_code store_find_identifier(struct store_view view, const uint8_t *algorithm,
                                    const struct vkw_hash *module,
                                    struct vkw_identifier *identifier, struct vkw_error *err);
enum vkw_code store_find_identified(struct store_view view, const uint8_t *algorithm,
                                    const struct vkw_identifier *identifier,
                                    struct vkw_hash *module, struct vkw_error *err);
/* Adds to `batch`. `signer` is NULL for the daemon's own workers, whose word a builder's never
 * replaces. */
void store_put_identifier(struct store *store, struct vkw_batch *batch, const uint8_t *algorithm,
                          const struct vkw_hash *module, const struct vkw_identifier *identifier,
                          const struct vkw_hash *signer);
/* Removes every pack and identifier that a builder signed. */
enum vkw_code store_drop_signer(struct store *store, const struct vkw_hash *signer,
                                struct vkw_error *err);

/* Compile statuses: why a recipe is not compiled for a target. A failed one is in quarantine. */
bool store_find_compile_status(struct store *store, const struct vkw_hash *target,
                               const struct vkw_hash *recipe, struct compile_status *status);
/* NULL removes it. */
enum vkw_code store_set_compile_status(struct store *store, const struct vkw_hash *target,
                                       const struct vkw_hash *recipe,
                                       const struct compile_status *status, struct vkw_error *err);

#endif
