/* The Common Log Format, and then the seconds until the reply began. */
#include <time.h>

#include "lib/http/server_private.h"
#include "lib/util/clock.h"
#include "lib/util/file.h"

/* As one field, whatever it holds. */
static void add_escaped(struct vkw_buffer *line, const char *text)
{
    if (!*text)
        vkw_buffer_byte(line, '-');
    for (const unsigned char *at = (const unsigned char *)text; *at; at++)
        vkw_buffer_printf(line, *at <= ' ' || *at > '~' || strchr("\"\\", *at) ? "\\x%02X" : "%c",
                          *at);
}

void access_log_write(int fd, struct lws *connection, const struct http_request *request,
                      const struct http_response *response)
{
    char peer[64] = "-", date[40] = "";
    struct tm parts;
    lws_get_peer_simple(connection, peer, sizeof peer);
    if (gmtime_r(&(time_t){time(NULL)}, &parts))
        strftime(date, sizeof date, "%d/%b/%Y:%H:%M:%S +0000", &parts);
    static const char *const methods[] = {"-", "GET", "POST"};
    VKW_AUTO(vkw_buffer) line = {0};
    vkw_buffer_printf(&line, "%s - ", peer);
    add_escaped(&line, response->user);
    vkw_buffer_printf(&line, " [%s] \"%s ", date,
                      request->headers_only ? "HEAD" : methods[request->method]);
    add_escaped(&line, request->path);
    vkw_buffer_printf(&line, " HTTP/1.1\" %d %ju %.3f\n", response->status,
                      (uintmax_t)(request->headers_only ? 0 : response->size),
                      (double)(vkw_now_us() - request->arrived_us) / 1e6);
    if (!line.failed)
        vkw_write_all(fd, line.data, line.size);
}
