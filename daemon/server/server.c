#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <netdb.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "daemon/server/connection.h"
#include "daemon/server/credentials.h"
#include "lib/net/tls.h"
#include "lib/util/log.h"

#define ACCEPTS_PER_TURN 32
#define ACCEPT_PAUSE_MS 100

static void on_acceptable(uv_poll_t *poll, int status, int events);

static void resume_accepting(uv_timer_t *timer)
{
    struct server *server = timer->data;
    for (size_t i = 0; i < server->listener_count; i++)
        uv_poll_start(&server->listeners[i].poll, UV_READABLE, on_acceptable);
}

static void on_acceptable(uv_poll_t *poll, int status, int events)
{
    (void)status, (void)events;
    struct listener *listener = poll->data;
    for (int i = 0; i < ACCEPTS_PER_TURN; i++) {
        int fd = accept4(listener->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0) {
            connection_open(listener->server, fd, listener->tcp);
            continue;
        }
        /* Out of descriptors, the socket stays readable and would spin the loop. */
        if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
            uv_poll_stop(poll);
            uv_timer_start(&listener->server->accept_timer, resume_accepting, ACCEPT_PAUSE_MS, 0);
        }
        return;
    }
}

/* Takes the descriptor. `path` is "" if it is not ours to remove. */
static enum vkw_code add_listener(struct server *server, int fd, bool tcp, const char *path,
                                  struct vkw_error *err)
{
    struct listener *listener = &server->listeners[server->listener_count];
    if (server->listener_count == LISTENERS_MAX ||
        uv_poll_init(server->loop, &listener->poll, fd)) {
        close(fd);
        return vkw_fail(err, VKW_LIMIT, "cannot listen on more than %d sockets", LISTENERS_MAX);
    }
    server->listener_count++;
    listener->server = server;
    listener->poll.data = listener;
    listener->fd = fd;
    listener->tcp = tcp;
    listener->path = vkw_path("%s", path);
    if (tcp && !server->tls)
        VKW_TRY(vkw_tls_server_create(credentials_find, server->credentials, &server->tls, err));
    uv_poll_start(&listener->poll, UV_READABLE, on_acceptable);
    return VKW_OK;
}

/* What a killed daemon left is removed. A live daemon's socket, and any other file, is not. */
static enum vkw_code clear_path(const char *path, struct vkw_error *err)
{
    struct stat status;
    if (lstat(path, &status) != 0) {
        /* The umask is for the store. No other thread makes files yet. */
        mode_t mask = umask(022);
        enum vkw_code code = vkw_folder_make(vkw_path_parent(path).text, 0755, err);
        umask(mask);
        return code;
    }
    if (!S_ISSOCK(status.st_mode))
        return vkw_fail(err, VKW_CONFLICT, "a file that is not a socket is in the way");
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    bool stale = vkw_unix_connect(fd, path) != 0 && errno == ECONNREFUSED;
    close(fd);
    if (!stale)
        return vkw_fail(err, VKW_CONFLICT, "another daemon is listening there");
    return unlink(path) == 0 ? VKW_OK : vkw_fail_errno(err, "cannot remove the old socket");
}

static enum vkw_code listen_unix(struct server *server, const char *path, struct vkw_error *err)
{
    VKW_TRY(clear_path(path, err));
    /* Its folder decides who may connect, and peer credentials what they may do. */
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd >= 0 && vkw_unix_bind(fd, path) == 0 && chmod(path, 0666) == 0 &&
        listen(fd, SOMAXCONN) == 0)
        return add_listener(server, fd, false, path, err);
    enum vkw_code code = vkw_fail_errno(err, "cannot bind");
    close(fd);
    return code;
}

static enum vkw_code listen_tcp(struct server *server, const struct vkw_address *address,
                                struct vkw_error *err)
{
    struct addrinfo *places;
    int result = getaddrinfo(address->place.text, address->port,
                             &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &places);
    if (result)
        return vkw_fail(err, VKW_INVALID, "%s", gai_strerror(result));
    int on = 1;
    int fd = socket(places->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    bool bound = fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) == 0 &&
                 bind(fd, places->ai_addr, places->ai_addrlen) == 0 && listen(fd, SOMAXCONN) == 0;
    enum vkw_code code = bound ? VKW_OK : vkw_fail_errno(err, "cannot bind");
    freeaddrinfo(places);
    if (bound)
        return add_listener(server, fd, true, "", err);
    close(fd);
    return code;
}

static bool was_handed_over(const char *path, int count)
{
    for (int fd = SD_LISTEN_FDS_START; fd < SD_LISTEN_FDS_START + count; fd++)
        if (sd_is_socket_unix(fd, SOCK_STREAM, 1, path, 0) > 0)
            return true;
    return false;
}

