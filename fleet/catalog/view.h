/* The head as others get it: with some of its apps, less what only the fleet needs, and signed for
 * a limited time. Renewing it is signing it again, which writes nothing to storage. */
#ifndef VKW_FLEET_CATALOG_VIEW_H
#define VKW_FLEET_CATALOG_VIEW_H

#include "fleet/catalog/catalog.h"

struct view_choice {
    char *const *apps; /* none means all */
    size_t app_count;
    bool published; /* only those of them that are */
};

/* `view` points into `head` and `arena`, and its list of apps is its own. */
enum vkw_code view_make(const Vkw__Head *head, struct view_choice choice, struct vkw_arena *arena,
                        Vkw__Head *view, struct vkw_error *err);
/* Appends the signed view, good from now for `head_lifetime`. */
enum vkw_code view_sign(const struct fleet *fleet, const struct vkw_key *key, Vkw__Head *view,
                        struct vkw_buffer *out, struct vkw_error *err);
/* A view that was signed in another period than the present is due for renewal. */
uint64_t view_period(const struct fleet *fleet, uint64_t time_ms);

#endif
