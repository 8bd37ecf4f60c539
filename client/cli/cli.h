/* What the commands of `vkwarm` are made of. To add one, define a struct cli_command, and add a
 * line to commands.h. Help, the manual page and shell completion come from that struct. */
#ifndef VKW_CLIENT_CLI_CLI_H
#define VKW_CLIENT_CLI_CLI_H

#include "lib/cli/cli.h"
#include "lib/net/client.h"
#include "lib/util/json.h"
#include "lib/util/text.h"

enum cli_status {
    CLI_DONE = 0,
    CLI_FAILED = 1, /* also a miss */
    CLI_USAGE = VKW_EXIT_USAGE,
};

/* The options that commands share, in the order of their table in main.c. */
enum cli_takes {
    CLI_APP = 1 << 0,
    CLI_NEEDS_APP = 1 << 1,
    CLI_TARGET = 1 << 2,
    CLI_JSON = 1 << 3,
    CLI_PROGRESS = 1 << 4,
    CLI_SOCKET = 1 << 5,
    CLI_ASKS = CLI_SOCKET | CLI_JSON,
};

struct cli;

struct cli_command {
    struct vkw_command syntax;
    /* A failure is printed, and exits with CLI_FAILED. Otherwise cli->status is the exit status. */
    enum vkw_code (*run)(struct cli *cli, struct vkw_error *err);
    int variant; /* for commands that share `run` */
};

#define CLI_COMMAND(name) extern const struct cli_command cli_##name##_command;
#include "client/cli/commands.h"
#undef CLI_COMMAND

struct cli {
    const struct cli_command *command;
    struct vkw_arguments arguments;
    const char *socket; /* these three are NULL unless given */
    const char *app;
    const char *progress;
    uint8_t target[VKW_HASH_SIZE];
    size_t target_size;
    bool json;
    bool makes_blobs; /* as in vkw_client_options */

    int status;
    struct vkw_client client;
    struct vkw_arena arena; /* holds the last reply */
};

/* "" for a switch, and NULL if it was not given. */
static inline const char *cli_option(const struct cli *cli, const char *name)
{
    return vkw_argument(&cli->arguments, name);
}

/* Fails as wrong usage. */
#define cli_fail_usage(cli, err, ...)                                                              \
    ((cli)->status = CLI_USAGE, vkw_fail(err, VKW_INVALID, __VA_ARGS__))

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
/* Hands over the arena of the last reply, which then outlasts the next. */
static inline void cli_keep_reply(struct cli *cli, struct vkw_arena *kept)
{
    *kept = cli->arena;
    cli->arena = (struct vkw_arena){.limit = kept->limit};
}
/* cli_send, cli_receive and cli_expect in turn. */
enum vkw_code cli_call(struct cli *cli, Vkw__Request *request, Vkw__Reply__BodyCase expected,
                       Vkw__Reply **reply, struct vkw_error *err);

/* progress.c */

/* A bar on a terminal, or JSON lines with --progress json. `total` is 0 if it is not known. */
void cli_progress(const struct cli *cli, const char *stage, const char *app, uint64_t done,
                  uint64_t total);
/* Wipes the bar, before anything else is printed. */
void cli_progress_end(void);

/* Text from the daemon or a file, for a terminal. Use within one expression. */
#define CLI_TEXT(untrusted) (vkw_text_printable(untrusted).text)

#endif
