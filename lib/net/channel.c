#include "lib/net/channel.h"

#include <errno.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "lib/util/clock.h"

#define LENGTH_SIZE 4
#define READ_SIZE (32 * VKW_KIB) /* more than a TLS record, so that none is left half read */
#define KEPT_CAPACITY (512 * VKW_KIB)

union control {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(VKW_CHANNEL_FDS_MAX * sizeof(int))];
};

static void close_all(struct vkw_fds *list)
{
    while (list->count)
        close(list->fds[--list->count]);
}

void vkw_channel_finish(struct vkw_channel *channel)
{
    if (channel->transport)
        channel->transport->close(channel->session);
    if (channel->fd >= 0)
        close(channel->fd);
    close_all(&channel->received);
    close_all(&channel->sending);
    vkw_buffer_finish(&channel->in);
    vkw_buffer_finish(&channel->out);
    *channel = (struct vkw_channel){.fd = -1};
}

int vkw_channel_take_fd(struct vkw_channel *channel)
{
    struct vkw_fds *list = &channel->received;
    if (!list->count)
        return -1;
    int fd = list->fds[0];
    memmove(list->fds, list->fds + 1, --list->count * sizeof fd);
    return fd;
}

enum vkw_code vkw_frame_append(struct vkw_buffer *out, const void *message, struct vkw_error *err)
{
    size_t size = protobuf_c_message_get_packed_size(message);
    if (size > VKW_FRAME_MAX)
        return vkw_fail(err, VKW_LIMIT, "a frame of %zu bytes is past the limit of %zu", size,
                        VKW_FRAME_MAX);
    uint8_t *room = vkw_buffer_extend(out, LENGTH_SIZE + size);
    if (!room)
        return vkw_fail_memory(err);
    uint32_t length = (uint32_t)size;
    memcpy(room, &length, LENGTH_SIZE);
    protobuf_c_message_pack(message, room + LENGTH_SIZE);
    return VKW_OK;
}

/* Drops what has been dealt with, and the memory that one large frame left behind. */
static void compact(struct vkw_buffer *buffer, size_t *at)
{
    vkw_buffer_consume(buffer, *at);
    *at = 0;
    if (!buffer->size && buffer->capacity > KEPT_CAPACITY)
        vkw_buffer_finish(buffer);
}

static ssize_t send_bytes(struct vkw_channel *channel, const uint8_t *data, size_t size)
{
    if (channel->transport)
        return channel->transport->write(channel->session, data, size);
    if (!channel->sending.count)
        return send(channel->fd, data, size, MSG_NOSIGNAL | MSG_DONTWAIT);

    size_t fds_size = channel->sending.count * sizeof(int);
    union control control = {0};
    control.header = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(fds_size), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(&control.header), channel->sending.fds, fds_size);
    struct iovec part = {(void *)data, size};
    struct msghdr message = {.msg_iov = &part,
                             .msg_iovlen = 1,
                             .msg_control = &control,
                             .msg_controllen = CMSG_SPACE(fds_size)};
    ssize_t sent = sendmsg(channel->fd, &message, MSG_NOSIGNAL | MSG_DONTWAIT);
    if (sent > 0)
        close_all(&channel->sending);
    return sent;
}

