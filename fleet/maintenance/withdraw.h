/* Finding out where one pipeline came from, and taking out one pipeline or one member's. */
#ifndef VKW_FLEET_MAINTENANCE_WITHDRAW_H
#define VKW_FLEET_MAINTENANCE_WITHDRAW_H

#include "fleet/config/fleet.h"
#include "lib/util/json.h"

/* `recipe` and `target` are the starts of their names, in hexadecimal. */
struct pipeline_choice {
    const char *app;
    const char *recipe;
    const char *target; /* NULL for the recipe itself */
};

struct removal {
    uint64_t pipelines;
    uint64_t bundles; /* of blobs */
};

/* Fills `result` with the `recipe`, its `senders` and its `blobs`. */
enum vkw_code withdraw_trace(const struct fleet *fleet, const struct pipeline_choice *choice,
                             json_object *result, struct vkw_error *err);
/* The fleet takes it no more, until this is undone. */
enum vkw_code withdraw_pipeline(const struct fleet *fleet, const struct pipeline_choice *choice,
                                bool undo, struct removal *removal, struct vkw_error *err);
/* What a revoked member sent and no member in good standing has co-reported. */
enum vkw_code withdraw_sender(const struct fleet *fleet, const char *name, struct removal *removal,
                              struct vkw_error *err);

#endif
