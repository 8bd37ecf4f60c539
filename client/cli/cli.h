/* What the commands of `vkwarm` are made of. To add one, define a struct cli_command, and add a
 * line to commands.h. Help, the manual page and shell completion come from that struct. */
#ifndef VKW_CLI_CLI_H
#define VKW_CLI_CLI_H

#include "lib/net/client.h"
#include "lib/util/json.h"
#include "lib/util/text.h"

#define CLI_OPTIONS_MAX 6
#define CLI_MANY (-1)

enum cli_status {
    CLI_DONE = 0,
    CLI_FAILED = 1, /* also a miss */
    CLI_USAGE = 2,
};

/* The options that commands share. */
enum cli_takes {
    CLI_SOCKET = 1 << 0,
    CLI_JSON = 1 << 1,
    CLI_TARGET = 1 << 2,
    CLI_APP = 1 << 3,
    CLI_NEEDS_APP = 1 << 4 | CLI_APP,
    CLI_PROGRESS = 1 << 5,
    CLI_WRAPS = 1 << 6, /* the first operand ends the options */
    CLI_ASKS = CLI_SOCKET | CLI_JSON,
};

struct cli_option {
    const char *name;
    const char *value; /* as in the help; NULL for a switch */
    const char *help;
    char letter;
};

struct cli;

struct cli_command {
    const char *name;
    const char *usage;    /* what follows the name */
    const char *summary;  /* a few words, without a full stop */
    const char *details;  /* lines of at most 80 columns; may be NULL */
    const char *examples; /* one command a line */
    unsigned takes;
    struct cli_option options[CLI_OPTIONS_MAX];
    int min_operands;
    int max_operands; /* or CLI_MANY */
    /* A failure is printed, and exits with CLI_FAILED. Otherwise cli->status is the exit status. */
    enum vkw_code (*run)(struct cli *cli, struct vkw_error *err);
    int variant; /* for commands that share `run` */
};

#define CLI_COMMAND(name) extern const struct cli_command cli_##name##_command;
#include "client/cli/commands.h"
#undef CLI_COMMAND

extern const struct cli_command *const cli_commands[]; /* ends with NULL */

struct cli {
    const struct cli_command *command;
    const char *values[CLI_OPTIONS_MAX]; /* see cli_option */
    char **operands;                     /* ends with NULL */
    int operand_count;
    const char *socket; /* these three are NULL unless given */
    const char *app;
    const char *progress;
    uint8_t target[VKW_HASH_SIZE];
    size_t target_size;
    bool json;

    int status;
    struct vkw_client client;
    struct vkw_arena arena; /* holds the last reply */
};

/* arguments.c */

/* NULL if there is none of that name. */
const struct cli_command *cli_command_find(const char *name);
/* Finds the command and reads its options. Sets `help` and stops if that is asked for. */
enum vkw_code cli_parse(struct cli *cli, int argc, char **argv, bool *help, struct vkw_error *err);
/* All of a command's options, the shared ones last. NULL past the end. */
const struct cli_option *cli_option_at(const struct cli_command *command, size_t index);
/* The value of one of the command's own options: "" for a switch, NULL if it was not given. */
const char *cli_option(const struct cli *cli, const char *name);
/* Fails as wrong usage. */
#define cli_fail_usage(cli, err, ...)                                                              \
    ((cli)->status = CLI_USAGE, vkw_fail(err, VKW_INVALID, __VA_ARGS__))

/* help.c */

void cli_print_overview(void);
void cli_print_help(const struct cli_command *command);

/* call.c */

/* A request with a body: CLI_REQUEST(MANAGE, manage, &manage). */
#define CLI_REQUEST(which, member, body)                                                           \
    (&(Vkw__Request){PROTOBUF_C_MESSAGE_INIT(&vkw__request__descriptor), .app = (char *)"",        \
                     .body_case = VKW__REQUEST__BODY_##which, .member = (body)})
#define CLI_EMPTY (&(Vkw__Empty)VKW__EMPTY__INIT)

/* From now on the first Ctrl-C or SIGTERM only asks to stop, and the second ends the program. */
void cli_catch_interrupts(void);
/* VKW_CANCELLED once that has happened. */
enum vkw_code cli_check_interrupt(struct vkw_error *err);

/* Does nothing if connected. The calls below connect by themselves. */
enum vkw_code cli_connect(struct cli *cli, struct vkw_error *err);
/* Sends the request for --app and --target. */
enum vkw_code cli_send(struct cli *cli, Vkw__Request *request, struct vkw_error *err);
/* The next reply that is not progress, which it shows. Valid until the next one. On Ctrl-C it
 * cancels the last request. */
enum vkw_code cli_receive(struct cli *cli, Vkw__Reply **reply, struct vkw_error *err);
enum vkw_code cli_expect(const Vkw__Reply *reply, Vkw__Reply__BodyCase expected,
                         struct vkw_error *err);
/* Those three in turn. */
enum vkw_code cli_call(struct cli *cli, Vkw__Request *request, Vkw__Reply__BodyCase expected,
                       Vkw__Reply **reply, struct vkw_error *err);

/* progress.c */

/* A bar on a terminal, or JSON lines with --progress json. `total` is 0 if it is not known. */
void cli_progress(const struct cli *cli, const char *stage, uint64_t done, uint64_t total);
/* Wipes the bar, before anything else is printed. */
void cli_progress_end(void);

/* Text from the daemon or a file, for a terminal. Use within one expression. */
#define CLI_TEXT(untrusted) (vkw_text_printable(untrusted).text)

#endif
