/* Keeps a user's daemon running: through systemd if it manages the session, and otherwise as a
 * process of its own, which the desktop starts again at login. */
#ifndef VKW_CLIENT_CLI_USER_SERVICE_H
#define VKW_CLIENT_CLI_USER_SERVICE_H

#include "lib/util/file.h"

/* `program` is vkwarmd's path, and `config` the user's XDG_CONFIG_HOME. A daemon that runs from
 * that path is restarted, as it may be an older one. */
enum vkw_code user_service_start(const char *program, const char *config, struct vkw_error *err);
enum vkw_code user_service_remove(const char *program, const char *config, struct vkw_error *err);

#endif
