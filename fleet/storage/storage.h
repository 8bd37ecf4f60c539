/* Where a fleet keeps all that is true of it. Several processes may share one storage.
 *
 *     v1/head                   the signed head; changes only by conditional writes
 *     v1/apps/APP/NAME          immutable objects, written before the head that needs them
 *     members/ID                members' records; change only by conditional writes
 *     reports/ID/SLOT           each machine's last report
 *     upkeep/NAME               what replicas share of collection and history
 *
 * A write is durable, whole and seen by every later read when it returns. Thread-safe. */
#ifndef VKW_FLEET_STORAGE_STORAGE_H
#define VKW_FLEET_STORAGE_STORAGE_H

#include "lib/util/buffer.h"
#include "lib/util/error.h"

/* Opaque, and different for different contents. Empty stands for a key that does not exist. */
struct storage_version {
    char text[128];
};

struct storage_item {
    const char *key;
    uint64_t size;
    int64_t modified; /* Unix seconds */
};

typedef enum vkw_code storage_visit(void *context, const struct storage_item *item,
                                    struct vkw_error *err);

/* A back end puts this first in its own struct. A missing key is VKW_NOT_FOUND. */
struct storage {
    /* Appends the value to `out`. `version` may be NULL. */
    enum vkw_code (*get)(struct storage *storage, const char *key, size_t limit,
                         struct vkw_buffer *out, struct storage_version *version,
                         struct vkw_error *err);
    /* A descriptor that pread can stream an immutable object from. The caller closes it. */
    enum vkw_code (*open)(struct storage *storage, const char *key, int *fd, uint64_t *size,
                          struct vkw_error *err);
    /* VKW_CONFLICT unless the key is at `expected`. NULL writes whatever is there. */
    enum vkw_code (*put)(struct storage *storage, const char *key, struct vkw_bytes value,
                         const struct storage_version *expected, struct vkw_error *err);
    /* Visits every key under `folder` (no slash at its end), until a visit fails. A visit may use
     * the storage. */
    enum vkw_code (*list)(struct storage *storage, const char *folder, storage_visit *visit,
                          void *context, struct vkw_error *err);
    /* A missing key is no failure. */
    enum vkw_code (*remove)(struct storage *storage, const char *key, struct vkw_error *err);
    /* What a folder takes, as du or the bucket's listing counts it. */
    enum vkw_code (*usage)(struct storage *storage, const char *folder, uint64_t *bytes,
                           struct vkw_error *err);
    void (*destroy)(struct storage *storage);
    /* How long a server may answer reads from a head without looking at it again. */
    unsigned head_lifetime_ms;
    /* How long a collector's fence lasts: well over the time that `remove` can take. */
    unsigned fence_ms;
    /* A value takes a multiple of this many bytes. */
    unsigned block;
    /* VKW_NO_SPACE if the disk is full. NULL for a back end that has none. */
    enum vkw_code (*room)(struct storage *storage, struct vkw_error *err);
    /* Only conditional writes may then spend the reserve (reserve.h). A server sets this. */
    bool spares_reserve;
};

static inline enum vkw_code storage_room(struct storage *storage, struct vkw_error *err)
{
    return storage->room ? storage->room(storage, err) : VKW_OK;
}

#define STORAGE_S3_SCHEME "s3://"

struct storage_place {
    const char *folder;   /* the fleet's folder */
    const char *location; /* s3://BUCKET/PREFIX, or a folder, which may be relative to `fleet` */
    const char *endpoint; /* for a bucket; these may be empty */
    const char *region;
};

enum vkw_code storage_create(const struct storage_place *place, struct storage **storage,
                             struct vkw_error *err);
enum vkw_code storage_s3_create(const struct storage_place *place, struct storage **storage,
                                struct vkw_error *err);
/* `fleet` is the fleet's folder. */
enum vkw_code storage_files_create(const char *fleet, const char *folder, struct storage **storage,
                                   struct vkw_error *err);

#endif
