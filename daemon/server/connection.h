/* The server's state, shared by server.c (listening), connection.c (bytes) and dispatch.c (calls).
 * All of it belongs to the loop's thread unless it says otherwise. */
#ifndef VKW_DAEMON_SERVER_CONNECTION_H
#define VKW_DAEMON_SERVER_CONNECTION_H

#include "daemon/server/call.h"
#include "daemon/server/server.h"

#define LISTENERS_MAX 16
/* Output that a client has not taken. Past this its requests wait, and so do calls that stream. */
#define BACKLOG_MAX VKW_MIB

struct listener {
    struct server *server;
    uv_poll_t poll;
    int fd;
    bool tcp;
    struct vkw_path path; /* to remove at the end, if we made it */
};

/* Freed when it is closed, its handles have closed, and its last call has ended. */
struct connection {
    struct server *server;
    LIST_ENTRY(connection) link;
    uv_poll_t poll;
    uv_timer_t timer;
    int events;
    int open_handles;
    struct vkw_channel channel;
    struct client_info client;
    bool greeted;
    bool ended; /* no more input will come; what has come is still carried out */
    bool deaf;  /* output is dropped */
    bool closed;
    bool stepped;    /* a frame was taken or the output ran dry since the timer was last set */
    size_t reserved; /* of the server's memory for large frames */

    LIST_HEAD(, call) calls;
    bool busy; /* a call is at EXEC_CONTEXT_POOL */
    unsigned threads;
    size_t held; /* by the requests of those threads */
    bool plays;  /* it has opened packs */
    struct pack_set *watched;
    uint64_t generation;

    /* Under the server's mutex: what calls on other threads have streamed. */
    struct vkw_buffer streamed;
    struct vkw_fds streamed_fds;
    size_t backlog;
};

struct server {
    struct daemon *daemon;
    uv_loop_t *loop;
    uv_async_t wake;
    uv_timer_t accept_timer;
    struct vkw_tls_server *tls;
    struct credentials *credentials;
    bool has_admin_group;
    gid_t admin_group;
    size_t listener_count;
    struct listener listeners[LISTENERS_MAX];
    LIST_HEAD(, connection) connections;
    _Atomic uint64_t connection_count;
    unsigned players;
    bool stopping;

    pthread_mutex_t mutex;
    pthread_cond_t drained;
    struct vkw_map names_made; /* a count for each peer's id */
    bool wake_closed;
    struct call *ended_calls;
};

/* Takes the descriptor. */
void connection_open(struct server *server, int fd, bool tcp);
/* Carries out what has come, writes what it can, and waits for what it needs next. May close it. */
void connection_step(struct connection *connection);
/* Says why, if that needs no waiting, and closes. */
void connection_refuse(struct connection *connection, const struct vkw_error *err);
void connection_close(struct connection *connection);
void connection_release_if_done(struct connection *connection);
void connection_send(struct connection *connection, const Vkw__Reply *reply);

/* Starts the call in a frame. A failure ends the connection. */
enum vkw_code dispatch_frame(struct connection *connection, struct vkw_bytes frame,
                             struct vkw_error *err);
/* Takes up what other threads have left: ended calls, streamed replies, changed packs. */
void dispatch_wake(uv_async_t *wake);
void dispatch_cancel_all(struct connection *connection);

/* Needs the mutex. */
void server_wake(struct server *server);
void server_close_if_done(struct server *server);

/* Who is on the other end of a new Unix connection. */
enum vkw_code admit_identify(const struct server *server, int fd, struct peer *peer,
                             struct vkw_error *err);
/* Whether a new connection may bring a descriptor with its first bytes. */
bool admit_takes_descriptors(void);
/* After the first bytes: learns the peer's owner, and takes no more descriptors. */
void admit_owner(struct connection *connection);
/* Each refuses with VKW_LIMIT where the peer has had its share. */
enum vkw_code admit_connection(const struct connection *connection, struct vkw_error *err);
enum vkw_code admit_frame(struct connection *connection, size_t size, struct vkw_error *err);
enum vkw_code admit_thread(const struct connection *connection, struct vkw_error *err);
/* Before a peer makes an app or a pack set, which last as long as the daemon. From any thread. */
enum vkw_code admit_name(struct server *server, const struct peer *peer, struct vkw_error *err);

#endif
