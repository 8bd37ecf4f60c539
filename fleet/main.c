#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fleet/commands.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

#define EXIT_USAGE 2
/* Keeps the IDs of options apart from getopt's letters. */
#define FIRST_OPTION 256
#define OPTION(id, name, has_value) [id] = {name, has_value, NULL, FIRST_OPTION + (id)}

static const struct option options[OPTION_COUNT + 1] = {
    OPTION(OPTION_URL, "url", true),          OPTION(OPTION_CERT, "cert", true),
    OPTION(OPTION_KEY, "key", true),          OPTION(OPTION_CA, "ca", true),
    OPTION(OPTION_ROLE, "role", true),        OPTION(OPTION_NAME, "name", true),
    OPTION(OPTION_APP, "app", true),          OPTION(OPTION_OUTPUT, "output", true),
    OPTION(OPTION_LISTEN, "listen", true),    OPTION(OPTION_DAYS, "days", true),
    OPTION(OPTION_KEEP, "keep-hours", true),  OPTION(OPTION_ALL_APPS, "all-apps", false),
    OPTION(OPTION_CHECK, "check", false),     OPTION(OPTION_JSON, "json", false),
    OPTION(OPTION_VERBOSE, "verbose", false), OPTION(OPTION_HELP, "help", false),
    OPTION(OPTION_REPAIR, "repair", false),   OPTION(OPTION_TO, "to", true),
};

static void print_overview(FILE *out)
{
    fputs("Usage: vkwarm-fleet COMMAND DIR [OPTIONS]\n\n"
          "Shares compiled Vulkan pipelines between machines. DIR is the fleet's folder.\n\n",
          out);
    for (const struct command *command = commands; command->name; command++)
        fprintf(out, "  %-9s %s\n", command->name, command->summary);
    fputs("\nEach command takes --help, and --json to print one object on stdout.\n"
          "Exit status: 0 done, 1 a failure, 2 wrong usage.\n\n"
          "Example:\n"
          "  vkwarm-fleet init fleet --url https://fleet.example.com:8443\n"
          "  vkwarm-fleet invite fleet --role reporter --name desktop -o desktop.invite\n"
          "  vkwarm-fleet serve fleet\n",
          out);
}

static const struct command *find_command(const char *name)
{
    for (const struct command *command = commands; command->name; command++)
        if (strcmp(command->name, name) == 0)
            return command;
    return NULL;
}

static enum vkw_code take_option(int letter, const char *word, struct invocation *call,
                                 struct vkw_error *err)
{
    if (letter == ':')
        return vkw_fail(err, VKW_INVALID, "%s needs a value", word);
    int id = letter == 'o' ? OPTION_OUTPUT : letter == 'h' ? OPTION_HELP : letter - FIRST_OPTION;
    if (id < 0)
        return vkw_fail(err, VKW_INVALID, "there is no option %s", word);
    call->options[id] = optarg ? optarg : "";
    if (id != OPTION_APP)
        return VKW_OK;
    if (call->app_count == VKW_COUNT(call->apps))
        return vkw_fail(err, VKW_LIMIT, "--app is taken at most %zu times", VKW_COUNT(call->apps));
    call->apps[call->app_count++] = call->options[id];
    return vkw_app_check(call->options[id], err);
}

/* Reads on past a mistake, so that --json and --help still count. The first mistake is kept. */
static enum vkw_code parse_options(int argc, char **argv, struct invocation *call,
                                   struct vkw_error *err)
{
    enum vkw_code code = VKW_OK;
    for (int letter; (letter = getopt_long(argc, argv, ":ho:", options, NULL)) != -1;) {
        enum vkw_code taken = take_option(letter, argv[optind - 1], call, code ? NULL : err);
        code = code ? code : taken;
    }
    return code;
}

