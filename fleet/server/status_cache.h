/* A server's copy of the fleet's status, with its history. Gathering that reads every report, so a
 * copy is kept 20 times as long as it took, and a slow one is renewed by housekeeping. Thread-safe.
 */
#ifndef VKW_FLEET_SERVER_STATUS_CACHE_H
#define VKW_FLEET_SERVER_STATUS_CACHE_H

#include <pthread.h>
#include <stdatomic.h>

#include "fleet/config/fleet.h"
#include "lib/util/json.h"

struct status_cache {
    const struct fleet *fleet;
    const atomic_bool *stopping;
    pthread_mutex_t gathering; /* taken before `lock` */
    pthread_mutex_t lock;      /* guards the rest */
    struct vkw_buffer text;
    uint64_t began, took;
};

enum status_cache_need {
    STATUS_CACHE_PROMPT, /* an old copy, or VKW_UNAVAILABLE, rather than a long wait */
    STATUS_CACHE_FRESH,  /* within its lifetime */
    STATUS_CACHE_EXACT,  /* the same, and gathered now if that is quick */
};

void status_cache_init(struct status_cache *cache, const struct fleet *fleet,
                       const atomic_bool *stopping);
void status_cache_finish(struct status_cache *cache);

/* Appends status_gather's object, with `history` and `gathered`, as JSON text. */
enum vkw_code status_cache_print(struct status_cache *cache, enum status_cache_need need,
                                 struct vkw_buffer *out, struct vkw_error *err);
/* The same, as an object for the caller to put. */
enum vkw_code status_cache_read(struct status_cache *cache, enum status_cache_need need,
                                json_object **status, struct vkw_error *err);
/* Ends the copy's lifetime. */
void status_cache_doubt(struct status_cache *cache);

#endif
