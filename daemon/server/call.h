/* One request, from its frame to its last reply.
 *
 * A handler runs where its table entry says, and may ask to be run again from its start at a later
 * context. */
#ifndef VKW_DAEMON_SERVER_CALL_H
#define VKW_DAEMON_SERVER_CALL_H

#include <sys/queue.h>
#include <uv.h>

#include "daemon/jobs/count_ready.h"
#include "daemon/server/daemon.h"
#include "lib/worker_client/device_probe.h"

enum exec_context {
    EXEC_CONTEXT_LOOP, /* it must not block */
    EXEC_CONTEXT_POOL, /* on libuv's threads: it may wait for the disk, and so does the next request
                        */
    EXEC_CONTEXT_THREAD, /* on its own: it may wait for anything, and later requests overtake it */
};

struct peer {
    uint64_t id; /* a user id, or a number made from a TCP credential */
    pid_t pid;
    bool admin;
    bool remote;
    bool has_owner;
    struct vkw_hash owner; /* of the blobs that are made on its side */
};

/* What a connection's Hello settled. It does not change afterwards. */
struct client_info {
    struct peer peer;
    char app[VKW_APP_MAX + 1];
    bool has_target;
    struct vkw_target target;
    uint64_t connected_us; /* Unix time */
    bool has_profile;
    struct vkw_hash profile;
};

struct call {
    struct task task;
    struct daemon *daemon;
    const struct client_info *client;
    const Vkw__Request *request;
    struct vkw_arena arena;
    enum exec_context runs_on;
    /* For the handler to fill in. */
    Vkw__Reply reply;
    struct vkw_fds fds;
    struct pack_set *watched; /* tell the client when this is past `generation` */
    uint64_t generation;

    struct connection *connection;
    LIST_ENTRY(call) link;
    struct call *next_ended;
    size_t size; /* of its frame */
    enum exec_context moves_to;
    uv_work_t work;
    pthread_t thread;
    uint64_t progress_at;
    struct vkw_error err;
    Vkw__Error error;
};

typedef enum vkw_code call_handler(struct call *call, struct vkw_error *err);

/* Runs the handler at the call's context. If `moves_to` is then another, it must run
 * again there.
 */
void call_run(struct call *call);
/* Makes `err` the reply. */
void call_fail(struct call *call);

/* For handlers. Return what this gives, having changed nothing. */
enum vkw_code call_escalate(struct call *call, enum exec_context runs_on);
/* Gives the reply a new body, and returns it. NULL when out of memory. */
void *call_reply(struct call *call, Vkw__Reply__BodyCase body);
/* A copy that lasts until the reply is sent. NULL when out of memory. */
char *call_text(struct call *call, const char *text);
enum vkw_code call_reply_done(struct call *call, const char *text, struct vkw_error *err);
enum vkw_code call_reply_totals(struct call *call, const struct totals *totals,
                                struct vkw_error *err);
/* Sends a reply that is not the last, and waits while the client is behind. At EXEC_CONTEXT_THREAD
 * only. */
enum vkw_code call_stream(struct call *call, Vkw__Reply *reply, struct vkw_error *err);
/* The same for a local client, with a descriptor, which it takes. Does not wait. Any thread may
 * call it while the handler runs. */
enum vkw_code call_stream_fd(struct call *call, Vkw__Reply *reply, int fd, struct vkw_error *err);

/* These four do not block. The name is "" if none was given. */
const char *call_app_name(const struct call *call);
/* An app that may not exist yet. */
enum vkw_code call_any_app(struct call *call, struct app **app, struct vkw_error *err);
/* Its pack set for a target, which may not exist yet either. */
enum vkw_code call_pack_set(struct call *call, struct app *app, const struct vkw_hash *target,
                            struct pack_set **set, struct vkw_error *err);
enum vkw_code call_known_app(struct call *call, struct app **app, struct vkw_error *err);
/* The client's target, or else the app's first, which need not be one of the daemon's. It may
 * escalate. */
enum vkw_code call_target(struct call *call, struct vkw_target *target, struct vkw_error *err);
/* The same as one of the daemon's devices. Blocks. */
enum vkw_code call_device(struct call *call, struct probed_device *device, struct vkw_error *err);
/* The targets that the request is about, and how to find them again. These block. */
enum vkw_code call_app_targets(struct call *call, struct app *app, struct app_targets *targets,
                               struct vkw_error *err);
enum vkw_code call_target_choice(struct call *call, struct app *app, struct target_choice *choice,
                                 struct vkw_error *err);
/* Notes that the app runs on the client's target. `profile` may be NULL, and stands in for that of
 * a client that names none. Blocks. */
void call_note_sighting(struct call *call, struct app *app, const struct vkw_hash *profile);

enum vkw_code call_check_admin(const struct call *call, const char *doing, struct vkw_error *err);
/* For what decides whose code other programs run. Reads /proc. */
enum vkw_code call_check_unsandboxed(const struct call *call, const char *doing,
                                     struct vkw_error *err);
enum vkw_code call_check_enabled(const struct app *app, struct vkw_error *err);
enum vkw_code call_check_batch(size_t count, struct vkw_error *err);
enum vkw_code call_parse_hash(ProtobufCBinaryData field, struct vkw_hash *hash,
                              struct vkw_error *err);
enum vkw_code call_parse_use(const Vkw__Use *message, struct vkw_pipeline_key *use,
                             struct vkw_error *err);

call_handler handle_lookup, handle_submit, handle_imports, handle_get_blobs, handle_open_packs,
    handle_report, handle_status, handle_apps, handle_stats, handle_settings, handle_prime,
    handle_verify, handle_export, handle_join, handle_sync, handle_prefetch, handle_manage,
    handle_check, handle_quarantine, handle_credential, handle_put_blob, handle_try_worker,
    handle_first_uses, handle_get_first_uses, handle_plan_join, handle_leave, handle_fetch,
    handle_fleet_apps, handle_run, handle_explain;

#endif
