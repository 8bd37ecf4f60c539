/* A server's copy of the fleet's status, with its history. Gathering that reads every report, so a
 * copy is kept 20 times as long as it took, and a slow one is renewed by upkeep. Thread-safe. */
#ifndef VKW_FLEET_SERVER_STATUS_CACHE_H
#define VKW_FLEET_SERVER_STATUS_CACHE_H

#include <pthread.h>
#include <stdatomic.h>

#include "fleet/config/fleet.h"
#include "lib/util/json.h"

struct census {
    const struct home *home;
    const atomic_bool *stopping;
    pthread_mutex_t gathering; /* taken before `lock` */
    pthread_mutex_t lock;      /* guards the rest */
    struct vkw_buffer text;
    uint64_t began, took;
};

enum census_need {
    CENSUS_PROMPT, /* an old copy, or VKW_UNAVAILABLE, rather than a long wait */
    CENSUS_FRESH,  /* within its lifetime */
    CENSUS_EXACT,  /* the same, and gathered now if that is quick */
};

void census_init(struct census *census, const struct home *home, const atomic_bool *stopping);
void census_finish(struct census *census);

/* Appends status_gather's object, with `history` and `gathered`, as JSON text. */
enum vkw_code census_print(struct census *census, enum census_need need, struct vkw_buffer *out,
                           struct vkw_error *err);
/* The same, as an object for the caller to put. */
enum vkw_code census_read(struct census *census, enum census_need need, json_object **status,
                          struct vkw_error *err);
/* Ends the copy's lifetime. */
void census_doubt(struct census *census);

#endif
