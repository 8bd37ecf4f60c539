#include <errno.h>
#include <stdio.h>

#include "client/cli/cli.h"
#include "lib/util/log.h"

static const struct vkw_command *const commands[] = {
#define CLI_COMMAND(name) &cli_##name##_command.syntax,
#include "client/cli/commands.h"
    &vkw_help_command,
    NULL,
};

static const struct vkw_command_group groups[] = {
    {"Play, and see that it works", "run"}, {"Warm an app", "import"},
    {"Share with a fleet", "join"},         {"Control work and space", "pause"},
    {"Set up and repair", "setup"},         {0},
};

static const struct vkw_option shared_options[] = {
    {"app", "NAME", "The app", 'a'},
    {"app", "NAME", "The app", 'a', VKW_REQUIRED},
    {"target", "HEX", "The start of a target's name, as `status` shows it"},
    {"json", NULL, "Print one JSON object"},
    {"progress", "bar|json|none", "How to show progress"},
    {"socket", "ADDRESS", "The daemon: PATH or tcp:HOST:PORT"},
    {0},
};

static void cli_finish(struct cli *cli)
{
    vkw_client_finish(&cli->client);
    vkw_arena_finish(&cli->arena);
    vkw_arguments_finish(&cli->arguments);
}

static void complete_app(const struct vkw_arguments *arguments)
{
    VKW_AUTO(cli)
    cli = {&cli_apps_command, .socket = vkw_argument(arguments, "socket"),
           .client = VKW_CLIENT_INIT, .arena.limit = VKW_MESSAGE_MEMORY};
    Vkw__Reply *reply;
    struct vkw_error err;
    if (cli_call(&cli, CLI_REQUEST(APPS, apps, CLI_EMPTY), VKW__REPLY__BODY_APPS, &reply, &err))
        return;
    for (size_t i = 0; i < reply->apps->n_apps; i++)
        vkw_complete(reply->apps->apps[i]->name, NULL);
}

static const struct vkw_program program = {
    .name = "vkwarm",
    .summary = "Keep Vulkan pipelines compiled, on one machine or a fleet",
    .examples = "vkwarm run -- vkcube\n"
                "vkwarm import --app game pipelines.foz && vkwarm prime --app game\n"
                "vkwarm prime --help",
    .exit_status = "0 when done, 1 for a miss or a failure, 2 for wrong usage.",
    .quote = "'",
    .manual_section = 1,
    .manual_end = ".SH ENVIRONMENT\n.TP\n.B VKWARM_SOCKET\n"
                  "The daemon's address. Otherwise the user's daemon is tried, then the system's.\n"
                  ".TP\n.B VKWARM_CREDENTIAL\nThe credential file for a TCP address.\n"
                  ".TP\n.B VKWARM_LOG\nA file that gets every message, also the layer's.\n"
                  ".SH SEE ALSO\n.BR vkwarmd (8),\n.BR vkwarm\\-fleet (8)",
    .commands = commands,
    .groups = groups,
    .shared = shared_options,
    .complete_app = complete_app,
};

static enum vkw_code read_arguments(struct cli *cli, int argc, char **argv, struct vkw_error *err)
{
    enum vkw_code code = vkw_arguments_parse(&cli->arguments, &program, argc, argv, err);
    const char *target = cli_option(cli, "target"), *progress = cli_option(cli, "progress");
    cli->json = cli_option(cli, "json") || (progress && strcmp(progress, "json") == 0);
    if (code || cli->arguments.answered)
        return code;
    cli->command = (const struct cli_command *)cli->arguments.command;
    cli->socket = cli_option(cli, "socket");
    cli->app = cli_option(cli, "app");
    cli->progress = progress;
    if (target &&
        (!*target || !vkw_hex_parse(target, cli->target, sizeof cli->target, &cli->target_size)))
        return vkw_fail(err, VKW_INVALID, "--target takes pairs of hex digits, not '%s'", target);
    if (progress && strcmp(progress, "bar") != 0 && strcmp(progress, "json") != 0 &&
        strcmp(progress, "none") != 0)
        return vkw_fail(err, VKW_INVALID, "--progress is bar, json or none, not '%s'", progress);
    return cli->app ? vkw_app_check(cli->app, err) : VKW_OK;
}

static void report_failure(struct cli *cli, const struct vkw_error *err)
{
    vkw_log(VKW_LOG_ERROR, "%s", err->message);
    if (cli->status == CLI_USAGE)
        vkw_print_usage(&cli->arguments);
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
    if (!vkw_log_add_file())
        vkw_log(VKW_LOG_WARNING, "cannot write to " VKW_LOG_VARIABLE "=%s: %s", vkw_log_file(),
                strerror(errno));
    VKW_AUTO(cli) cli = {.client = VKW_CLIENT_INIT, .arena.limit = VKW_MESSAGE_MEMORY};
    struct vkw_error err = {0};
    enum vkw_code code = read_arguments(&cli, argc, argv, &err);
    if (code)
        cli.status = CLI_USAGE;
    else if (cli.command)
        code = cli.command->run(&cli, &err);

    cli_progress_end();
    if (code == VKW_OK && (fflush(stdout) != 0 || ferror(stdout)))
        code = vkw_fail(&err, VKW_IO, "cannot write to standard output");
    if (code)
        report_failure(&cli, &err);
    return cli.status;
}
