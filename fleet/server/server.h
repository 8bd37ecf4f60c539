/* The running server, and what its request handlers share. */
#ifndef VKW_FLEET_SERVER_SERVER_H
#define VKW_FLEET_SERVER_SERVER_H

#include <semaphore.h>

#include "fleet/catalog/index.h"
#include "fleet/members/members.h"
#include "fleet/server/group.h"
#include "fleet/server/leases.h"
#include "fleet/server/status_cache.h"
#include "lib/http/server.h"

enum route_id {
    ROUTE_HEAD,
    ROUTE_OBJECT,
    ROUTE_ACCESS,
    ROUTE_REPORT,
    ROUTE_OFFER,
    ROUTE_RECIPES,
    ROUTE_LEASE,
    ROUTE_BLOBS,
    ROUTE_HEALTH,
    ROUTE_METRICS,
    ROUTE_DASHBOARD,
    ROUTE_OTHER,
    ROUTE_COUNT
};

extern const char *const route_names[ROUTE_COUNT];

#define STATUS_CLASSES 6

/* Since the start, for the metrics. */
struct counts {
    _Atomic uint64_t requests[ROUTE_COUNT][STATUS_CLASSES]; /* by the status's first digit */
    _Atomic uint64_t received_bytes, sent_bytes, collected_bytes, evictions, no_room, running;
    _Atomic uint64_t refusals[HTTP_REFUSAL_COUNT];
};

/* A view of `current`, in that snapshot's arena. */
struct kept_view {
    uint64_t period;
    struct vkw_hex tag;
    struct vkw_bytes bytes;
};

struct fleet_server {
    /* With a budget, the first has a quota for its storage. Otherwise they are the same. */
    const struct fleet *fleet, *unmetered;
    atomic_bool stopping;
    _Atomic int64_t certificate_ends; /* of the one being served, in Unix seconds */
    struct counts counts;
    struct status_cache cache;
    pthread_mutex_t budget_lock; /* taken before any other */

    /* Guards the next eight: the head as last read, for answering reads. */
    pthread_mutex_t read_lock;
    struct snapshot current;
    struct kept_view views[2]; /* of all apps, and of the published ones */
    uint64_t read_at;          /* when the last read began or, if it failed, ended */
    struct vkw_error problem;  /* why it failed */
    struct vkw_map members;    /* records that were read under the current members version */
    uint64_t forgettings;      /* rises when those are forgotten */
    struct vkw_map requests;   /* how many each reporter has made in this minute */
    uint64_t requests_until;

    /* One writer at a time uses the index and the leases. Taken before `read_lock`. */
    pthread_mutex_t write_lock;
    struct vkw_db *index;
    struct leases leases;

    struct group offers, recipes; /* those that wait for the write lock */
    sem_t large_uploads;          /* bounds the memory of those that are inflated */
};

/* The member behind a token, if it is in good standing. Also freshens `current`, and makes it
 * hold every write from before `since`, a time by vkw_now_us or 0. */
enum vkw_code server_admit(struct fleet_server *server, const struct token *token, uint64_t since,
                           struct vkw_arena *arena, Vkw__Member **member, struct vkw_error *err);
/* The same for a request without a credential. */
enum vkw_code server_is_public(struct fleet_server *server, uint64_t since, bool *is_public,
                               struct vkw_error *err);
/* With the read lock. */
void server_forget_members(struct fleet_server *server);
/* Whether the head can be read. */
enum vkw_code server_check(struct fleet_server *server, struct vkw_error *err);
/* An app's flags in `current`, after server_admit. The rest is empty. */
Vkw__Head__App server_app(struct fleet_server *server, const struct vkw_hash *app);
/* catalog_change under the write lock. */
enum vkw_code server_change(struct fleet_server *server, catalog_edit *edit, void *context,
                            struct vkw_error *err);

#endif
