#include <stdio.h>

#include "client/cli/cli.h"
#include "lib/util/log.h"

const struct cli_command *const cli_commands[] = {
#define CLI_COMMAND(name) &cli_##name##_command,
#include "client/cli/commands.h"
    NULL,
};

static void report_failure(struct cli *cli, const struct vkw_error *err)
{
    vkw_log(VKW_LOG_ERROR, "%s", err->message);
    if (cli->status == CLI_USAGE)
        fprintf(stderr, "Try 'vkwarm %s%s--help'.\n", cli->command ? cli->command->name : "",
                cli->command ? " " : "");
    else
        cli->status = CLI_FAILED;
    if (cli->json) {
        json_object *out = json_object_new_object();
        vkw_json_text(out, "error", err->message);
        vkw_json_print(out);
    }
}

int main(int argc, char **argv)
{
    vkw_log_init("vkwarm");
    if (argc == 2 && strcmp(argv[1], "--version") == 0)
        return puts("vkwarm " VKW_VERSION) < 0;

    struct cli cli = {.client = VKW_CLIENT_INIT, .arena.limit = VKW_MESSAGE_MEMORY};
    struct vkw_error err = {0};
    bool help = false;
    enum vkw_code code = cli_parse(&cli, argc, argv, &help, &err);
    if (code)
        cli.status = CLI_USAGE;
    else if (help && cli.command)
        cli_print_help(cli.command);
    else if (help)
        cli_print_overview();
    else
        code = cli.command->run(&cli, &err);

    cli_progress_end();
    if (code == VKW_OK && (fflush(stdout) != 0 || ferror(stdout)))
        code = vkw_fail(&err, VKW_IO, "cannot write to standard output");
    if (code)
        report_failure(&cli, &err);
    vkw_client_finish(&cli.client);
    vkw_arena_finish(&cli.arena);
    return cli.status;
}
