/* Words for a shell, one a line, with a tab before any description. With none, it offers files. */
#include <stdio.h>

#include "lib/cli/cli_private.h"

static const char *typed = "";
static struct vkw_text lead; /* "--app=", if the value is typed in the option's word */

void vkw_complete(const char *word, const char *help)
{
    if (strncmp(word, typed, strlen(typed)) == 0)
        printf("%s%s%s%s\n", lead.text, vkw_text_printable(word).text, help ? "\t" : "",
               help ? help : "");
}

void print_words(const struct vkw_program *program, const struct vkw_command *command)
{
    const struct vkw_option *option;
    for (size_t i = 0; command && (option = option_at(program, command, i)); i++) {
        for (int negated = 0; negated <= !!(option->flags & VKW_NEGATABLE); negated++) {
            struct vkw_text word;
            snprintf(word.text, sizeof word.text, "--%s%s", negated ? "no-" : "", option->name);
            vkw_complete(word.text, option->help);
        }
    }
    for (size_t i = 0; !command && program->commands[i]; i++)
        vkw_complete(program->commands[i]->name, program->commands[i]->summary);
}

static void print_choices(const char *choices)
{
    struct vkw_text copy;
    vkw_text_copy(copy.text, sizeof copy.text, choices);
    for (char *rest = strchr(copy.text, '|') ? copy.text : NULL; rest;)
        vkw_complete(strsep(&rest, "|"), NULL);
}

/* The option that `word` is, if it takes a value. */
static const struct vkw_option *wants_value(const struct vkw_arguments *arguments, const char *word)
{
    const struct vkw_option *option;
    for (size_t i = 0; (option = option_at(arguments->program, arguments->command, i)); i++) {
        size_t length = strlen(option->name);
        bool is_long = strncmp(word, "--", 2) == 0 && strcspn(word + 2, "=") == length &&
                       strncmp(word + 2, option->name, length) == 0;
        bool is_short = word[0] == '-' && option->letter && word[1] == option->letter && !word[2];
        if (option->value && (is_long || is_short))
            break;
    }
    return option;
}

void print_completions(const struct vkw_program *program, int argc, char **argv)
{
    const char *before = argv[argc - 2];
    typed = argv[argc - 1];
    if (strncmp(typed, "--", 2) == 0 && strchr(typed, '=')) {
        before = typed;
        typed = strchr(typed, '=') + 1;
        snprintf(lead.text, sizeof lead.text, "%.*s", (int)(typed - before), before);
    } else if (strchr(before, '=')) {
        before = "";
    }
    argv[argc - 1] = NULL;
    VKW_AUTO(vkw_arguments) arguments = {program};
    arguments_read(&arguments, argc - 1, argv, NULL);
    const struct vkw_command *command = arguments.command;
    const struct vkw_option *option = command ? wants_value(&arguments, before) : NULL;
    if (command && command->wraps && arguments.operand_count)
        return;
    if (option && strcmp(option->name, "app") == 0 && program->complete_app)
        program->complete_app(&arguments);
    else if (option)
        print_choices(option->value);
    else if (!command || *typed == '-')
        print_words(program, command);
    else if (command == &vkw_help_command)
        print_words(program, NULL);
    else if (!arguments.operand_count)
        print_choices(command->operand);
}
