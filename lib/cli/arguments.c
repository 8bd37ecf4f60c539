#include <ctype.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>

#include "lib/cli/cli_private.h"
#include "lib/util/text.h"

#define OPTIONS_MAX 128
#define FIRST_CODE 256 /* past getopt's letters */

static const struct vkw_option help_option = {"help", NULL, "Show this help", 'h'};

const struct vkw_command vkw_help_command = {
    .name = "help",
    .usage = "[COMMAND]",
    .summary = "Explain a command",
    .options = {{"man", NULL, "Print the manual page, in roff"},
                {"words", NULL, "List the commands, or a command's options"}},
    .max_operands = 1,
};

const struct vkw_option *option_at(const struct vkw_program *program,
                                   const struct vkw_command *command, size_t index)
{
    for (size_t i = 0; i < VKW_OWN_OPTIONS_MAX && command->options[i].name; i++)
        if (index-- == 0)
            return &command->options[i];
    for (size_t i = 0; program->shared[i].name; i++)
        if (command->takes >> i & 1 && index-- == 0)
            return &program->shared[i];
    return index == 0 ? &help_option : NULL;
}

const struct vkw_command *command_named(const struct vkw_program *program, const char *name)
{
    const struct vkw_command *const *command = program->commands;
    while (*command && strcmp((*command)->name, name) != 0)
        command++;
    return *command;
}

/* Options in getopt's terms. */
struct getopt_table {
    size_t count;
    struct option longs[OPTIONS_MAX + 1];
    const struct vkw_option *options[OPTIONS_MAX];
    char negated[OPTIONS_MAX][32];
    char letters[2 * OPTIONS_MAX + 3];
};

static void add_spelling(struct getopt_table *table, const struct vkw_option *option,
                         const char *name, int has_value)
{
    for (size_t i = 0; i < table->count; i++)
        if (strcmp(table->longs[i].name, name) == 0)
            return;
    if (table->count == OPTIONS_MAX)
        abort();
    int code = option->letter ? option->letter : FIRST_CODE + (int)table->count;
    table->longs[table->count] = (struct option){name, has_value, NULL, code};
    table->options[table->count++] = option;
    if (option->letter)
        sprintf(strchr(table->letters, '\0'), "%c%s", option->letter, option->value ? ":" : "");
}

static void add_options(struct getopt_table *table, const struct vkw_program *program,
                        const struct vkw_command *command)
{
    const struct vkw_option *option;
    for (size_t i = 0; (option = option_at(program, command, i)); i++) {
        if (!(option->flags & VKW_NEGATABLE)) {
            add_spelling(table, option, option->name, option->value != NULL);
            continue;
        }
        char *negated = table->negated[table->count];
        snprintf(negated, sizeof *table->negated, "no-%s", option->name);
        add_spelling(table, option, option->name, optional_argument);
        add_spelling(table, option, negated, no_argument);
    }
}

static enum vkw_code refuse_option(const struct vkw_arguments *arguments,
                                   const struct getopt_table *own, const struct getopt_table *all,
                                   const char *word, struct vkw_error *err)
{
    const char *who = *arguments->command->name ? arguments->command->name : "it";
    if (optopt > 0 && optopt < FIRST_CODE && strncmp(word, "--", 2) != 0)
        return vkw_fail(err, VKW_INVALID, "%s has no option -%c", who, optopt);
    struct vkw_text name;
    snprintf(name.text, sizeof name.text, "%.*s", (int)strcspn(word + 2, "="), word + 2);
    if (optopt)
        return vkw_fail(err, VKW_INVALID, "--%s takes no value", name.text);
    for (size_t i = 0; i < all->count; i++)
        if (strcmp(all->longs[i].name, name.text) == 0)
            return vkw_fail(err, VKW_INVALID, "%s does not take --%s", who, name.text);
    struct vkw_suggestion suggestion = {name.text};
    for (size_t i = 0; i < own->count; i++)
        vkw_suggest(&suggestion, own->longs[i].name);
    return vkw_fail(err, VKW_INVALID, "%s has no option %s%s", who, word,
                    vkw_suggestion_text(&suggestion, "--").text);
}

/* --Disk_Budget is --disk-budget, as in a file of settings. */
static void fold_option(char *word)
{
    for (char *at = strncmp(word, "--", 2) == 0 ? word : NULL; at && *at && *at != '='; at++)
        if (*at == '_' || isupper((unsigned char)*at))
            *at = (char)(*at == '_' ? '-' : tolower((unsigned char)*at));
}

static enum vkw_code read_options(struct vkw_arguments *arguments, const struct getopt_table *all,
                                  int argc, char **argv, struct vkw_error *err)
{
    struct getopt_table own = {0};
    vkw_text_copy(own.letters, sizeof own.letters, arguments->command->wraps ? "+:" : ":");
    add_options(&own, arguments->program, arguments->command);
    VKW_AUTO(vkw_buffer) given = {0};
    enum vkw_code code = VKW_OK;
    for (optind = 0;;) {
        if (VKW_MAX(optind, 1) < argc)
            fold_option(argv[VKW_MAX(optind, 1)]);
        int found = getopt_long(argc, argv, own.letters, own.longs, NULL);
        if (found == -1)
            break;
        if (found == ':' && !code)
            code = vkw_fail(err, VKW_INVALID, "%s needs a value", argv[optind - 1]);
        if (found == '?' && !code)
            code = refuse_option(arguments, &own, all, argv[optind - 1], err);
        for (size_t i = 0; i < own.count; i++) {
            struct vkw_given one = {own.options[i], optarg ? optarg : ""};
            if (one.option->flags & VKW_NEGATABLE && !optarg)
                one.value = own.longs[i].has_arg ? "yes" : "no";
            if (own.longs[i].val == found)
                vkw_buffer_append(&given, &one, sizeof one);
        }
    }
    if (given.failed)
        return vkw_fail_memory(err);
    arguments->given = (struct vkw_given *)given.data;
    arguments->given_count = VKW_LENGTH(given, *arguments->given);
    given = (struct vkw_buffer){0};
    arguments->operands = argv + optind;
    arguments->operand_count = argc - optind;
    return code;
}

