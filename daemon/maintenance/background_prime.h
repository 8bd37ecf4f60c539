/* Primes whole apps in the background, one at a time, as reprime_policy decides. Thread-safe. */
#ifndef VKW_DAEMON_MAINTENANCE_BACKGROUND_PRIME_H
#define VKW_DAEMON_MAINTENANCE_BACKGROUND_PRIME_H

#include "daemon/maintenance/reprime_policy.h"

struct background_prime;

/* It takes requests from its creation, and acts on them once started. */
enum vkw_code background_prime_create(struct background_prime **queue, struct vkw_error *err);
enum vkw_code background_prime_start(struct background_prime *queue, struct pool *pool,
                                     struct device_probe *probe, struct sync *sync,
                                     struct vkw_error *err);
void background_prime_stop(struct background_prime *queue);
void background_prime_destroy(struct background_prime *queue);

/* These do not block. The first considers every app, on the default target. */
void background_prime_request_all(struct background_prime *queue, enum reprime_reason reason);
void background_prime_request(struct background_prime *queue, struct pack_set *set,
                              enum reprime_reason reason);
/* Pack sets that are waiting or being primed. */
uint64_t background_prime_backlog(struct background_prime *queue);

#endif
