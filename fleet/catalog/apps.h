/* What the operator, or a budget, does to an app. Deleting is left to gc.h. */
#ifndef VKW_FLEET_CATALOG_APPS_H
#define VKW_FLEET_CATALOG_APPS_H

#include "fleet/catalog/catalog.h"

enum app_action {
    APP_PIN,
    APP_UNPIN,
    APP_DISABLE, /* the only one that takes an app which the fleet has not seen */
    APP_ENABLE,  /* also lets builders refill an app that was evicted */
    APP_PUBLISH,
    APP_UNPUBLISH,
    APP_PURGE,  /* a disabled app stays so */
    APP_REVIVE, /* it was used again: lets builders refill it */
};

enum vkw_code apps_change(const struct fleet *fleet, const char *name, enum app_action action,
                          struct vkw_error *err);

/* Lets those without a credential read the head, and so the published apps. */
enum vkw_code apps_go_public(const struct fleet *fleet, struct vkw_error *err);

/* Drops one target's blobs, unless the app is pinned by now. With `unused`, builders get no work
 * for the app until it is used again. */
enum vkw_code apps_evict(const struct fleet *fleet, const struct vkw_hash *app,
                         const struct vkw_hash *target, bool unused, struct vkw_error *err);

/* The head must have it. */
void apps_remove(Vkw__Head *head, const struct vkw_hash *app);

/* VKW_DENIED if the app is disabled. */
enum vkw_code apps_check_enabled(const Vkw__Head *head, const struct vkw_hash *app,
                                 struct vkw_error *err);

#endif
