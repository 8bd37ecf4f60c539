/* The running server, and what its request handlers share. */
#ifndef VKW_FLEET_SERVER_H
#define VKW_FLEET_SERVER_H

#include <pthread.h>

#include "fleet/index.h"
#include "fleet/leases.h"
#include "fleet/members.h"
#include "lib/serve/http.h"

struct server {
    const struct home *home;

    /* Guards the next four: the head as last read, for answering reads. */
    pthread_mutex_t read_lock;
    struct snapshot current;
    struct vkw_hex tag; /* of the whole head */
    uint64_t fresh_until;
    struct vkw_map members; /* records that were read under the current roster */

    /* One writer at a time uses the index and the leases. Taken before `read_lock`. */
    pthread_mutex_t write_lock;
    struct vkw_db *index;
    struct leases leases;
};

/* A request whose member, role and app were accepted. */
struct call {
    struct server *server;
    const struct http_request *request;
    struct http_response *response; /* its status is 200 unless the handler says otherwise */
    struct vkw_arena arena;
    const Vkw__Member *member;
    struct vkw_hash app; /* if the path names one */
    struct vkw_hash name;
};

/* Serves until SIGTERM or SIGINT. `listen` is HOST:PORT, or NULL for the setting. */
enum vkw_code server_run(const struct home *home, const char *listen, struct vkw_error *err);

void server_init(struct server *server, const struct home *home);
void server_finish(struct server *server);

/* The member behind a token, if it is in good standing. Also freshens `current`. */
enum vkw_code server_admit(struct server *server, const struct token *token,
                           struct vkw_arena *arena, Vkw__Member **member, struct vkw_error *err);
/* tree_change under the write lock. The next read sees the change. */
enum vkw_code server_change(struct server *server, tree_edit *edit, void *context,
                            struct vkw_error *err);

/* The request's body as a message in the call's arena. */
enum vkw_code call_parse(struct call *call, const ProtobufCMessageDescriptor *type, void **message,
                         struct vkw_error *err);
enum vkw_code call_reply(struct call *call, const void *message, struct vkw_error *err);

/* The callbacks of struct http_options, with a server as their context (routes.c). */
size_t routes_admit(void *context, const struct http_request *request,
                    struct http_response *response);
void routes_handle(void *context, const struct http_request *request,
                   struct http_response *response);

/* Handlers. A failure becomes the response. */
enum vkw_code serve_head(struct call *call, struct vkw_error *err);
enum vkw_code serve_offer(struct call *call, struct vkw_error *err);
enum vkw_code serve_recipes(struct call *call, struct vkw_error *err);
enum vkw_code serve_blobs(struct call *call, struct vkw_error *err);
enum vkw_code serve_lease(struct call *call, struct vkw_error *err);
enum vkw_code serve_report(struct call *call, struct vkw_error *err);

#endif
