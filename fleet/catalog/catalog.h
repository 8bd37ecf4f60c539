/* The catalog in storage: head, manifests, lists, bundles. A change writes new objects from the
 * leaves up, and takes effect when the head is replaced. Only gc.h deletes objects. */
#ifndef VKW_FLEET_CATALOG_CATALOG_H
#define VKW_FLEET_CATALOG_CATALOG_H

#include "fleet/config/fleet.h"
#include "lib/fleet/bundle.h"
#include "lib/fleet/root.h"

/* The head at one moment, and the memory of all that was loaded through it. Starts as {0}. */
struct snapshot {
    struct vkw_arena arena;
    struct vkw_buffer bytes;
    struct storage_version version;
    Vkw__Head *head;
    struct vkw_trust trust;
    struct vkw_key key; /* signs it */
};

/* One app in a snapshot. */
struct app_snapshot {
    const struct fleet *fleet;
    struct snapshot *snapshot;
    struct vkw_hash app;
    Vkw__Manifest *manifest;
};

/* Inserts `value`, an lvalue, into a repeated field. On failure arena->failed is set. */
#define CATALOG_INSERT(arena, message, field, at, value)                                           \
    ((message)->field = catalog_insert(arena, (message)->field, &(message)->n_##field, at,         \
                                       &(value), sizeof(__typeof__(value))))
void *catalog_insert(struct vkw_arena *arena, void *items, size_t *count, size_t at,
                     const void *value, size_t size);

/* Unix milliseconds. */
uint64_t catalog_now_ms(void);
/* Where an app's objects are. */
struct vkw_path catalog_app_folder(const struct vkw_hash *app);

void snapshot_finish(struct snapshot *snapshot);

/* Writes the first head. */
enum vkw_code catalog_create(const struct fleet *fleet, struct vkw_error *err);
enum vkw_code catalog_load(const struct fleet *fleet, struct snapshot *snapshot,
                           struct vkw_error *err);
/* Its two halves. The first sets only the snapshot's bytes and version. */
enum vkw_code catalog_read(const struct fleet *fleet, struct snapshot *snapshot,
                           struct vkw_error *err);
enum vkw_code catalog_parse(const struct fleet *fleet, struct snapshot *snapshot,
                            struct vkw_error *err);
/* Also loads a head that cannot be checked: its key is lost, or it is from a backup that predates a
 * rotation. It gets the roots that keys/ remembers, and `key` is zeros if that is lost. */
enum vkw_code catalog_adopt(const struct fleet *fleet, struct snapshot *snapshot,
                            struct vkw_error *err);

/* Runs `edit` on the newest head, whose sequence and position are already raised, and stores the
 * head if the edit set `changed`. If another writer came first, all is done again. Waits for a
 * collector's fence. An edit must store every new object itself, or check catalog_gc_generation. */
typedef enum vkw_code catalog_edit(void *context, struct snapshot *snapshot, bool *changed,
                                   struct vkw_error *err);
enum vkw_code catalog_change(const struct fleet *fleet, catalog_edit *edit, void *context,
                             struct vkw_error *err);

enum change_mode {
    CHANGE_PLAIN,
    CHANGE_PAST_FENCE, /* for an edit that stores no object, and so need not wait */
    CHANGE_ADOPTING,   /* by catalog_adopt */
};

enum vkw_code catalog_change_as(const struct fleet *fleet, enum change_mode mode,
                                catalog_edit *edit, void *context, struct vkw_error *err);

/* Taken before objects are stored. Unless it equals the head's `gc_generation` in a later edit,
 * they may have been collected. */
enum vkw_code catalog_gc_generation(const struct fleet *fleet, uint64_t *gc_generation,
                                    struct vkw_error *err);
/* Does nothing if another fence has been raised since. */
enum vkw_code catalog_lower_fence(const struct fleet *fleet, uint64_t gc_generation,
                                  struct vkw_error *err);

