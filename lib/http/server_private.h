/* What the files of the HTTP server share. */
#ifndef VKW_HTTP_SERVER_PRIVATE_H
#define VKW_HTTP_SERVER_PRIVATE_H

#include <libwebsockets.h>

#include "lib/http/server.h"

/* listener.c */

/* `host` is NULL for every address. */
enum vkw_code listener_open(const char *host, const char *port, int *listener,
                            struct vkw_error *err);
/* Raises the process's limit on descriptors, and gives how many connections that allows. */
size_t listener_claim_descriptors(void);

/* headers.c */

/* Empty if it is absent or too long. */
void header_copy(struct lws *connection, enum lws_token_indexes token, char *out, size_t capacity);
/* `prefix` is taken off the path if it is there. */
void headers_read(struct lws *connection, const char *path, const char *prefix,
                  struct http_request *request);
/* `room` is for libwebsockets, with LWS_PRE bytes before it. `last` ends the connection. */
bool headers_send(struct lws *connection, const struct http_response *response, bool last,
                  uint8_t *room, size_t size);

/* access_log.c */

void access_log_write(int fd, struct lws *connection, const struct http_request *request,
                      const struct http_response *response);

#endif
