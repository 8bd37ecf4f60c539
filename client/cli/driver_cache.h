/* vkwarm prime --driver-cache. */
#ifndef VKW_CLIENT_CLI_DRIVER_CACHE_H
#define VKW_CLIENT_CLI_DRIVER_CACHE_H

#include "client/cli/cli.h"

/* Compiles the app's recipes in workers of the calling user's own, with the driver's disk cache on.
 * The totals live in cli->arena. */
enum vkw_code cli_fill_driver_cache(struct cli *cli, const Vkw__Totals **message,
                                    struct vkw_error *err);

#endif
