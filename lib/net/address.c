#include "lib/net/address.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/un.h>
#include <unistd.h>

#include "lib/util/text.h"

enum vkw_code vkw_address_parse(const char *text, struct vkw_address *address,
                                struct vkw_error *err)
{
    *address = (struct vkw_address){.tcp = strncmp(text, "tcp:", 4) == 0};
    if (!address->tcp) {
        address->place = vkw_path("%s", strncmp(text, "unix:", 5) == 0 ? text + 5 : text);
    } else {
        const char *host = text + 4;
        const char *colon = strrchr(host, ':');
        uint64_t port;
        if (colon && vkw_parse_number(colon + 1, &port) && port && port <= UINT16_MAX) {
            bool brackets = host[0] == '[' && colon[-1] == ']';
            address->place = vkw_path("%.*s", (int)(colon - host) - 2 * brackets, host + brackets);
            snprintf(address->port, sizeof address->port, "%hu", (unsigned short)port);
        }
    }
    if (!address->place.text[0])
        return vkw_fail(err, VKW_INVALID, "\"%s\" is neither unix:PATH nor tcp:HOST:PORT", text);
    return VKW_OK;
}

static struct vkw_path under(const char *variable, const char *rest)
{
    const char *folder = secure_getenv(variable);
    return folder && folder[0] == '/' ? vkw_path("%s/%s", folder, rest) : (struct vkw_path){{0}};
}

struct vkw_path vkw_user_socket(void)
{
    return under("XDG_RUNTIME_DIR", "vkwarm/socket");
}

struct vkw_path vkw_user_state(void)
{
    struct vkw_path path = under("XDG_STATE_HOME", "vkwarm");
    return path.text[0] ? path : under("HOME", ".local/state/vkwarm");
}

static int attach(int fd, const char *path, bool binds)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct vkw_path short_path = vkw_path("%s", path);
    const char *name = strrchr(path, '/');
    int folder = -1;
    if (strlen(path) >= sizeof address.sun_path && name) {
        folder = open(vkw_path_parent(path).text, O_PATH | O_DIRECTORY | O_CLOEXEC);
        if (folder < 0)
            return -1;
        short_path = vkw_path("/proc/self/fd/%d%s", folder, name);
    }
    vkw_text_copy(address.sun_path, sizeof address.sun_path, short_path.text);
    int result = -1;
    errno = ENAMETOOLONG;
    if (strcmp(address.sun_path, short_path.text) == 0)
        result = binds ? bind(fd, (struct sockaddr *)&address, sizeof address)
                       : connect(fd, (struct sockaddr *)&address, sizeof address);
    int cause = errno;
    if (folder >= 0)
        close(folder);
    errno = cause;
    return result;
}

int vkw_unix_bind(int fd, const char *path)
{
    return attach(fd, path, true);
}

int vkw_unix_connect(int fd, const char *path)
{
    return attach(fd, path, false);
}
