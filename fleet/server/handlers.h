/* One request to the server, and the handler of each route. */
#ifndef VKW_FLEET_SERVER_HANDLERS_H
#define VKW_FLEET_SERVER_HANDLERS_H

#include "fleet/server/server.h"

/* A request whose member, role and app were accepted. */
struct http_call {
    struct fleet_server *server;
    const struct http_request *request;
    struct http_response *response; /* its status is 200 unless the handler says otherwise */
    struct vkw_arena arena;
    const Vkw__Member *member;
    struct vkw_hash app; /* if the path names one */
    struct vkw_hash name;
    enum route_id route;
};

/* The request's body as a message in the call's arena. */
enum vkw_code call_parse(struct http_call *call, const ProtobufCMessageDescriptor *type,
                         void **message, struct vkw_error *err);
enum vkw_code call_reply(struct http_call *call, const void *message, struct vkw_error *err);

/* The callbacks of struct http_options, with a server as their context (routes.c). */
size_t routes_admit(void *context, const struct http_request *request,
                    struct http_response *response);
void routes_handle(void *context, const struct http_request *request,
                   struct http_response *response);

/* Handlers. A failure becomes the response. */
enum vkw_code serve_head(struct http_call *call, struct vkw_error *err);
enum vkw_code serve_offer(struct http_call *call, struct vkw_error *err);
enum vkw_code serve_recipes(struct http_call *call, struct vkw_error *err);
enum vkw_code serve_blobs(struct http_call *call, struct vkw_error *err);
enum vkw_code serve_lease(struct http_call *call, struct vkw_error *err);
enum vkw_code serve_report(struct http_call *call, struct vkw_error *err);
enum vkw_code serve_health(struct http_call *call, struct vkw_error *err);
enum vkw_code serve_metrics(struct http_call *call, struct vkw_error *err);
enum vkw_code serve_status(struct http_call *call, struct vkw_error *err);
enum vkw_code serve_dashboard(struct http_call *call, struct vkw_error *err);

#endif
