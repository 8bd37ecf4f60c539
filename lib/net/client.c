#include "lib/net/client.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lib/net/owner.h"
#include "lib/util/clock.h"
#include "lib/util/text.h"

static bool is_kept_by(const char *folder, uid_t owner)
{
    struct stat status;
    return lstat(folder, &status) == 0 && S_ISDIR(status.st_mode) && status.st_uid == owner &&
           !(status.st_mode & (S_IWGRP | S_IWOTH));
}

static enum vkw_code check_daemon(int fd, const char *path, struct vkw_error *err)
{
    struct ucred peer;
    socklen_t size = sizeof peer;
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0)
        return vkw_fail_errno(err, "cannot tell who listens on %s", path);
    const char *named = secure_getenv("VKWARM_DAEMON_UID");
    uint64_t trusted;
    if (peer.uid == 0 || peer.uid == geteuid() ||
        (named && vkw_parse_number(named, &trusted) && trusted == peer.uid))
        return VKW_OK;
    struct vkw_path folder = vkw_path_parent(path);
    if (path[0] == '/' && is_kept_by(folder.text, peer.uid) &&
        is_kept_by(vkw_path_parent(folder.text).text, 0))
        return VKW_OK;
    return vkw_fail(err, VKW_DENIED,
                    "the daemon on %s runs as user %u, who is neither you nor root; "
                    "set VKWARM_DAEMON_UID=%u to trust it",
                    path, peer.uid, peer.uid);
}

static enum vkw_code open_unix(const char *path, struct vkw_channel *channel, struct vkw_error *err)
{
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return vkw_fail_errno(err, "cannot create a socket");
    enum vkw_code code;
    if (vkw_unix_connect(fd, path) == 0)
        code = check_daemon(fd, path, err);
    else if ((code = vkw_fail_errno(err, "%s", path)) != VKW_DENIED)
        code = vkw_wrap(err, VKW_UNAVAILABLE, "no daemon answers");
    if (code)
        close(fd);
    else
        *channel = (struct vkw_channel){.fd = fd, .accepts_fds = true};
    return code;
}

static enum vkw_code open_default(struct vkw_channel *channel, struct vkw_error *err)
{
    struct vkw_path state = vkw_user_state();
    const struct vkw_path places[] = {
        vkw_user_socket(),
        state.text[0] ? vkw_path("%s/socket", state.text) : state,
        vkw_path(VKW_SYSTEM_SOCKET),
    };
    for (size_t i = 0; i < VKW_COUNT(places); i++) {
        enum vkw_code code =
            places[i].text[0] ? open_unix(places[i].text, channel, err) : VKW_UNAVAILABLE;
        if (code != VKW_UNAVAILABLE)
            return code;
    }
    return vkw_fail(err, VKW_UNAVAILABLE,
                    "no daemon answers on this user's socket or on " VKW_SYSTEM_SOCKET
                    "; start vkwarmd, or set VKWARM_SOCKET");
}

static enum vkw_code open_channel(const struct vkw_client_options *options, uint64_t deadline,
                                  struct vkw_channel *channel, struct vkw_error *err)
{
    const char *text = options->address ? options->address : secure_getenv("VKWARM_SOCKET");
    if (!text || !*text)
        return open_default(channel, err);
    struct vkw_address address;
    VKW_TRY(vkw_address_parse(text, &address, err));
    if (!address.tcp)
        return open_unix(address.place.text, channel, err);
    if (!options->open_tcp)
        return vkw_fail(err, VKW_UNSUPPORTED, "this client needs a local daemon, not %s", text);
    const char *credential =
        options->credential ? options->credential : secure_getenv("VKWARM_CREDENTIAL");
    return options->open_tcp(&address, credential, deadline, channel, err);
}

enum vkw_code vkw_client_connect(struct vkw_client *client,
                                 const struct vkw_client_options *options, uint64_t deadline,
                                 struct vkw_error *err)
{
    *client = VKW_CLIENT_INIT;
    VKW_TRY(open_channel(options, deadline, &client->channel, err));

    struct vkw_channel *channel = &client->channel;
    int owner = channel->transport ? -1 : vkw_owner_open(options->makes_blobs);
    if (owner >= 0)
        channel->sending.fds[channel->sending.count++] = owner;

