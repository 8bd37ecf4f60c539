/* Making a new fleet. */
#ifndef VKW_FLEET_INIT_H
#define VKW_FLEET_INIT_H

#include "fleet/config/fleet.h"

struct fleet_options {
    const char *url;
    /* An operator's own certificate, or NULL. `ca` may be NULL with one too. */
    const char *certificate;
    const char *key;
    const char *ca;
};

/* `folder` must be missing or empty. A failure leaves it so. */
enum vkw_code fleet_init(const char *folder, const struct fleet_options *options,
                         struct vkw_error *err);

#endif
