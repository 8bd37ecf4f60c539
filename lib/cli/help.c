/* The table as help, and as a manual page. */
#include <stdio.h>

#include "lib/cli/cli_private.h"

#define OPTION_COLUMNS 26

static struct vkw_text spelling(const struct vkw_option *option)
{
    struct vkw_text text;
    char letter[] = {'-', option->letter, ',', ' ', '\0'};
    bool negatable = option->flags & VKW_NEGATABLE;
    const char *rest = negatable ? option->name : option->value;
    snprintf(text.text, sizeof text.text, "%s--%s%s%s", option->letter ? letter : "", option->name,
             negatable ? ", --no-"
             : rest    ? " "
                       : "",
             rest ? rest : "");
    return text;
}

/* "vkwarm prime", and then `rest`. */
static struct vkw_text command_line(const struct vkw_program *program,
                                    const struct vkw_command *command, const char *rest)
{
    struct vkw_text text;
    const char *name = command ? command->name : "";
    snprintf(text.text, sizeof text.text, "%s%s%s%s%s", program->name, *name ? " " : "", name,
             *rest ? " " : "", rest);
    return text;
}

static struct vkw_text usage(const struct vkw_program *program, const struct vkw_command *command)
{
    return command_line(program, command, command ? command->usage : "COMMAND [OPTION]...");
}

static struct vkw_text examples(const struct vkw_program *program,
                                const struct vkw_command *command)
{
    const char *lines = command ? command->examples : program->examples;
    struct vkw_text text = command_line(program, command, "");
    if (lines)
        vkw_text_copy(text.text, sizeof text.text, lines);
    return text;
}

void vkw_print_usage(const struct vkw_arguments *arguments)
{
    fprintf(stderr, "Usage: %s\nTry '%s'.\n", usage(arguments->program, arguments->command).text,
            command_line(arguments->program, arguments->command, "--help").text);
}

static void print_commands(const struct vkw_program *program)
{
    if (!program->groups)
        puts("\nCommands:");
    for (const struct vkw_command *const *command = program->commands; *command; command++) {
        for (const struct vkw_command_group *group = program->groups; group && group->heading;
             group++)
            if (strcmp(group->first, (*command)->name) == 0)
                printf("\n%s:\n", group->heading);
        printf("  %-12s%s\n", (*command)->name, (*command)->summary);
    }
}

void print_help(const struct vkw_program *program, const struct vkw_command *command)
{
    printf("Usage: %s\n%s.\n", usage(program, command).text,
           command ? command->summary : program->summary);
    if (command && command->details)
        printf("\n%s\n", command->details);
    if (command)
        puts("\nOptions:");
    else
        print_commands(program);
    const struct vkw_option *option;
    for (size_t i = 0; command && (option = option_at(program, command, i)); i++) {
        int width = printf("  %s", spelling(option).text);
        if (width > OPTION_COLUMNS)
            width = printf("\n") - 1;
        printf("%*s%s\n", OPTION_COLUMNS + 2 - width, "", option->help);
    }
    puts("\nExamples:");
    struct vkw_text lines = examples(program, command);
    for (char *rest = lines.text; rest;)
        printf("  %s\n", strsep(&rest, "\n"));
    if (!command)
        printf("\nExit status: %s\n", program->exit_status);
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

static void print_command_roff(const struct vkw_program *program, const struct vkw_command *command)
{
    if (*command->name) {
        printf(".SS %s\n", command->name);
        print_roff(".B ", usage(program, command).text);
    }
    printf(".PP\n%s.\n", command->summary);
    if (command->details)
        print_roff("", command->details);
    const struct vkw_option *option;
    for (size_t i = 0; (option = option_at(program, command, i)); i++) {
        print_roff(".TP\n.B ", spelling(option).text);
        print_roff("", option->help);
    }
    print_roff(".PP\n.EX\n", examples(program, command).text);
    puts(".EE");
}

void print_manual(const struct vkw_program *program)
{
    const struct vkw_command *only = command_named(program, "");
    printf(".TH %s %d \"\" \"vkwarm " VKW_VERSION "\"\n.SH NAME\n%s \\- %s\n", program->name,
           program->manual_section, program->name, program->summary);
    print_roff(".SH SYNOPSIS\n.B ", usage(program, only).text);
    puts(only ? ".SH DESCRIPTION" : ".SH COMMANDS");
    for (size_t i = 0; program->commands[i]; i++)
        print_command_roff(program, program->commands[i]);
    printf(".SH EXIT STATUS\n%s\n%s\n", program->exit_status, program->manual_end);
}
