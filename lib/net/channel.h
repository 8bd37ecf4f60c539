/* Length-framed protobuf messages on a non-blocking socket: 4 bytes of length, then the message.
 * It raises no SIGPIPE. One thread may send while another receives, except under TLS. */
#ifndef VKW_NET_CHANNEL_H
#define VKW_NET_CHANNEL_H

#include <sys/types.h>

#include "lib/util/error.h"
#include "lib/util/message.h"

#define VKW_FRAME_MAX (64 * VKW_MIB)
#define VKW_CHANNEL_FDS_MAX 64

/* TLS goes through these, so that what has no use for it does not link it. Both behave as recv and
 * send do, with EAGAIN. */
struct vkw_transport {
    ssize_t (*read)(void *session, void *data, size_t size);
    ssize_t (*write)(void *session, const void *data, size_t size);
    void (*close)(void *session);
};

struct vkw_fds {
    int fds[VKW_CHANNEL_FDS_MAX];
    size_t count;
};

/* Starts as {.fd = fd}, or {.fd = -1}. */
struct vkw_channel {
    int fd;
    bool accepts_fds; /* otherwise the kernel drops any that the peer sends */
    const struct vkw_transport *transport;
    void *session;
    struct vkw_buffer in;
    size_t in_at;
    struct vkw_buffer out;
    size_t out_at;
    struct vkw_fds received; /* in order; each arrives no later than the frame that tells of it */
    struct vkw_fds sending;  /* owned; they go with the next bytes */
};

/* Closes everything, and leaves fd at -1. */
void vkw_channel_finish(struct vkw_channel *channel);
/* The oldest descriptor received, now the caller's, or -1. */
int vkw_channel_take_fd(struct vkw_channel *channel);

/* Appends one frame. VKW_LIMIT if it would be too large. */
enum vkw_code vkw_frame_append(struct vkw_buffer *out, const void *message, struct vkw_error *err);

/* For event loops. These never block, and give VKW_UNAVAILABLE when the peer has gone. */
enum vkw_code vkw_channel_write_some(struct vkw_channel *channel, struct vkw_error *err);
enum vkw_code vkw_channel_read_some(struct vkw_channel *channel, bool *progressed,
                                    struct vkw_error *err);
/* The next whole frame, until the next read; its `data` is NULL if there is none yet. VKW_LIMIT as
 * soon as a length is past `limit`. */
enum vkw_code vkw_channel_next(struct vkw_channel *channel, size_t limit, struct vkw_bytes *frame,
                               struct vkw_error *err);

static inline size_t vkw_channel_unsent(const struct vkw_channel *channel)
{
    return channel->out.size - channel->out_at;
}

/* These wait. After VKW_TIMEOUT the channel is still in step: a later flush or send writes the
 * rest, and a later receive goes on with its frame. After any other failure, finish it. */
enum vkw_code vkw_channel_flush(struct vkw_channel *channel, uint64_t deadline,
                                struct vkw_error *err);
enum vkw_code vkw_channel_send(struct vkw_channel *channel, const void *message, uint64_t deadline,
                               struct vkw_error *err);
/* `message` points to a pointer to the type's struct, which is made in `arena`. */
enum vkw_code vkw_channel_receive(struct vkw_channel *channel,
                                  const ProtobufCMessageDescriptor *type, struct vkw_arena *arena,
                                  void *message, uint64_t deadline, struct vkw_error *err);

/* poll() on one descriptor. VKW_TIMEOUT at the deadline. */
enum vkw_code vkw_wait_for(int fd, short events, uint64_t deadline, struct vkw_error *err);

#endif
