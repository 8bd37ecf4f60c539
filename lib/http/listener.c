#include <errno.h>
#include <netdb.h>
#include <sys/resource.h>

#include "lib/http/server_private.h"
#include "lib/util/log.h"

#define DESCRIPTORS 16384
#define DESCRIPTORS_SPARE 512

/* At boot, the address may come after us. */
static bool bind_even_early(int fd, const struct addrinfo *address, const char *host)
{
    if (bind(fd, address->ai_addr, address->ai_addrlen) == 0)
        return true;
    if (errno != EADDRNOTAVAIL ||
        setsockopt(fd, IPPROTO_IP, IP_FREEBIND, &(int){1}, sizeof(int)) != 0)
        return false;
    vkw_log(VKW_LOG_WARNING, "this machine does not have the address %s yet; serving once it has",
            host);
    return bind(fd, address->ai_addr, address->ai_addrlen) == 0;
}

static enum vkw_code listen_at(const char *host, const char *port, int *listener,
                               struct vkw_error *err)
{
    struct addrinfo hints = {.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM}, *found;
    int result = getaddrinfo(host, port, &hints, &found);
    if (result)
        return vkw_fail(err, VKW_INVALID, "cannot listen on %s: %s", host, gai_strerror(result));
    int yes = 1, no = 0;
    int fd = socket(found->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd >= 0) {
        setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);
        setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &no, sizeof no);
    }
    enum vkw_code code = VKW_OK;
    if (fd < 0 || !bind_even_early(fd, found, host) || listen(fd, SOMAXCONN) != 0) {
        code = vkw_fail_errno(err, "cannot listen on %s, port %s", host, port);
        if (fd >= 0)
            close(fd);
    }
    freeaddrinfo(found);
    *listener = fd;
    return code;
}

enum vkw_code listener_open(const char *host, const char *port, int *listener,
                            struct vkw_error *err)
{
    if (listen_at(host ? host : "::", port, listener, err) == VKW_OK)
        return VKW_OK;
    return host ? vkw_failure(err->code) : listen_at("0.0.0.0", port, listener, err);
}

/* Each connection may also have a file open. libwebsockets sizes its tables by the limit. */
size_t listener_claim_descriptors(void)
{
    struct rlimit limit = {0};
    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = VKW_MIN(limit.rlim_max, DESCRIPTORS);
    setrlimit(RLIMIT_NOFILE, &limit);
    return (size_t)(limit.rlim_cur - VKW_MIN(limit.rlim_cur / 2, DESCRIPTORS_SPARE)) / 2;
}
