/* A server's RocksDB index of the catalog: which objects, uses, aliases and compile statuses an app
 * has. It follows storage, an app at a time, and can be deleted whenever the server is stopped.
 * Only how often uses were reported is kept nowhere else; without that, work_order.h alone decides.
 *
 * The caller holds the server's write lock. */
#ifndef VKW_FLEET_CATALOG_INDEX_H
#define VKW_FLEET_CATALOG_INDEX_H

#include "fleet/catalog/catalog.h"
#include "lib/db/db.h"

/* The values are stored. */
enum index_table {
    INDEX_OBJECT = 'o', /* name: its enum vkw_kind */
    INDEX_USE = 'u',    /* struct vkw_pipeline_key: a number that rises in the order of arrival */
    INDEX_RECIPE = 'r', /* name of a recipe that has a use: 1 */
    INDEX_ALIAS = 'a',  /* key: 1 */
    INDEX_WEIGHT = 'w', /* struct vkw_pipeline_key: how often it was offered */
    INDEX_CO_REPORTERS = 's', /* a mark: who has co-reported it (members/co_reports.h) */
    INDEX_FIRST_USE = 'f',    /* name of a recipe whose position in a run is known: 1 */
    INDEX_SHADERS = 'h',      /* name of a pipeline: see work_order.c */
    INDEX_RANK = 'k',         /* a last shader: its rank (work_order.h) */
};

/* Makes the index anew if it is damaged. */
enum vkw_code index_open(const struct fleet *fleet, struct vkw_db **index, struct vkw_error *err);

/* Brings an app up to the snapshot, and its blob list for `target` too unless that is NULL. */
enum vkw_code index_follow(struct vkw_db *index, const struct app_snapshot *view,
                           const struct vkw_hash *target, struct vkw_error *err);

/* These set `value` to 0 for what is absent. */
enum vkw_code index_get(struct vkw_db *index, const struct vkw_hash *app, enum index_table table,
                        struct vkw_bytes key, uint64_t *value, struct vkw_error *err);
enum vkw_code index_compile_status(struct vkw_db *index, const struct vkw_hash *app,
                                   const struct vkw_hash *target,
                                   const struct vkw_pipeline_key *use, uint64_t *value,
                                   struct vkw_error *err);

void index_put(struct vkw_batch *batch, const struct vkw_hash *app, enum index_table table,
               struct vkw_bytes key, uint64_t value);
/* Keys are as in the table, and values are 8 bytes. */
enum vkw_code index_scan(struct vkw_db *index, const struct vkw_hash *app, enum index_table table,
                         vkw_db_visit *visit, void *context, struct vkw_error *err);

#endif
