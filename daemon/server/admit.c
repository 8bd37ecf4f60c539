/* Who a peer is, and its share of the daemon. No one user can take more than half of anything. */
#include <unistd.h>

#include "daemon/server/connection.h"

#define CONNECTIONS_MAX 2048
#define CONNECTIONS_PER_PROCESS 256
#define UNAUTHENTICATED_MAX 64 /* TCP connections that have shown no credential yet */
#define LARGE_FRAMES_MEMORY (512 * VKW_MIB)
#define THREADS_MAX 512
#define THREADS_PER_CONNECTION 64
#define NAMES_PER_USER 1024
#define GROUPS_MAX 1024

static bool is_in_group(int fd, const struct ucred *user, gid_t group)
{
    gid_t groups[GROUPS_MAX];
    socklen_t size = sizeof groups;
    if (getsockopt(fd, SOL_SOCKET, SO_PEERGROUPS, groups, &size) != 0)
        size = 0;
    for (size_t i = 0; i < size / sizeof *groups; i++)
        if (groups[i] == group)
            return true;
    return user->gid == group;
}

enum vkw_code admit_identify(const struct server *server, int fd, struct peer *peer,
                             struct vkw_error *err)
{
    struct ucred user;
    socklen_t size = sizeof user;
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &user, &size) != 0)
        return vkw_fail_errno(err, "cannot tell who you are");
    *peer = (struct peer){user.uid, user.pid};
    peer->admin = user.uid == 0 || user.uid == geteuid() ||
                  (server->has_admin_group && is_in_group(fd, &user, server->admin_group));
    return VKW_OK;
}

struct share {
    size_t connections, of_process, memory, threads;
};

static void add_up(const struct connection *asking, struct share *own, struct share *all)
{
    const struct peer *peer = &asking->client.peer;
    *own = *all = (struct share){0};
    for (const struct connection *other = LIST_FIRST(&asking->server->connections); other;
         other = LIST_NEXT(other, link)) {
        const struct peer *its = &other->client.peer;
        struct share *shares[] = {all,
                                  its->id == peer->id && its->remote == peer->remote ? own : NULL};
        for (size_t i = 0; i < VKW_COUNT(shares) && shares[i]; i++) {
            shares[i]->connections++;
            shares[i]->of_process += its->pid && its->pid == peer->pid;
            shares[i]->memory += other->reserved + other->held;
            shares[i]->threads += other->threads;
        }
    }
}

enum vkw_code admit_connection(const struct connection *connection, struct vkw_error *err)
{
    struct share own, all;
    add_up(connection, &own, &all);
    const struct peer *peer = &connection->client.peer;
    if (own.of_process > CONNECTIONS_PER_PROCESS)
        return vkw_fail(err, VKW_LIMIT, "past the limit of %d connections from one process",
                        CONNECTIONS_PER_PROCESS);
    if (own.connections > (peer->remote && !peer->id ? UNAUTHENTICATED_MAX : CONNECTIONS_MAX / 2) ||
        all.connections > CONNECTIONS_MAX)
        return vkw_fail(err, VKW_LIMIT,
                        "past the limit of %d connections, or half that for one user",
                        CONNECTIONS_MAX);
    return VKW_OK;
}

enum vkw_code admit_frame(struct connection *connection, size_t size, struct vkw_error *err)
{
    struct share own, all;
    connection->reserved = 0;
    add_up(connection, &own, &all);
    if (own.memory + size > LARGE_FRAMES_MEMORY / 2 || all.memory + size > LARGE_FRAMES_MEMORY)
        return vkw_fail(err, VKW_LIMIT, "too many large messages are under way; try again later");
    connection->reserved = size;
    return VKW_OK;
}

enum vkw_code admit_thread(const struct connection *connection, struct vkw_error *err)
{
    struct share own, all;
    add_up(connection, &own, &all);
    if (connection->threads >= THREADS_PER_CONNECTION || own.threads >= THREADS_MAX / 2 ||
        all.threads >= THREADS_MAX)
        return vkw_fail(err, VKW_LIMIT, "too many long requests are under way; try again later");
    return VKW_OK;
}

enum vkw_code admit_name(struct server *server, const struct peer *peer, struct vkw_error *err)
{
    if (peer->admin)
        return VKW_OK;
    pthread_mutex_lock(&server->mutex);
    uint64_t *made = vkw_map_put(&server->names_made, &peer->id, NULL);
    bool allowed = made && ++*made <= NAMES_PER_USER;
    pthread_mutex_unlock(&server->mutex);
    if (allowed)
        return VKW_OK;
    return vkw_fail(err, VKW_LIMIT, "past the limit of %d new apps and targets for one user",
                    NAMES_PER_USER);
}
