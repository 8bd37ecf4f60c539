/* What the files of lib/cli share. */
#ifndef VKW_CLI_CLI_PRIVATE_H
#define VKW_CLI_CLI_PRIVATE_H

#include "lib/cli/cli.h"

/* All of a command's options, the shared ones last. NULL past the end. */
const struct vkw_option *option_at(const struct vkw_program *program,
                                   const struct vkw_command *command, size_t index);
const struct vkw_command *command_named(const struct vkw_program *program, const char *name);
/* Finds the command and its options, and judges nothing else. */
enum vkw_code arguments_read(struct vkw_arguments *arguments, int argc, char **argv,
                             struct vkw_error *err);

/* `command` is NULL for the whole program. */
void print_help(const struct vkw_program *program, const struct vkw_command *command);
void print_manual(const struct vkw_program *program);
/* The commands, or one command's options. */
void print_words(const struct vkw_program *program, const struct vkw_command *command);
/* argv[0] is passed over, and the last word is the one that is being typed. */
void print_completions(const struct vkw_program *program, int argc, char **argv);

#endif
