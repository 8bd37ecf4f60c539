/* Shared by the files of daemon/store. */
#ifndef VKW_DAEMON_STORE_INTERNAL_H
#define VKW_DAEMON_STORE_INTERNAL_H

#include "daemon/store/keys.h"
#include "daemon/store/object_cache.h"
#include "daemon/store/pack_set.h"

#define COMPILE_STATUS_HINTS 16384

struct store {
    char *folder;
    int lock_fd;
    struct vkw_db *db;
    struct store_events events;
    uint64_t retire_after;
    _Atomic(struct app *) apps;
    _Atomic uint64_t removals; /* rises whenever an object may have gone */
    struct object_cache cache;
    /* False: no recipe whose name falls there has one. */
    atomic_bool compile_status_hints[COMPILE_STATUS_HINTS];
    /* Transactions share it, and a purge takes it whole: so an object that a transaction has found
     * stored is not deleted before the transaction has claimed it. */
    pthread_rwlock_t purging;

    pthread_mutex_t mutex; /* over what follows, and over adding apps and pack sets */
    struct vkw_map apps_by_id;
    struct vkw_map variants;
    size_t pack_set_count;
};

struct pack_set {
    struct store *store;
    struct app *app;
    struct vkw_hash target;
    struct pack_set *next;
    _Atomic(struct pack_set *) base;
    _Atomic uint64_t generation;
    _Atomic uint64_t staged_count;
    _Atomic uint64_t staged_bytes;
    _Atomic uint64_t last_id;
    _Atomic uint64_t merged_generation;
    atomic_bool suspect;
    atomic_bool has_copies; /* some blob may be in two packs */

    /* In the order that they are taken. */
    pthread_mutex_t rewriting; /* one merge, repair or drop at a time */
    pthread_mutex_t staging;   /* over the writer, what it holds, and its failures */
    struct vkw_pack_writer *writer;
    bool stages_copies;
    struct vkw_map staged_uses;
    struct vkw_map staged_modules;  /* to whether it is among the next */
    struct vkw_buffer staged_names; /* for the database */
    uint64_t failures;
    struct vkw_error failure;
    pthread_mutex_t loading; /* one reading of the folder at a time */
    pthread_mutex_t mutex;   /* over `list` */
    struct pack_list *list;  /* NULL until first needed */
};

void compile_statuses_load(struct store *store);
enum vkw_code apps_load(struct store *store, struct vkw_error *err);
/* Lists again the apps whose records were lost. */
enum vkw_code apps_recall(struct store *store, struct vkw_error *err);
void app_forget_name(const struct store *store, const struct app *app);
void apps_destroy(struct store *store);
/* Takes it from the app, and deletes it unless another has it. Needs all of `purging`. */
void store_release_object(struct store *store, const struct app *app, const struct vkw_ref *ref,
                          struct vkw_batch *batch);

/* Finds the pack sets of the listed apps, and removes what a crash left behind. */
enum vkw_code pack_sets_load(struct store *store, struct vkw_error *err);
void pack_set_destroy(struct pack_set *set);
struct vkw_path pack_set_folder(const struct pack_set *set);
struct vkw_path pack_set_pack_path(const struct pack_set *set, uint64_t id);
/* Reads the folder again. */
void pack_set_reload(struct pack_set *set);
void pack_set_count_loss(struct pack_set *set, uint64_t count);

#endif
