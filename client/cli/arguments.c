#include <assert.h>
#include <getopt.h>

#include "client/cli/cli.h"

enum {
    APP,
    TARGET,
    JSON,
    PROGRESS,
    SOCKET,
    HELP,
    SHARED_COUNT
};

static const struct {
    unsigned takes;
    struct cli_option option;
} shared[SHARED_COUNT] = {
    [APP] = {CLI_APP, {"app", "NAME", "The app", 'a'}},
    [TARGET] = {CLI_TARGET,
                {"target", "HEX", "The start of a target's name, as `status` shows it"}},
    [JSON] = {CLI_JSON, {"json", NULL, "Print one JSON object"}},
    [PROGRESS] = {CLI_PROGRESS, {"progress", "bar|json|none", "How to show progress"}},
    [SOCKET] = {CLI_SOCKET, {"socket", "ADDRESS", "The daemon: PATH or tcp:HOST:PORT"}},
    [HELP] = {0, {"help", NULL, "Show this help", 'h'}},
};

const struct cli_command *cli_command_find(const char *name)
{
    const struct cli_command *const *command = cli_commands;
    while (*command && strcmp((*command)->name, name) != 0)
        command++;
    return *command;
}

const struct cli_option *cli_option_at(const struct cli_command *command, size_t index)
{
    for (size_t i = 0; i < CLI_OPTIONS_MAX && command->options[i].name; i++)
        if (index-- == 0)
            return &command->options[i];
    for (size_t i = 0; i < SHARED_COUNT; i++)
        if ((command->takes & shared[i].takes) == shared[i].takes && index-- == 0)
            return &shared[i].option;
    return NULL;
}

const char *cli_option(const struct cli *cli, const char *name)
{
    const struct cli_option *options = cli->command->options;
    for (size_t i = 0; i < CLI_OPTIONS_MAX && options[i].name; i++)
        if (strcmp(options[i].name, name) == 0)
            return cli->values[i];
    return NULL;
}

static enum vkw_code take_option(struct cli *cli, const struct cli_option *option,
                                 const char *value, struct vkw_error *err)
{
    if (option == &shared[APP].option) {
        cli->app = value;
        return vkw_app_check(value, err);
    }
    if (option == &shared[TARGET].option) {
        if (!*value || !vkw_hex_parse(value, cli->target, sizeof cli->target, &cli->target_size))
            return vkw_fail(err, VKW_INVALID, "--target takes pairs of hex digits, not '%s'",
                            value);
    } else if (option == &shared[PROGRESS].option) {
        if (strcmp(value, "bar") != 0 && strcmp(value, "json") != 0 && strcmp(value, "none") != 0)
            return vkw_fail(err, VKW_INVALID, "--progress is bar, json or none, not '%s'", value);
        cli->progress = value;
        cli->json |= strcmp(value, "json") == 0;
    } else if (option == &shared[JSON].option) {
        cli->json = true;
    } else if (option == &shared[SOCKET].option) {
        cli->socket = value;
    } else {
        cli->values[option - cli->command->options] = value;
    }
    return VKW_OK;
}

static enum vkw_code read_options(struct cli *cli, int argc, char **argv, bool *help,
                                  struct vkw_error *err)
{
    enum {
        MOST = CLI_OPTIONS_MAX + SHARED_COUNT,
        FIRST_CODE = 256
    };
    struct option table[MOST + 1] = {0};
    char letters[2 * MOST + 3] = {0};
    char *letter = stpcpy(letters, cli->command->takes & CLI_WRAPS ? "+:" : ":");
    const struct cli_option *option;
    for (int i = 0; (option = cli_option_at(cli->command, i)); i++) {
        table[i] = (struct option){option->name, option->value ? required_argument : no_argument,
                                   NULL, option->letter ? option->letter : FIRST_CODE + i};
        if (option->letter)
            *letter++ = option->letter;
        if (option->letter && option->value)
            *letter++ = ':';
    }
    for (int found; (found = getopt_long(argc, argv, letters, table, NULL)) != -1;) {
        if (found == ':')
            return vkw_fail(err, VKW_INVALID, "%s needs a value", argv[optind - 1]);
        if (found == '?' && optopt > 0 && optopt < FIRST_CODE)
            return vkw_fail(err, VKW_INVALID, "%s has no option -%c", cli->command->name, optopt);
        if (found == '?')
            return vkw_fail(err, VKW_INVALID, "%s has no option %s", cli->command->name,
                            argv[optind - 1]);
        size_t index = 0;
        while (table[index].val != found)
            index++;
        option = cli_option_at(cli->command, index);
        assert(option);
        *help = option == &shared[HELP].option;
        if (*help)
            break;
        VKW_TRY(take_option(cli, option, option->value ? optarg : "", err));
    }
    return VKW_OK;
}

/* Shared options may also come before the command. Returns where the command is. */
static int pass_shared_options(int argc, char **argv)
{
    int at = 1;
    while (at < argc && argv[at][0] == '-') {
        const char *word = argv[at++];
        for (size_t i = 0; i < SHARED_COUNT; i++)
            at += shared[i].option.value && word[1] == '-' &&
                  strcmp(word + 2, shared[i].option.name) == 0;
    }
    return at;
}

enum vkw_code cli_parse(struct cli *cli, int argc, char **argv, bool *help, struct vkw_error *err)
{
    int at = pass_shared_options(argc, argv);
    if (at >= argc) {
        *help = argc > 1 && (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0);
        return *help ? VKW_OK : vkw_fail(err, VKW_INVALID, "a command is needed");
    }
    char *name = argv[at];
    const struct cli_command *command = cli->command = cli_command_find(name);
    if (!command)
        return vkw_fail(err, VKW_INVALID, "there is no command '%s'", name);
    memmove(&argv[2], &argv[1], (at - 1) * sizeof *argv);
    argv[1] = name;

    VKW_TRY(read_options(cli, argc - 1, argv + 1, help, err));
    if (*help)
        return VKW_OK;
    cli->operands = argv + 1 + optind;
    cli->operand_count = argc - 1 - optind;
    if ((command->takes & CLI_NEEDS_APP) == CLI_NEEDS_APP && !cli->app)
        return vkw_fail(err, VKW_INVALID, "%s needs --app NAME", name);
    if (cli->operand_count < command->min_operands)
        return vkw_fail(err, VKW_INVALID, "usage: vkwarm %s %s", name, command->usage);
    if (command->max_operands != CLI_MANY && cli->operand_count > command->max_operands)
        return vkw_fail(err, VKW_INVALID, "%s does not take '%s'", name,
                        cli->operands[command->max_operands]);
    return VKW_OK;
}
