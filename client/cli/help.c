/* The command table, as help, as a manual page and as words for a shell to complete. */
#include <stdio.h>

#include "client/cli/cli.h"

#define ABOUT "Keeps Vulkan pipelines compiled, on one machine or a fleet."
#define EXIT_STATUS "0 when done, 1 for a miss or a failure, 2 for wrong usage."

static struct vkw_text spelling(const struct cli_option *option)
{
    struct vkw_text text;
    char letter[] = {'-', option->letter, ',', ' ', '\0'};
    snprintf(text.text, sizeof text.text, "%s--%s%s%s", option->letter ? letter : "", option->name,
             option->value ? " " : "", option->value ? option->value : "");
    return text;
}

void cli_print_overview(void)
{
    puts("Usage: vkwarm COMMAND [OPTION]...\n" ABOUT "\n\nCommands:");
    for (const struct cli_command *const *command = cli_commands; *command; command++)
        printf("  %-12s%s\n", (*command)->name, (*command)->summary);
    puts("\nExamples:\n"
         "  vkwarm run -- vkcube\n"
         "  vkwarm import --app game pipelines.foz && vkwarm prime --app game\n"
         "  vkwarm prime --help\n\n"
         "Exit status: " EXIT_STATUS);
}

void cli_print_help(const struct cli_command *command)
{
    printf("Usage: vkwarm %s %s\n%s.\n", command->name, command->usage, command->summary);
    if (command->details)
        printf("\n%s\n", command->details);
    puts("\nOptions:");
    const struct cli_option *option;
    for (size_t i = 0; (option = cli_option_at(command, i)); i++)
        printf("  %-26s%s\n", spelling(option).text, option->help);
    fputs("\nExamples:\n  ", stdout);
    for (const char *at = command->examples; *at; at++)
        printf(*at == '\n' && at[1] ? "%c  " : "%c", *at);
    putchar('\n');
}

static void print_roff(const char *before, const char *text)
{
    printf("%s\\&", before);
    for (; *text; text++)
        printf(*text == '-'    ? "\\%c"
               : *text == '\\' ? "%ce"
               : *text == '\n' ? "%c\\&"
                               : "%c",
               *text);
    putchar('\n');
}

static void print_manual(void)
{
    puts(".TH VKWARM 1 \"\" \"vkwarm " VKW_VERSION "\"\n"
         ".SH NAME\nvkwarm \\- a networked shader cache for Vulkan\n"
         ".SH SYNOPSIS\n.B vkwarm\n.I command\n.RI [ option ]...\n"
         ".SH DESCRIPTION\n" ABOUT "\n.SH COMMANDS");
    for (const struct cli_command *const *each = cli_commands; *each; each++) {
        const struct cli_command *command = *each;
        printf(".SS %s\n.B vkwarm %s\n", command->name, command->name);
        print_roff("", command->usage);
        printf(".PP\n%s.\n", command->summary);
        if (command->details)
            print_roff("", command->details);
        const struct cli_option *option;
        for (size_t i = 0; (option = cli_option_at(command, i)); i++) {
            print_roff(".TP\n.B ", spelling(option).text);
            print_roff("", option->help);
        }
        print_roff(".PP\n.EX\n", command->examples);
        puts(".EE");
    }
    puts(".SH ENVIRONMENT\n"
         ".TP\n.B VKWARM_SOCKET\nThe daemon's address. Otherwise the user's daemon is tried, then "
         "the system's.\n"
         ".TP\n.B VKWARM_CREDENTIAL\nThe credential file for a TCP address.\n"
         ".SH EXIT STATUS\n" EXIT_STATUS "\n"
         ".SH SEE ALSO\n.BR vkwarmd (8),\n.BR vkwarm\\-fleet (8)");
}

static void print_words(const struct cli_command *command)
{
    const struct cli_option *option;
    for (size_t i = 0; command && (option = cli_option_at(command, i)); i++)
        printf("--%s\t%s\n", option->name, option->help);
    for (size_t i = 0; !command && cli_commands[i]; i++)
        printf("%s\t%s\n", cli_commands[i]->name, cli_commands[i]->summary);
}

static enum vkw_code help(struct cli *cli, struct vkw_error *err)
{
    const char *name = cli->operands[0];
    const struct cli_command *command = name ? cli_command_find(name) : NULL;
    if (name && !command)
        return cli_fail_usage(cli, err, "there is no command '%s'", name);
    if (cli_option(cli, "man"))
        print_manual();
    else if (cli_option(cli, "words"))
        print_words(command);
    else if (command)
        cli_print_help(command);
    else
        cli_print_overview();
    return VKW_OK;
}

const struct cli_command cli_help_command = {
    .name = "help",
    .usage = "[COMMAND]",
    .summary = "Explain a command",
    .examples = "vkwarm help import",
    .options = {{"man", NULL, "Print the manual page, in roff"},
                {"words", NULL, "List the commands, or a command's options"}},
    .max_operands = 1,
    .run = help,
};
