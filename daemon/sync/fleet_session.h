/* Inside daemon/sync. A session is one conversation with one fleet, on one thread:
 *
 *     head.c    fetch the head, refuse an older one, carry out its revocations
 *     push.c    send the outbox
 *     builder.c lease, compile, publish
 *     pull.c    take new recipes, then new blobs (pull_blobs.c), through download.c
 *     report.c  tell the fleet this machine's targets and counters
 *
 * Each step can be cut at any point and run again: what it has done is recorded (state.h) only
 * after the work itself is stored. */
#ifndef VKW_DAEMON_SYNC_FLEET_SESSION_H
#define VKW_DAEMON_SYNC_FLEET_SESSION_H

#include "daemon/sync/membership.h"
#include "lib/fleet/fetch.h"

struct fleet_session {
    struct sync *sync;
    struct membership *membership;
    struct store *store;
    struct task *task;
    uint64_t joins;
    struct vkw_buffer record_bytes;
    struct membership_record record;
    struct vkw_invite invite;
    struct vkw_url mirror; /* empty if reads go to the server */
    struct vkw_http_transfer transfer;
    atomic_bool aborted;  /* ends a download that nobody needs any more */
    uint64_t grace_until; /* if set, requests end then and not on cancelling */
    struct vkw_http *server;
    struct vkw_http *reads;
    struct vkw_arena head_arena;
    Vkw__Head *head;
    bool wrote;           /* the fleet's head has moved past `head` */
    uint64_t retry_in_ms; /* when other builders' leases may end; 0 for no such wish */
    struct vkw_text warning;
};

/* One app in the session's head. It does not point into the head. Starts as {0}. */
struct remote_app {
    struct fleet_session *session;
    struct vkw_path folder;
    struct vkw_source source;
    struct vkw_arena arena;
    uint64_t epoch;
    struct vkw_hash name; /* of the manifest */
    Vkw__Manifest *manifest;
};

/* fleet_session.c */

/* Uses no network. `session` starts as {0}; finish it even after a failure. `membership` may be
 * NULL, and set before the first request. */
enum vkw_code session_open(struct fleet_session *session, struct sync *sync,
                           struct membership *membership, struct task *task,
                           struct vkw_bytes record, struct vkw_error *err);
/* The same with the membership's record. VKW_NOT_FOUND if it has none. */
enum vkw_code session_resume(struct fleet_session *session, struct membership *membership,
                             struct task *task, struct vkw_error *err);
void fleet_session_finish(struct fleet_session *session);

/* Changes when the fleet does. */
uint64_t session_head_version(const struct fleet_session *session);
/* Logs it, and keeps the first for whoever waits. */
void session_warn(struct fleet_session *session, const char *format, ...) VKW_PRINTF(2, 3);
/* Posts to "v1/apps/APP/ACTION", or with no app to "v1/ACTION". `reply_type` may be NULL. */
enum vkw_code session_post(struct fleet_session *session, const struct app *app, const char *action,
                           const void *message, const ProtobufCMessageDescriptor *reply_type,
                           struct vkw_arena *arena, void **reply, struct vkw_error *err);
/* Sends the records in `body` as one bundle, and empties it. Blobs have a target. */
enum vkw_code session_upload(struct fleet_session *session, const struct app *app,
                             const struct vkw_target *target, struct vkw_buffer *body,
                             struct vkw_error *err);

/* VKW_NOT_FOUND if the head has no such app. */
enum vkw_code remote_app_open(struct remote_app *remote, struct fleet_session *session,
                              const struct vkw_hash *app, struct vkw_error *err);
void remote_app_finish(struct remote_app *remote);
/* Removes from the app's folder what its manifest no longer names. */
void remote_app_tidy(const struct remote_app *remote);
/* Removes the files in a source's folder that are not in `keep`, a set of names. */
void remote_app_prune(const struct vkw_source *source, const struct vkw_map *keep);

/* head.c */

