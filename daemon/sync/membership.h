/* Inside daemon/sync: the fleets that the daemon is in. Each has a slot, and with it a folder,
 * notes (state.h), locks and a background thread of its own, so that no fleet holds up another. */
#ifndef VKW_DAEMON_SYNC_MEMBERSHIP_H
#define VKW_DAEMON_SYNC_MEMBERSHIP_H

#include "daemon/sync/sync.h"
#include "lib/fleet/invite.h"
#include "lib/http/client.h"

#define NO_FLEET "this daemon has joined no fleet; give an invite to \"vkwarm join\""

/* Held across the network. A cancelled task stops waiting for it. */
struct sync_lock {
    bool taken;
};

struct membership {
    struct sync *sync;
    uint8_t slot;
    _Atomic enum vkw_role role;    /* 0 unless joined */
    _Atomic uint64_t module_bytes; /* received for the workers */
    _Atomic uint64_t built; /* the version of the head in which a builder last looked for work */
    /* Blobs may be gone: the next sync compares each pack set with what was fetched for it. */
    atomic_bool check_pack_sets;

    /* Taken in this order. Only the holder of `run` may wait for the workers. */
    struct sync_lock run;      /* a whole sync, a join or a leave */
    struct sync_lock transfer; /* pushing, or pulling recipes and blobs */
    struct sync_lock modules;  /* fetching SPIR-V */

    /* Guarded by `modules`: a failure that is given again, untried, for a while. */
    struct vkw_error module_failure;
    _Atomic uint64_t module_failure_until;

    /* Guarded by sync->joining. */
    bool occupied;         /* joined, or its file is damaged */
    bool dropped_in;       /* its invite is in a fleets.d */
    struct vkw_hash fleet; /* the authority */

    /* Guarded by sync->mutex. */
    struct vkw_buffer record; /* as in its file; empty unless joined */
    uint64_t joins;           /* changes under sync->trust too */
    struct fleet_status status;
    unsigned waiters;  /* commands that are running; the background gives way to them */
    uint64_t due;      /* of the next background sync */
    uint64_t poll_due; /* of a builder's next look at the head */
    unsigned failures;
    struct task background;
    pthread_t thread;
    pthread_t launch_thread;
    bool syncing;
    bool started;
    bool launch_thread_started;
};

#define LAUNCHES_MAX 16

/* A fetch for a program that starts. The sets have a bit for each slot. */
struct launch {
    struct app *app;
    struct vkw_target target;
    uint64_t began;
    uint64_t ended;
    uint32_t pending;  /* the fleets that are yet to give what they have */
    uint32_t doubtful; /* those that failed last time, and have not answered since */
};

struct sync {
    struct sync_setup setup;
    struct vkw_rate_limit rate_limit;
    atomic_bool stopping;
    struct sync_lock joining; /* before a membership's locks */
    /* Held to accept a head and to install a builder's work, so that a revocation misses none. */
    pthread_mutex_t trust;
    pthread_mutex_t mutex;
    pthread_cond_t changed;
    struct launch launches[LAUNCHES_MAX]; /* guarded by the mutex */
    struct task launch_task;
    struct membership memberships[SYNC_FLEETS_MAX];
};

#define EACH_SLOT(name, sync)                                                                      \
    for (struct membership * (name) = (sync)->memberships;                                         \
         (name) < (sync)->memberships + SYNC_FLEETS_MAX; (name)++)

/* What a membership's file says. Starts as {0}. */
struct membership_record {
    struct vkw_url mirror;
    bool dropped_in;
    struct vkw_bytes
        apps; /* those chosen to be reported, each with a newline; empty for no choice */
    struct vkw_bytes invite;
};

/* record.c */

void membership_record_write(const struct membership_record *record, struct vkw_buffer *out);
/* `record` points into `bytes`. */
enum vkw_code membership_record_parse(struct vkw_bytes bytes, struct membership_record *record,
                                      struct vkw_error *err);
bool membership_record_names(const struct membership_record *record, const char *app);

/* sync.c */

enum vkw_code sync_lock_take(struct sync *sync, struct sync_lock *lock, struct task *task,
                             struct vkw_error *err);
void sync_lock_release(struct sync *sync, struct sync_lock *lock);
struct vkw_path membership_path(const struct membership *membership, const char *name);
/* Starts its thread if need be, and has it sync soon. */
enum vkw_code membership_start(struct membership *membership, struct vkw_error *err);
/* Between these two a command runs, and the background does not. */
void membership_hold(struct membership *membership);
void membership_release(struct membership *membership);
/* Packs were removed on this fleet's account. Every fleet is asked again for what they held. */
void membership_notice_loss(struct membership *membership);

/* join.c */

/* Reads the slot's file. One that cannot be read is a problem to show, and no reason not to serve.
 */
void membership_recall(struct membership *membership);
struct fleet_session;
/* Sets what `vkwarm status` says of the session's fleet: its address, and its head if it has one.
 */
void membership_describe(const struct fleet_session *session);
/* Under sync->trust. Makes `record` the slot's, on the disk too. */
enum vkw_code membership_store(struct membership *membership, struct vkw_bytes record,
                               struct vkw_error *err);
/* These two need sync->joining. The first uses no network, and yields to a `vkwarm join`,
 * and to the invites of the slots that are `settled`. */
enum vkw_code membership_drop_in(struct sync *sync, struct vkw_bytes invite, const bool *settled,
                                 struct membership **joined, struct vkw_error *err);
enum vkw_code membership_leave(struct membership *membership, struct task *task,
                               struct vkw_error *err);

/* drop_in.c */

/* Joins the fleets of the invites in each fleets.d, and leaves those whose invite is gone. */
void drop_ins_apply(struct sync *sync);

#endif
