/* The file that a command writes. It appears whole or not at all. */
#ifndef VKW_CLIENT_CLI_OUTPUT_H
#define VKW_CLIENT_CLI_OUTPUT_H

#include "client/cli/cli.h"

#define CLI_OUTPUT_OPTION                                                                          \
    {                                                                                              \
        "output", "FILE", "The file to write, or - for standard output", 'o'                       \
    }

/* Starts as {0}. */
struct cli_output {
    struct vkw_path path;
    struct vkw_atomic_file atomic_file; /* unused for a pipe or a device */
    int fd;
    uint64_t size;
};

/* Opens what --output names. */
enum vkw_code cli_output_open(struct cli_output *output, struct cli *cli, mode_t mode,
                              struct vkw_error *err);
enum vkw_code cli_output_write(struct cli_output *output, struct vkw_bytes bytes,
                               struct vkw_error *err);
enum vkw_code cli_output_commit(struct cli_output *output, struct vkw_error *err);
void cli_output_finish(struct cli_output *output);
/* Whether the command must print nothing else. */
bool cli_output_is_stdout(const struct cli *cli);

/* Writes an app's recipes, quarantined recipes or pipeline cache, and says so. */
enum vkw_code cli_export(struct cli *cli, Vkw__Export__Form form, struct vkw_error *err);

#endif
