/* Where daemons listen: "unix:PATH" (or just a path) and "tcp:HOST:PORT". */
#ifndef VKW_NET_ADDRESS_H
#define VKW_NET_ADDRESS_H

#include <sys/socket.h>

#include "lib/util/file.h"

#define VKW_SYSTEM_SOCKET "/run/vkwarm/socket"
#define VKW_SYSTEM_STATE "/var/lib/vkwarm"

struct vkw_address {
    bool tcp;
    struct vkw_path place; /* the path or the host */
    char port[8];
};

enum vkw_code vkw_address_parse(const char *text, struct vkw_address *address,
                                struct vkw_error *err);

/* The calling user's defaults. Empty if the environment does not say where they are. The state
 * folder holds a second socket, for programs in containers that share $HOME but hide /run. */
struct vkw_path vkw_user_socket(void);
struct vkw_path vkw_user_state(void);

/* bind() or connect() for a Unix socket, also at a path too long for sockaddr_un. 0, or -1 and
 * errno. */
int vkw_unix_bind(int fd, const char *path);
int vkw_unix_connect(int fd, const char *path);

#endif
