/* The daemon's side of its fleets. Thread-safe. */
#ifndef VKW_DAEMON_SYNC_SYNC_H
#define VKW_DAEMON_SYNC_SYNC_H

#include "daemon/jobs/prime.h"

/* All of it must outlive the sync. */
struct sync_setup {
    const struct vkw_config *config;
    struct store *store;
    struct device_probe *probe;
    struct pool *pool;
    /* After each sync: it has fetched all that the fleets have for today's targets, or it failed.
     */
    void (*ended)(void *context, bool fetched);
    void *context;
};

#define SYNC_FLEETS_MAX 16

struct sync;

/* Remembers earlier joins, joins what is in fleets.d, and starts syncing in the background. Does
 * not wait for the network. */
enum vkw_code sync_create(const struct sync_setup *setup, struct sync **sync,
                          struct vkw_error *err);
/* Cancels and ends the background work. Other calls stay safe until sync_destroy. */
void sync_stop(struct sync *sync);
void sync_destroy(struct sync *sync);

struct join_request {
    struct vkw_bytes invite;
    const char *mirror; /* may be empty */
    bool add;           /* else it replaces the fleets that earlier joins gave */
    char *const *apps;  /* the only ones to report; none for no such choice */
    size_t app_count;
};

enum sharing_decision {
    SHARING_SENT,
    SHARING_NOT_INVITED,
    SHARING_NOT_CHOSEN,
    SHARING_DISABLED,
    SHARING_OTHER_FLEET,
};

/* What a join would send. */
struct join_plan {
    struct vkw_text url;
    bool reports; /* the GPU and driver, and the counters of apps that the fleet has */
    bool sends;   /* recipes and SPIR-V */
    /* Called for each app of this machine, if the invite sends any. */
    enum vkw_code (*visit)(void *context, struct app *app, enum sharing_decision decision,
                           struct vkw_error *err);
    void *context;
};

/* Uses no network, and joins nothing. */
enum vkw_code sync_plan_join(struct sync *sync, const struct join_request *request,
                             struct task *task, struct join_plan *plan, struct vkw_error *err);

/* An app that a fleet has. With a `problem`, it stands for a fleet that could not be asked. */
struct fleet_offer {
    const char *url;
    const char *problem;
    const char *name;
    uint64_t total; /* uses */
    uint64_t ready; /* those with a blob for the target */
    const char *title;
};

typedef enum vkw_code fleet_offer_visit(void *context, const struct fleet_offer *offer,
                                        struct vkw_error *err);
enum vkw_code sync_each_offer(struct sync *sync, const struct app *only,
                              const struct vkw_target *target, struct task *task,
                              fleet_offer_visit *visit, void *context, struct vkw_error *err);

/* For a program that starts: has every fleet asked at once for the app's new blobs. Returns when
 * they are here, or `wait_ms` after that fetch began, which may be before this call. The rest then
 * arrives in the background. True if there is no rest. */
bool sync_fetch_app(struct sync *sync, struct app *app, const struct vkw_target *target,
                    uint64_t wait_ms, struct task *task);

/* These block. `report` is a line for the user. */
enum vkw_code sync_join(struct sync *sync, const struct join_request *request, struct task *task,
                        struct vkw_text *report, struct vkw_error *err);
/* `fleet` is its URL, its host or the start of its id; or empty, if there is only one. */
enum vkw_code sync_leave(struct sync *sync, const char *fleet, struct task *task,
                         struct vkw_text *report, struct vkw_error *err);
enum vkw_code sync_now(struct sync *sync, struct task *task, struct totals *totals,
                       struct vkw_error *err);
enum vkw_code sync_prefetch(struct sync *sync, struct app *app, const struct target_choice *choice,
                            struct task *task, struct totals *totals, struct vkw_error *err);
/* Stores the SPIR-V of a module that the app has only by name. Called from the pool's threads,
 * perhaps while one of the calls above waits for the pool. VKW_NOT_FOUND if no fleet has it. */
enum vkw_code sync_fetch_module(struct sync *sync, struct app *app, const struct vkw_hash *module,
                                struct vkw_error *err);

/* How far a subscribed app has been primed for a target. The numbers are stored. */
enum primed {
    PRIMED_NOT = 0,     /* 1 means the same */
    PRIMED_FULLY = 2,   /* after fetching what the fleet had */
    PRIMED_OFFLINE = 3, /* without the fleet */
};

enum primed sync_primed(struct store *store, const struct app *app, const struct vkw_hash *target);
enum vkw_code sync_set_primed(struct store *store, const struct app *app,
                              const struct vkw_hash *target, enum primed primed,
                              struct vkw_error *err);

bool sync_has_joined(struct sync *sync);
/* After the database has lost entries: the next sync compares everything with the fleet again. */
enum vkw_code sync_recover(struct sync *sync, struct vkw_error *err);

/* These do not block. */
void sync_notice_outbox(struct sync *sync);
/* The app may have become one that is followed. */
void sync_notice_app(struct sync *sync);
/* As sync_fetch_app with no wait, unless such a fetch has only just ended. */
void sync_notice_launch(struct sync *sync, struct app *app, const struct vkw_target *target);
void sync_notice_targets(struct sync *sync);
void sync_notice_loss(struct sync *sync, struct pack_set *set);

struct fleet_status {
    struct vkw_hash id; /* its authority */
    uint64_t head_issued_ms, head_expires_ms;
    struct vkw_text url;
    struct vkw_text fleet; /* for a person; empty unless joined */
    struct vkw_text problem;
};

/* False if no fleet has this slot, which is below SYNC_FLEETS_MAX. */
bool sync_fleet_status(struct sync *sync, size_t slot, struct fleet_status *status);

/* Of all fleets together. */
struct sync_status {
    struct vkw_text fleet; /* empty unless joined */
    struct vkw_text problem;
};

void sync_status(struct sync *sync, struct sync_status *status);

#endif