static enum vkw_code listen_everywhere(struct server *server, struct vkw_error *err)
{
    const struct vkw_config *config = &server->daemon->config;
    int handed_over = sd_listen_fds(0);
    for (int fd = SD_LISTEN_FDS_START; fd < SD_LISTEN_FDS_START + handed_over; fd++) {
        if (sd_is_socket(fd, AF_UNSPEC, SOCK_STREAM, 1) <= 0)
            return vkw_fail(err, VKW_INVALID,
                            "systemd passed something that is not a listening socket");
        /* A copy, as a reload needs the socket again. */
        VKW_TRY(add_listener(server, fcntl(fd, F_DUPFD_CLOEXEC, 0),
                             sd_is_socket(fd, AF_UNIX, 0, -1) <= 0, "", err));
    }
    for (size_t i = 0; i < config->listen.count && (handed_over <= 0 || config->listen_given);
         i++) {
        struct vkw_address address;
        VKW_TRY(vkw_address_parse(config->listen.items[i], &address, err));
        if (!address.tcp && was_handed_over(address.place.text, handed_over))
            continue;
        enum vkw_code code = address.tcp ? listen_tcp(server, &address, err)
                                         : listen_unix(server, address.place.text, err);
        VKW_TRY(vkw_wrap(err, code, "cannot listen on %s", config->listen.items[i]));
        vkw_log(VKW_LOG_INFO, "listening on %s", config->listen.items[i]);
    }
    return server->listener_count ? VKW_OK : vkw_fail(err, VKW_INVALID, "listen is empty");
}

static enum vkw_code find_admin_group(struct server *server, struct vkw_error *err)
{
    const char *name = server->daemon->config.admin_group;
    if (!*name)
        return VKW_OK;
    const struct group *group = getgrnam(name);
    uint64_t number = group ? group->gr_gid : 0;
    if (!group && (!vkw_parse_number(name, &number) || number > UINT32_MAX))
        return vkw_fail(err, VKW_INVALID, "admin-group: there is no group \"%s\"", name);
    server->has_admin_group = true;
    server->admin_group = (gid_t)number;
    return VKW_OK;
}

enum vkw_code server_create(struct daemon *daemon, uv_loop_t *loop, struct server **server,
                            struct vkw_error *err)
{
    struct server *made = calloc(1, sizeof *made);
    if (!made)
        return vkw_fail_memory(err);
    *server = made;
    made->daemon = daemon;
    made->loop = loop;
    made->names_made = VKW_MAP(uint64_t, uint64_t);
    pthread_mutex_init(&made->mutex, NULL);
    pthread_cond_init(&made->drained, NULL);
    uv_async_init(loop, &made->wake, dispatch_wake);
    uv_timer_init(loop, &made->accept_timer);
    made->wake.data = made->accept_timer.data = made;
    return VKW_OK;
}

enum vkw_code server_listen(struct server *server, struct vkw_error *err)
{
    VKW_TRY(find_admin_group(server, err));
    VKW_TRY(credentials_load(server->daemon->store, &server->credentials, err));
    return listen_everywhere(server, err);
}

void server_wake(struct server *server)
{
    if (!server->wake_closed)
        uv_async_send(&server->wake);
}

void server_notice_packs(struct server *server)
{
    pthread_mutex_lock(&server->mutex);
    server_wake(server);
    pthread_mutex_unlock(&server->mutex);
}

uint64_t server_connections(struct server *server)
{
    return server->connection_count;
}

void server_close_if_done(struct server *server)
{
    if (!server->stopping || !LIST_EMPTY(&server->connections) || server->wake_closed)
        return;
    pthread_mutex_lock(&server->mutex);
    server->wake_closed = true;
    pthread_mutex_unlock(&server->mutex);
    uv_close((uv_handle_t *)&server->wake, NULL);
}

void server_stop(struct server *server)
{
    server->stopping = true;
    uv_close((uv_handle_t *)&server->accept_timer, NULL);
    for (size_t i = 0; i < server->listener_count; i++) {
        struct listener *listener = &server->listeners[i];
        uv_close((uv_handle_t *)&listener->poll, NULL);
        if (listener->path.text[0])
            unlink(listener->path.text);
        close(listener->fd);
    }
    for (struct connection *connection = LIST_FIRST(&server->connections); connection;
         connection = LIST_NEXT(connection, link))
        connection_refuse(connection,
                          &(struct vkw_error){VKW_UNAVAILABLE, "the daemon is stopping"});
    server_close_if_done(server);
}

void server_destroy(struct server *server)
{
    if (!server)
        return;
    vkw_tls_server_destroy(server->tls);
    credentials_destroy(server->credentials);
    vkw_map_finish(&server->names_made);
    free(server);
}
