/* Disk budgets. Room is reserved before it is written, and made by evicting: first packs for
 * drivers that are gone, then the packs of the least recently used apps, then such apps whole where
 * a fleet has their recipes. A pinned app, and the app that asks, lose nothing that is in use.
 * An app past its share of the disk budget is the first to give, and takes nothing from an app in
 * recent use. Thread-safe. */
#ifndef VKW_DAEMON_MAINTENANCE_BUDGET_H
#define VKW_DAEMON_MAINTENANCE_BUDGET_H

#include "daemon/store/store.h"
#include "lib/worker_client/device_probe.h"

struct budget;

enum vkw_code budget_create(const struct vkw_config *config, struct store *store,
                            struct device_probe *probe, struct budget **budget,
                            struct vkw_error *err);
void budget_destroy(struct budget *budget);

/* `app` may be NULL, to bring the store within its budget. VKW_NO_SPACE says what stands in the
 * way. */
enum vkw_code budget_reserve(struct budget *budget, struct app *app, uint64_t bytes,
                             struct vkw_error *err);
/* Refuses recipes past the app's share. */
enum vkw_code budget_admit_recipes(struct budget *budget, struct app *app, uint64_t bytes,
                                   struct vkw_error *err);
/* Why the last reservation was refused, or "" if it was not. */
struct vkw_error budget_problem(struct budget *budget);

#endif