static enum vkw_code refuse_command(const struct vkw_program *program, const char *name,
                                    struct vkw_error *err)
{
    struct vkw_suggestion suggestion = {name};
    for (size_t i = 0; program->commands[i]; i++)
        vkw_suggest(&suggestion, program->commands[i]->name);
    return vkw_fail(err, VKW_INVALID, "there is no command %s%s%s%s", program->quote, name,
                    program->quote, vkw_suggestion_text(&suggestion, "").text);
}

enum vkw_code arguments_read(struct vkw_arguments *arguments, int argc, char **argv,
                             struct vkw_error *err)
{
    const struct vkw_program *program = arguments->program;
    struct getopt_table all = {.letters = "+:"};
    for (size_t i = 0; program->commands[i]; i++)
        add_options(&all, program, program->commands[i]);
    if ((arguments->command = command_named(program, "")))
        return read_options(arguments, &all, argc, argv, err);

    /* Options may come before the command. */
    for (optind = 0; getopt_long(argc, argv, all.letters, all.longs, NULL) != -1;)
        continue;
    char *name = optind < argc ? argv[optind] : NULL;
    if (name && (arguments->command = command_named(program, name))) {
        memmove(&argv[2], &argv[1], (size_t)(optind - 1) * sizeof *argv);
        argv[1] = name;
        return read_options(arguments, &all, argc - 1, argv + 1, err);
    }
    static const struct vkw_command shared_options_only = {"", .takes = UINT64_MAX};
    arguments->command = &shared_options_only;
    read_options(arguments, &all, argc, argv, NULL);
    arguments->command = NULL;
    return name ? refuse_command(program, name, err)
                : vkw_fail(err, VKW_INVALID, "a command is needed");
}

static enum vkw_code check_usage(const struct vkw_arguments *arguments, struct vkw_error *err)
{
    const struct vkw_command *command = arguments->command;
    const char *who = *command->name ? command->name : "it", *quote = arguments->program->quote;
    const struct vkw_option *option;
    for (size_t i = 0; (option = option_at(arguments->program, command, i)); i++)
        if (option->flags & VKW_REQUIRED && !vkw_argument(arguments, option->name))
            return vkw_fail(err, VKW_INVALID, "%s needs --%s %s", who, option->name, option->value);
    for (int i = 0; i < command->min_operands; i++)
        if (i == arguments->operand_count || !*arguments->operands[i])
            return vkw_fail(err, VKW_INVALID, "%s needs %s", who, command->operand);
    if (command->max_operands != VKW_MANY && arguments->operand_count > command->max_operands)
        return vkw_fail(err, VKW_INVALID, "%s does not take %s%s%s: it is one argument too many",
                        who, quote, arguments->operands[command->max_operands], quote);
    return VKW_OK;
}

static enum vkw_code run_help(const struct vkw_arguments *arguments, struct vkw_error *err)
{
    const char *name = arguments->operands[0];
    const struct vkw_command *command = name ? command_named(arguments->program, name) : NULL;
    if (name && !command)
        return refuse_command(arguments->program, name, err);
    if (vkw_argument(arguments, "man"))
        print_manual(arguments->program);
    else if (vkw_argument(arguments, "words"))
        print_words(arguments->program, command);
    else
        print_help(arguments->program, command);
    return VKW_OK;
}

static bool answer_about_program(const struct vkw_program *program, int argc, char **argv)
{
    const char *first = argc > 1 ? argv[1] : "";
    if (strcmp(first, "--version") == 0)
        printf("%s " VKW_VERSION "\n", program->name);
    else if (strcmp(first, "--man") == 0)
        print_manual(program);
    else if (strcmp(first, "--complete") == 0 && argc > 2)
        print_completions(program, argc - 1, argv + 1);
    else
        return false;
    return true;
}

enum vkw_code vkw_arguments_parse(struct vkw_arguments *arguments,
                                  const struct vkw_program *program, int argc, char **argv,
                                  struct vkw_error *err)
{
    *arguments = (struct vkw_arguments){program, .answered = true};
    if (answer_about_program(program, argc, argv))
        return VKW_OK;
    enum vkw_code code = arguments_read(arguments, argc, argv, err);
    if (vkw_argument(arguments, "help") && (arguments->command || !arguments->operand_count)) {
        print_help(program, arguments->command);
        return VKW_OK;
    }
    VKW_TRY(code);
    VKW_TRY(check_usage(arguments, err));
    arguments->answered = arguments->command == &vkw_help_command;
    return arguments->answered ? run_help(arguments, err) : VKW_OK;
}

void vkw_arguments_finish(struct vkw_arguments *arguments)
{
    free(arguments->given);
}

const char *vkw_argument(const struct vkw_arguments *arguments, const char *name)
{
    for (size_t i = arguments->given_count; i--;)
        if (strcmp(arguments->given[i].option->name, name) == 0)
            return arguments->given[i].value;
    return NULL;
}