static ssize_t receive_bytes(struct vkw_channel *channel, uint8_t *data, size_t size)
{
    if (channel->transport)
        return channel->transport->read(channel->session, data, size);
    if (!channel->accepts_fds)
        return recv(channel->fd, data, size, MSG_DONTWAIT);

    union control control;
    struct iovec part = {data, size};
    struct msghdr message = {.msg_iov = &part,
                             .msg_iovlen = 1,
                             .msg_control = &control,
                             .msg_controllen = sizeof control};
    ssize_t got = recvmsg(channel->fd, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    if (got <= 0)
        return got;
    for (struct cmsghdr *item = CMSG_FIRSTHDR(&message); item; item = CMSG_NXTHDR(&message, item)) {
        if (item->cmsg_level != SOL_SOCKET || item->cmsg_type != SCM_RIGHTS)
            continue;
        for (size_t at = 0; CMSG_LEN(at + sizeof(int)) <= item->cmsg_len; at += sizeof(int)) {
            int fd = (int)vkw_load32(CMSG_DATA(item) + at);
            if (channel->received.count < VKW_CHANNEL_FDS_MAX)
                channel->received.fds[channel->received.count++] = fd;
            else
                close(fd);
        }
    }
    return got;
}

static enum vkw_code lost(struct vkw_error *err)
{
    if (errno == EAGAIN)
        return VKW_OK;
    vkw_error_set_errno(err, "the connection was lost");
    if (err)
        err->code = VKW_UNAVAILABLE;
    return VKW_UNAVAILABLE;
}

enum vkw_code vkw_channel_write_some(struct vkw_channel *channel, struct vkw_error *err)
{
    if (channel->out.failed)
        return vkw_fail_memory(err);
    while (vkw_channel_unsent(channel)) {
        ssize_t sent = TEMP_FAILURE_RETRY(
            send_bytes(channel, channel->out.data + channel->out_at, vkw_channel_unsent(channel)));
        if (sent < 0) {
            enum vkw_code code = lost(err);
            if (channel->out_at > channel->out.size / 2)
                compact(&channel->out, &channel->out_at);
            return code;
        }
        channel->out_at += (size_t)sent;
    }
    compact(&channel->out, &channel->out_at);
    return VKW_OK;
}

enum vkw_code vkw_channel_read_some(struct vkw_channel *channel, bool *progressed,
                                    struct vkw_error *err)
{
    *progressed = false;
    compact(&channel->in, &channel->in_at);
    /* Memory follows the bytes that have come, never the length that a frame claims. */
    uint8_t *room = vkw_buffer_reserve(&channel->in, READ_SIZE);
    if (!room)
        return vkw_fail_memory(err);
    ssize_t got =
        TEMP_FAILURE_RETRY(receive_bytes(channel, room, channel->in.capacity - channel->in.size));
    if (got == 0)
        return vkw_fail(err, VKW_UNAVAILABLE, "the connection was closed");
    if (got < 0)
        return lost(err);
    channel->in.size += (size_t)got;
    *progressed = true;
    return VKW_OK;
}

enum vkw_code vkw_channel_next(struct vkw_channel *channel, size_t limit, struct vkw_bytes *frame,
                               struct vkw_error *err)
{
    *frame = (struct vkw_bytes){0};
    size_t held = channel->in.size - channel->in_at;
    if (!held)
        compact(&channel->in, &channel->in_at);
    if (held < LENGTH_SIZE)
        return VKW_OK;
    const uint8_t *start = channel->in.data + channel->in_at;
    size_t size = vkw_load32(start);
    if (size > limit)
        return vkw_fail(err, VKW_LIMIT, "a frame of %zu bytes is past the limit of %zu", size,
                        limit);
    if (held - LENGTH_SIZE >= size) {
        *frame = VKW_BYTES(start + LENGTH_SIZE, size);
        channel->in_at += LENGTH_SIZE + size;
    }
    return VKW_OK;
}

enum vkw_code vkw_wait_for(int fd, short events, uint64_t deadline, struct vkw_error *err)
{
    struct pollfd waited = {fd, events};
    int ready = (int)TEMP_FAILURE_RETRY(poll(&waited, 1, vkw_ms_until(deadline)));
    if (ready < 0)
        return vkw_fail_errno(err, "cannot wait for a socket");
    return ready ? VKW_OK : vkw_fail(err, VKW_TIMEOUT, "no answer in time");
}

/* A peer that trickles bytes is always ready, so the deadline is checked apart from the wait. */
static enum vkw_code wait_again(const struct vkw_channel *channel, short events, uint64_t deadline,
                                bool *waited, struct vkw_error *err)
{
    if (*waited && vkw_ms_until(deadline) == 0)
        return vkw_fail(err, VKW_TIMEOUT, "no answer in time");
    *waited = true;
    return vkw_wait_for(channel->fd, events, deadline, err);
}

enum vkw_code vkw_channel_flush(struct vkw_channel *channel, uint64_t deadline,
                                struct vkw_error *err)
{
    for (bool waited = false;;) {
        VKW_TRY(vkw_channel_write_some(channel, err));
        if (!vkw_channel_unsent(channel))
            return VKW_OK;
        VKW_TRY(wait_again(channel, POLLOUT, deadline, &waited, err));
    }
}

enum vkw_code vkw_channel_send(struct vkw_channel *channel, const void *message, uint64_t deadline,
                               struct vkw_error *err)
{
    VKW_TRY(vkw_frame_append(&channel->out, message, err));
    return vkw_channel_flush(channel, deadline, err);
}

enum vkw_code vkw_channel_receive(struct vkw_channel *channel,
                                  const ProtobufCMessageDescriptor *type, struct vkw_arena *arena,
                                  void *message, uint64_t deadline, struct vkw_error *err)
{
    struct vkw_bytes frame;
    for (bool waited = false, progressed;;) {
        VKW_TRY(vkw_channel_next(channel, VKW_FRAME_MAX, &frame, err));
        if (frame.data)
            break;
        VKW_TRY(wait_again(channel, POLLIN, deadline, &waited, err));
        VKW_TRY(vkw_channel_read_some(channel, &progressed, err));
    }
    void *unpacked = vkw_message_unpack(type, frame, arena);
    memcpy(message, &unpacked, sizeof unpacked);
    return unpacked ? VKW_OK : vkw_fail(err, VKW_INVALID, "the peer sent a malformed message");
}
