#include "client/cli/output.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

bool cli_output_is_stdout(const struct cli *cli)
{
    const char *path = cli_option(cli, "output");
    return path && (strcmp(path, "-") == 0 || strcmp(path, "/dev/stdout") == 0);
}

enum vkw_code cli_output_open(struct cli_output *output, struct cli *cli, mode_t mode,
                              struct vkw_error *err)
{
    const char *path = cli_option(cli, "output");
    if (!path || !*path)
        return cli_fail_usage(cli, err, "%s needs -o FILE", cli->command->syntax.name);
    bool to_stdout = cli_output_is_stdout(cli);
    if (to_stdout && cli->json)
        return cli_fail_usage(cli, err, "JSON and the file cannot both go to standard output");
    /* The rename must replace what a link points to, not the link. */
    if (!realpath(path, output->path.text))
        output->path = vkw_path("%s", path);
    struct stat status;
    if (to_stdout || (stat(path, &status) == 0 && !S_ISREG(status.st_mode))) {
        output->fd = to_stdout ? dup(STDOUT_FILENO) : open(path, O_WRONLY | O_CLOEXEC);
        return output->fd < 0 ? vkw_fail_errno(err, "cannot write %s", path) : VKW_OK;
    }
    enum vkw_code code = vkw_atomic_file_open(&output->atomic_file,
                                              vkw_path_parent(output->path.text).text, mode, err);
    return vkw_wrap(err, code, "cannot write %s", path);
}

enum vkw_code cli_output_write(struct cli_output *output, struct vkw_bytes bytes,
                               struct vkw_error *err)
{
    output->size += bytes.size;
    if (!vkw_write_all(output->atomic_file.path ? output->atomic_file.fd : output->fd, bytes.data,
                       bytes.size))
        return vkw_fail_errno(err, "cannot write %s", output->path.text);
    return VKW_OK;
}

enum vkw_code cli_output_commit(struct cli_output *output, struct vkw_error *err)
{
    return output->atomic_file.path
               ? vkw_atomic_file_commit(&output->atomic_file, output->path.text, err)
               : VKW_OK;
}

void cli_output_finish(struct cli_output *output)
{
    vkw_atomic_file_finish(&output->atomic_file);
    if (output->fd > 0)
        close(output->fd);
}