/* Documents beside the catalog, that can be made again. A missing or damaged one reads as empty,
 * and a write is dropped if another replica's came first. */
enum vkw_code catalog_read_note(const struct fleet *fleet, const char *key,
                                const ProtobufCMessageDescriptor *type, struct vkw_arena *arena,
                                void **message, struct storage_version *version,
                                struct vkw_error *err);
enum vkw_code catalog_write_note(const struct fleet *fleet, const char *key, const void *message,
                                 const struct storage_version *version, struct vkw_error *err);

/* What a reporter has added to the fleet. */
struct sender_usage {
    uint64_t apps;
    uint64_t bytes;
};

struct sender_usage catalog_usage(const Vkw__Head *head, uint64_t sender);
/* NULL if it has added nothing to the app. */
Vkw__Head__Share *catalog_share(const Vkw__Head__App *app, uint64_t sender);

/* An app that the head lacks is VKW_NOT_FOUND, or is begun if `name` is not NULL. */
enum vkw_code app_snapshot_open(struct app_snapshot *view, const struct fleet *fleet,
                                struct snapshot *snapshot, const struct vkw_hash *app,
                                const char *name, struct vkw_error *err);
/* Gives the app an entry in the head if it has none. The app must then be saved. */
enum vkw_code app_snapshot_enter(struct app_snapshot *view, struct vkw_error *err);
/* Stores the manifest and points the snapshot's head at it. */
enum vkw_code app_snapshot_save(struct app_snapshot *view, struct vkw_error *err);

/* Replaces `out` with an object, whose hash is checked. A missing one is VKW_CORRUPT. */
enum vkw_code app_snapshot_read(const struct app_snapshot *view, ProtobufCBinaryData name,
                                struct vkw_buffer *out, struct vkw_error *err);
/* Visits the records of a bundle or summary. */
enum vkw_code app_snapshot_each_record(const struct app_snapshot *view, ProtobufCBinaryData name,
                                       vkw_record_visit *visit, void *context,
                                       struct vkw_error *err);
/* An empty `name` gives an empty list. */
enum vkw_code app_snapshot_list(const struct app_snapshot *view, ProtobufCBinaryData name,
                                enum vkw_list_kind kind, Vkw__BundleList **list,
                                struct vkw_error *err);
/* Stores a list, less the grants that it no longer needs, and sets `name`. */
enum vkw_code app_snapshot_save_list(struct app_snapshot *view, Vkw__BundleList *list,
                                     ProtobufCBinaryData *name, struct vkw_error *err);

/* Stores a bundle and its summary, which may be NULL, and describes them in `entry`. `file` is the
 * bundle as written, or empty to have it written here. The entry's hashes live in `arena`. */
enum vkw_code catalog_store_bundle(const struct fleet *fleet, const struct vkw_hash *app,
                                   struct vkw_bundle *bundle, struct vkw_bytes file,
                                   struct vkw_bundle *summary, struct vkw_arena *arena,
                                   Vkw__BundleList__Entry *entry, struct vkw_error *err);
/* Adds an entry at the head's position, merges older small ones, and stores the list as `name`. */
enum vkw_code app_snapshot_append(struct app_snapshot *view, Vkw__BundleList *list,
                                  const Vkw__BundleList__Entry *entry, ProtobufCBinaryData *name,
                                  struct vkw_error *err);

/* Counts `status` for a use that had `before`, which is 0 for none. False if the earlier
 * compile status stands: only a blob overrules one. */
bool coverage_add(Vkw__Coverage *coverage, uint64_t before, uint64_t status);

/* Visits the name of every object that an app's manifest needs, and the manifest's last. */
typedef enum vkw_code app_snapshot_visit(void *context, const struct app_snapshot *view,
                                         ProtobufCBinaryData name, struct vkw_error *err);
enum vkw_code catalog_walk_app(const struct fleet *fleet, const Vkw__Head *head,
                               const struct vkw_hash *app, app_snapshot_visit *visit, void *context,
                               struct vkw_error *err);

#endif
