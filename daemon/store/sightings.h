/* Which targets an app has run on here, and what is known of each target. */
#ifndef VKW_DAEMON_STORE_SIGHTINGS_H
#define VKW_DAEMON_STORE_SIGHTINGS_H

#include "daemon/store/store.h"
#include "lib/recipe/target.h"

#define SIGHTINGS_MAX 64

/* A program of the app ran with this profile on this target. There is one for each profile, GPU
 * and CPU architecture, so a run on another driver replaces it. */
struct sighting {
    struct vkw_hash profile;
    struct vkw_target target;
    uint64_t time_us; /* Unix time */
    bool local;       /* the daemon's own workers could make the target then */
};

/* Sets the time itself. Past SIGHTINGS_MAX, the oldest goes. */
enum vkw_code store_add_sighting(struct store *store, const struct app *app,
                                 const struct sighting *sighting, struct vkw_error *err);
/* Marks a sighting as `local`, and keeps its time. */
enum vkw_code store_set_sighting_local(struct store *store, const struct app *app,
                                       const struct sighting *sighting, struct vkw_error *err);
/* Fills `out`, which starts empty, with struct sighting, newest first. */
enum vkw_code store_sightings(struct store *store, const struct app *app, struct vkw_buffer *out,
                              struct vkw_error *err);

/* Note a target before packs are written for it: their headers hold its base name. */
enum vkw_code store_note_target(struct store *store, const struct vkw_target *target,
                                struct vkw_error *err);
bool store_find_target(struct store *store, const struct vkw_hash *name, struct vkw_target *target);

#endif
