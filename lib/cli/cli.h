/* A program's table of commands and options. Parsing, help, the manual page and shell completion
 * all come from it. Every program answers --help, --version, --man and --complete WORD... */
#ifndef VKW_CLI_CLI_H
#define VKW_CLI_CLI_H

#include "lib/util/text.h"

#define VKW_OWN_OPTIONS_MAX 8
#define VKW_MANY (-1)
#define VKW_EXIT_USAGE 2

enum vkw_option_flags {
    VKW_REQUIRED = 1 << 0,
    VKW_NEGATABLE = 1 << 1, /* a switch that is also --no-NAME, --NAME=yes and --NAME=no */
};

struct vkw_option {
    const char *name;
    const char *value; /* as in the help, where "a|b" are the choices; NULL for a switch */
    const char *help;
    char letter;
    unsigned flags;
};

/* A program puts this first in a struct of its own, which also says what to run. */
struct vkw_command {
    const char *name;     /* "" for the one command of a program that has no others */
    const char *usage;    /* what follows the name */
    const char *summary;  /* a few words, without a full stop */
    const char *details;  /* lines of at most 80 columns; may be NULL */
    const char *examples; /* one command a line */
    uint64_t takes;       /* a bit for each of the program's shared options */
    struct vkw_option options[VKW_OWN_OPTIONS_MAX];
    const char *operand; /* what is missing without one, or "a|b" for the choices */
    int min_operands;
    int max_operands; /* or VKW_MANY */
    bool wraps;       /* the first operand ends the options */
};

struct vkw_arguments;

/* In the help, a heading before the command named `first`. */
struct vkw_command_group {
    const char *heading;
    const char *first;
};

struct vkw_program {
    const char *name;
    const char *summary;
    const char *examples;
    const char *exit_status;
    const char *quote; /* around a user's word in a message */
    int manual_section;
    const char *manual_end; /* further sections, in roff */
    /* Ends with NULL. `help` is among them if it lists &vkw_help_command. */
    const struct vkw_command *const *commands;
    const struct vkw_command_group *groups; /* ends with a NULL heading; may be NULL */
    const struct vkw_option *shared;        /* ends with a NULL name */
    /* Calls vkw_complete for each app that --app could name. May be NULL. */
    void (*complete_app)(const struct vkw_arguments *arguments);
};

struct vkw_given {
    const struct vkw_option *option;
    const char *value; /* "" for a switch; "yes" or "no" for one that is negatable */
};

/* Starts as {0}, and points into argv. */
struct vkw_arguments {
    const struct vkw_program *program;
    const struct vkw_command *command; /* NULL if there is none */
    struct vkw_given *given;           /* in order */
    size_t given_count;
    char **operands; /* ends with NULL */
    int operand_count;
    bool answered; /* help or the like has been printed, and nothing is left to do */
};

extern const struct vkw_command vkw_help_command;

/* A failure is wrong usage. Options after a mistake are still read, so that --json counts. */
enum vkw_code vkw_arguments_parse(struct vkw_arguments *arguments,
                                  const struct vkw_program *program, int argc, char **argv,
                                  struct vkw_error *err);
void vkw_arguments_finish(struct vkw_arguments *arguments);
/* The last value of an option, or NULL if it was not given. */
const char *vkw_argument(const struct vkw_arguments *arguments, const char *name);
/* On stderr, after the message about a mistake. */
void vkw_print_usage(const struct vkw_arguments *arguments);
/* Offers a word to the shell, if it starts as the one that is being typed. */
void vkw_complete(const char *word, const char *help);

#endif
