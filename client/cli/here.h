/* Requests whose workers start in this command's environment. */
#ifndef VKW_CLIENT_CLI_HERE_H
#define VKW_CLIENT_CLI_HERE_H

#include "client/cli/cli.h"
#include "client/core/run_stats.h"

/* cli_call for a request that answers with totals. If its `here` is set, this starts the workers
 * that the daemon asks for. */
enum vkw_code here_call(struct cli *cli, Vkw__Request *request, Vkw__Reply **reply,
                        struct vkw_error *err);
/* Leaves a process behind that compiles, at idle priority, what the program's app lacks and the
 * daemon cannot make. It holds none of the caller's files, and may outlive it. */
void here_prime_detached(struct cli *cli, const struct run_stats *stats);

#endif