/* One conditional request. Replaces session->head. */
enum vkw_code head_refresh(struct fleet_session *session, struct vkw_error *err);
/* The head that was last accepted. Uses no network. */
enum vkw_code head_load(struct fleet_session *session, struct vkw_error *err);
/* That, or else a new one. */
enum vkw_code head_recall(struct fleet_session *session, struct vkw_error *err);
/* Fetches the head of a fleet that is being joined, and only if it is good, stores the record. */
enum vkw_code head_join(struct fleet_session *session, struct vkw_error *err);
/* The authority of the head that was last accepted, or zeros. */
struct vkw_hash head_authority(const struct membership *membership);
bool head_is_revoked(const struct membership *membership, const struct vkw_hash *signer);
/* Under sync->trust. Removes all that the fleet's builders signed. */
enum vkw_code trust_drop_all(struct membership *membership, struct vkw_error *err);
/* Takes sync->trust, to store what `signer` signed. On failure the lock is not held. */
enum vkw_code trust_enter(struct fleet_session *session, const struct vkw_hash *signer,
                          struct vkw_error *err);
void trust_leave(struct fleet_session *session);

/* download.c */

/* Downloads and checks one bundle while the one before it is visited. */
struct bundle_download {
    const struct vkw_source *source;
    Vkw__BundleList__Entry *const *entries;
    size_t count;
    const struct vkw_signing_context *signing; /* for blobs */
    const char *stage;                         /* for progress, which counts bytes */
    uint64_t done;
    uint64_t total;
    enum vkw_code (*visit)(void *context, const Vkw__BundleList__Entry *entry,
                           const struct vkw_bundle *bundle, struct vkw_error *err);
    void *context;
};

enum vkw_code bundle_download_run(struct fleet_session *session, struct bundle_download *job,
                                  struct vkw_error *err);

/* The steps. Those that pull or push need the membership's `transfer`. */

struct sharing;
enum vkw_code push_app(struct fleet_session *session, const struct sharing *sharing,
                       struct app *app, struct vkw_error *err);
bool push_is_pending(struct store *store, const struct app *app);
/* With `check`, both also fetch again what has gone missing since it was fetched. */
enum vkw_code pull_recipes(struct remote_app *remote, struct app *app, bool check,
                           struct vkw_error *err);
enum vkw_code pull_blobs(struct remote_app *remote, struct app *app,
                         const struct vkw_target *target, bool check, struct vkw_error *err);
/* Recipes, then blobs for the app's targets, unless `choice` is NULL. Takes `transfer` itself. */
enum vkw_code pull_app(struct fleet_session *session, struct app *app,
                       const struct target_choice *choice, bool check, struct vkw_error *err);
/* About how many uses build_app will have to build, on all of the devices. */
uint64_t build_count_missing(struct fleet_session *session, const struct vkw_hash *id,
                             const struct device_list *devices);
/* Adds to `compiled`, `unsupported` and `failed`. */
enum vkw_code build_app(struct fleet_session *session, const struct vkw_hash *id,
                        const struct probed_device *device, struct totals *totals,
                        struct vkw_error *err);
bool report_is_sent(const struct fleet_session *session);
/* Sends nothing if the fleet knows it already. */
enum vkw_code report_send(struct fleet_session *session, const struct device_list *devices,
                          struct vkw_error *err);

/* run.c */

/* Whether this machine keeps up with the app's blobs: it was prefetched, has run here, or is a game
 * of a Steam library. */
bool app_is_followed(const struct app *app);
/* The steps for every app. One app's failure does not keep the others from theirs. */
enum vkw_code run_sync(struct fleet_session *session, struct totals *totals, struct vkw_error *err);
/* Subscribes to the app, and takes what the fleet has of it. */
enum vkw_code run_prefetch(struct fleet_session *session, struct app *app,
                           const struct target_choice *choice, struct vkw_error *err);

/* sync.c */

/* Records how talking to the fleet went, and plans the next sync. */
void session_conclude(const struct fleet_session *session, enum vkw_code code,
                      const struct vkw_error *err);
/* Other failures are about one app. */
bool is_about_fleet(enum vkw_code code);
/* A whole sync. `session` starts as {0}. */
enum vkw_code session_sync(struct fleet_session *session, struct membership *membership,
                           struct task *task, struct totals *totals, struct vkw_error *err);

#endif
