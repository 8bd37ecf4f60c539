/* vkwarm config KEY VALUE. */
#ifndef VKW_CLIENT_CLI_CONFIG_CHANGE_H
#define VKW_CLIENT_CLI_CONFIG_CHANGE_H

#include "client/cli/cli.h"

/* Writes the setting to the daemon's file, and has a running daemon take it. A NULL value removes
 * it. Sets `file` to the one that was written. */
enum vkw_code cli_change_setting(struct cli *cli, const char *name, const char *value,
                                 struct vkw_path *file, struct vkw_error *err);

#endif
