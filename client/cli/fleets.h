#ifndef VKW_CLIENT_CLI_FLEETS_H
#define VKW_CLIENT_CLI_FLEETS_H

#include "client/cli/cli.h"

/* vkwarm apps --fleet */
enum vkw_code cli_list_fleet_apps(struct cli *cli, struct vkw_error *err);

#endif