    Vkw__Hello hello = VKW__HELLO__INIT;
    Vkw__Target target;
    hello.version = VKW_PROTOCOL_VERSION;
    if (options->app)
        hello.app = (char *)options->app;
    if (options->target) {
        target = vkw_target_message(options->target);
        hello.target = &target;
    }
    if (options->profile)
        hello.profile = vkw_binary_hash(options->profile);
    Vkw__Request request = VKW__REQUEST__INIT;
    request.body_case = VKW__REQUEST__BODY_HELLO;
    request.hello = &hello;
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_MIB};
    Vkw__Reply *reply;
    enum vkw_code code =
        vkw_client_call(client, &request, VKW__REPLY__BODY_WELCOME, &arena, &reply, deadline, err);
    if (code == VKW_OK && reply->welcome->version != VKW_PROTOCOL_VERSION)
        code = vkw_fail(err, VKW_UNSUPPORTED, "it speaks protocol %u", reply->welcome->version);
    if (code)
        vkw_client_finish(client);
    else
        client->has_owner = reply->welcome->has_owner;
    return vkw_wrap(err, code, "cannot greet the daemon");
}

void vkw_client_finish(struct vkw_client *client)
{
    vkw_channel_finish(&client->channel);
}

static enum vkw_code close_unless_late(struct vkw_client *client, enum vkw_code code)
{
    if (code && code != VKW_TIMEOUT)
        vkw_client_finish(client);
    return code;
}

static enum vkw_code not_connected(struct vkw_error *err)
{
    return vkw_fail(err, VKW_UNAVAILABLE, "not connected to the daemon");
}

enum vkw_code vkw_client_send(struct vkw_client *client, Vkw__Request *request, uint64_t deadline,
                              struct vkw_error *err)
{
    if (!vkw_client_is_connected(client))
        return not_connected(err);
    request->id = ++client->last_id;
    VKW_TRY(vkw_frame_append(&client->channel.out, request, err));
    enum vkw_code code = vkw_channel_flush(&client->channel, deadline, err);
    if (code == VKW_UNAVAILABLE) {
        /* A daemon that hangs up says why first. */
        VKW_AUTO(vkw_arena) arena = {.limit = VKW_MIB};
        Vkw__Reply *reply;
        struct vkw_error said;
        if (vkw_client_receive(client, &arena, &reply, 0, &said) && reply && !reply->id)
            code = vkw_fail(err, said.code, "%s", said.message);
    }
    return close_unless_late(client, code);
}

enum vkw_code vkw_client_receive(struct vkw_client *client, struct vkw_arena *arena,
                                 Vkw__Reply **reply, uint64_t deadline, struct vkw_error *err)
{
    *reply = NULL;
    if (!vkw_client_is_connected(client))
        return not_connected(err);
    VKW_TRY(close_unless_late(client, vkw_channel_receive(&client->channel, &vkw__reply__descriptor,
                                                          arena, reply, deadline, err)));
    if ((*reply)->body_case == VKW__REPLY__BODY_PACKS_CHANGED)
        client->packs_changed = true;
    if ((*reply)->body_case != VKW__REPLY__BODY_ERROR)
        return VKW_OK;
    if (!(*reply)->id)
        vkw_client_finish(client);
    uint32_t given = (*reply)->error->code;
    /* VKW_TIMEOUT is kept for the caller's own deadline. */
    enum vkw_code code = given && given <= VKW_DRIVER && given != VKW_TIMEOUT ? given : VKW_IO;
    return vkw_fail(err, code, "%s", (*reply)->error->message);
}

enum vkw_code vkw_client_call(struct vkw_client *client, Vkw__Request *request,
                              Vkw__Reply__BodyCase expected, struct vkw_arena *arena,
                              Vkw__Reply **reply, uint64_t deadline, struct vkw_error *err)
{
    VKW_TRY(vkw_client_send(client, request, deadline, err));
    for (;;) {
        vkw_arena_clear(arena);
        enum vkw_code code = vkw_client_receive(client, arena, reply, deadline, err);
        if (!*reply || !vkw_client_is_connected(client))
            return vkw_failure(code);
        if ((*reply)->id == client->last_id && (*reply)->body_case != VKW__REPLY__BODY_PROGRESS) {
            if (code || (*reply)->body_case == expected)
                return code;
            return close_unless_late(
                client, vkw_fail(err, VKW_INVALID, "the daemon's reply does not fit the request"));
        }
        if ((*reply)->body_case == VKW__REPLY__BODY_PACKS)
            for (size_t i = 0; i < (*reply)->packs->n_attached && client->channel.received.count;
                 i++)
                close(vkw_channel_take_fd(&client->channel));
        if (vkw_ms_until(deadline) == 0)
            return vkw_fail(err, VKW_TIMEOUT, "no answer in time");
    }
}
