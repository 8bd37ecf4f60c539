/* What the files of libvkwarm share. */
#ifndef VKW_CLIENT_LIBRARY_CLIENT_H
#define VKW_CLIENT_LIBRARY_CLIENT_H

#include "client/core/device_cache.h"
#include "client/include/vkwarm.h"

#define IDLE_CONNECTIONS_MAX 8

struct vkwarm_client {
    struct vkw_client_options options;
    struct vkw_target target;
    struct vkw_arena memory;
    uint32_t timeout_ms;

    struct device_cache *device_cache; /* NULL without a device */
    bool takes_identifiers;
    PFN_vkCreateShaderModule create_module;
    PFN_vkDestroyShaderModule destroy_module;
    /* Until then, creating a pipeline does not wait for a remote daemon that has just failed. */
    _Atomic uint64_t shunned_until;

    struct fork_mutex mutex; /* of all below */
    /* A call takes a connection for itself, so a slow one holds up no other. */
    struct daemon_connection idle[IDLE_CONNECTIONS_MAX];
    size_t idle_count;
    struct vkw_map modules; /* by identifier, as lookups found them */
};

/* Where failures go, for vkwarm_last_error. */
struct vkw_error *client_error(void);
vkwarm_result client_result(enum vkw_code code);
/* Reads a struct that starts with its size, from a caller that may be older or newer. */
enum vkw_code client_read_options(void *options, size_t size, const void *given,
                                  struct vkw_error *err);
enum vkw_code client_need_device(const vkwarm_client *client, struct vkw_error *err);

typedef enum vkw_code client_round_trip(struct daemon_connection *connection, void *context,
                                        struct vkw_error *err);
/* Runs `round_trip` on a connection, with the client's timeout as its deadline. Runs it again if an
 * idle connection turns out to be dead. */
enum vkw_code client_run(vkwarm_client *client, client_round_trip *round_trip, void *context,
                         struct vkw_error *err);

/* modules.c */

enum vkw_code source_check(const vkwarm_source *source, struct vkw_error *err);
/* From earlier lookups, else from the daemon if `may_ask`. VKW_NOT_FOUND if it is unknown. */
enum vkw_code client_find_module(vkwarm_client *client, const struct vkw_identifier *identifier,
                                 bool may_ask, struct vkw_hash *module, struct vkw_error *err);

/* recipes.c */

/* For a client's device cache. */
struct sources client_sources(vkwarm_client *client);
/* Checks that `info` is a pipeline's, and that the client has a device. */
enum vkw_code client_pipeline_kind(const vkwarm_client *client, const void *info,
                                   enum vkw_kind *kind, struct vkw_error *err);

#endif