static enum vkw_code check_usage(const struct command *command, int count, char **operands,
                                 struct invocation *call, struct vkw_error *err)
{
    unsigned allowed = command->required | command->optional | 1U << OPTION_JSON;
    for (unsigned id = 0; id < OPTION_COUNT; id++) {
        if (call->options[id] && !(allowed & 1U << id))
            return vkw_fail(err, VKW_INVALID, "%s does not take --%s", command->name,
                            options[id].name);
        if (!call->options[id] && command->required & 1U << id)
            return vkw_fail(err, VKW_INVALID, "%s needs --%s", command->name, options[id].name);
    }
    if (count > (int)command->operands)
        return vkw_fail(err, VKW_INVALID, "\"%s\" is one argument too many",
                        operands[command->operands]);
    for (int i = 0; i < (int)command->operands; i++) {
        if (i == count || !operands[i][0])
            return vkw_fail(err, VKW_INVALID, "%s needs a folder", command->name);
        call->operands[i] = operands[i];
    }
    return VKW_OK;
}

/* Files that root made in a service's folder would be closed to the service. */
static enum vkw_code check_owner(const char *folder, struct vkw_error *err)
{
    struct stat status;
    if (geteuid() != 0 || stat(folder, &status) != 0 || status.st_uid == 0)
        return VKW_OK;
    return vkw_fail(err, VKW_DENIED, "%s belongs to user %u; run this as that user: sudo -u '#%u'",
                    folder, status.st_uid, status.st_uid);
}

static enum vkw_code run(const struct command *command, struct invocation *call,
                         struct vkw_error *err)
{
    if (call->options[OPTION_VERBOSE])
        vkw_log_set_level(VKW_LOG_DEBUG);
    if (strcmp(command->name, "status") != 0 && strcmp(command->name, "mirror") != 0)
        VKW_TRY(check_owner(call->operands[0], err));
    if (strcmp(command->name, "init") != 0)
        VKW_TRY(home_open(&call->home, call->operands[0], err));
    return command->run(call, err);
}

static int conclude(const struct command *command, struct invocation *call, enum vkw_code code,
                    const struct vkw_error *err)
{
    if (code != VKW_OK) {
        vkw_log(VKW_LOG_ERROR, "%s", err->message);
        json_object_put(call->result);
        call->result = json_object_new_object();
        vkw_json_text(call->result, "error", err->message);
    }
    if (call->misused && command)
        fprintf(stderr, "Usage: vkwarm-fleet %s %s\n", command->name, command->usage);
    else if (call->misused)
        print_overview(stderr);
    if (call->options[OPTION_JSON])
        vkw_json_print(call->result);
    else
        json_object_put(call->result);
    home_finish(&call->home);
    if (fflush(stdout) != 0 || ferror(stdout)) {
        vkw_log(VKW_LOG_ERROR, "cannot write to stdout");
        return EXIT_FAILURE;
    }
    return call->misused ? EXIT_USAGE : code != VKW_OK || call->failed;
}

int main(int argc, char **argv)
{
    vkw_log_init("vkwarm-fleet");
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    if (argc == 2 && strcmp(argv[1], "--version") == 0) {
        puts("vkwarm-fleet " VKW_VERSION);
        return EXIT_SUCCESS;
    }
    static struct invocation call;
    struct vkw_error err = {0};
    enum vkw_code code = parse_options(argc, argv, &call, &err);
    bool help = optind < argc && strcmp(argv[optind], "help") == 0;
    optind += help;
    const struct command *command = optind < argc ? find_command(argv[optind]) : NULL;
    if ((help || call.options[OPTION_HELP]) && (command || optind == argc)) {
        if (command)
            printf("Usage: vkwarm-fleet %s %s\n\n%s.\n\n%s", command->name, command->usage,
                   command->summary, command->help + (command->help[0] == '\n'));
        else
            print_overview(stdout);
        return EXIT_SUCCESS;
    }

    if (code == VKW_OK && !command)
        code = optind < argc
                   ? vkw_fail(&err, VKW_INVALID, "there is no command \"%s\"", argv[optind])
                   : vkw_fail(&err, VKW_INVALID, "a command is needed");
    if (code == VKW_OK)
        code = check_usage(command, argc - optind - 1, argv + optind + 1, &call, &err);
    call.misused = code != VKW_OK;
    call.result = json_object_new_object();
    if (code == VKW_OK)
        code = run(command, &call, &err);
    return conclude(command, &call, code, &err);
}
