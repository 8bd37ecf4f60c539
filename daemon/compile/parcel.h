/* A recipe with all that it needs, as one request to a worker. */
#ifndef VKW_DAEMON_PARCEL_H
#define VKW_DAEMON_PARCEL_H

#include "daemon/compile/pool.h"

struct parcel {
    Vkw__WorkerRequest request;
    Vkw__Build build;
    bool links;       /* it has pipeline libraries */
    bool has_spirv;   /* some module is given as SPIR-V */
    uint32_t cost_us; /* of the pipeline's own blob, when verifying */
};

/* Made in the seat's arena. Modules are given by identifier where `algorithm`, which may be NULL,
 * has one. Libraries come with their blobs where there are any. To verify, the pipeline must have
 * one. */
enum vkw_code parcel_make(struct parcel *parcel, struct seat *seat, const struct order *order,
                          Vkw__Build__Mode mode, const uint8_t *algorithm, struct vkw_error *err);

/* store_load, which also asks the fleet for SPIR-V that the app has only by name. */
enum vkw_code parcel_load(struct daemon *daemon, struct app *app, const struct vkw_ref *ref,
                          struct vkw_buffer *out, struct vkw_error *err);

#endif
