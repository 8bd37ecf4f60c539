#include "client/cli/here.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lib/net/owner.h"
#include "lib/recipe/options.h"
#include "lib/util/log.h"
#include "lib/worker_client/relay.h"

static enum vkw_code explain_no_owner(const struct cli *cli, struct vkw_error *err)
{
    if (cli->client.channel.transport)
        return vkw_fail(err, VKW_UNSUPPORTED, "--here needs a daemon on this machine, not on TCP");
    if (!vkw_owner_path().text[0])
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "--here needs a home, and neither HOME nor XDG_STATE_HOME names one");
    int fd = vkw_owner_open(true);
    if (fd < 0)
        return vkw_fail_errno(err, "--here needs to write %s", vkw_owner_path().text);
    close(fd);
    return vkw_fail(err, VKW_UNSUPPORTED,
                    "the daemon takes no workers from this command: it is too old for --here, or "
                    "%s is no plain file",
                    vkw_owner_path().text);
}

static enum vkw_code serve_until_answered(struct cli *cli, Vkw__Here here, struct relay **relay,
                                          Vkw__Reply **reply, struct vkw_error *err)
{
    for (;;) {
        VKW_TRY(cli_receive(cli, reply, err));
        if ((*reply)->body_case != VKW__REPLY__BODY_START_WORKER || here == VKW__HERE__NEVER)
            return cli_expect(*reply, VKW__REPLY__BODY_TOTALS, err);
        if (!*relay)
            VKW_TRY(relay_create(relay, err));
        int socket = vkw_channel_take_fd(&cli->client.channel);
        if (socket < 0)
            return vkw_fail(err, VKW_LIMIT, "a worker's socket did not arrive from the daemon");
        VKW_TRY(relay_start(*relay, socket, (*reply)->start_worker->is_32_bit, err));
    }
}

enum vkw_code here_call(struct cli *cli, Vkw__Request *request, Vkw__Reply **reply,
                        struct vkw_error *err)
{
    struct vkw_options options = vkw_options_current();
    struct relay *relay = NULL;
    cli->makes_blobs = request->here == VKW__HERE__ALWAYS;
    VKW_TRY(cli_connect(cli, err));
    if (cli->makes_blobs && !cli->client.has_owner)
        return explain_no_owner(cli, err);
    request->options = request->here ? options.text : NULL;
    enum vkw_code code = cli_send(cli, request, err);
    request->options = NULL;
    if (code == VKW_OK)
        code = serve_until_answered(cli, request->here, &relay, reply, err);
    relay_destroy(relay);
    cli_progress_end();
    return code;
}

/* Whoever reads the program's output must see its end, and a terminal's signals are not for us. */
static void leave_the_caller(bool keeps_stderr)
{
    sigset_t none;
    setsid();
    int null = open("/dev/null", O_RDWR);
    for (int fd = STDIN_FILENO; fd <= (keeps_stderr ? STDOUT_FILENO : STDERR_FILENO); fd++)
        if (dup2(null, fd) < 0)
            close(fd);
    closefrom(STDERR_FILENO + 1);
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
}

static _Noreturn void prime_if_needed(struct cli *cli, const char *app)
{
    const char *debug = getenv("VKWARM_DEBUG");
    leave_the_caller(debug && strcmp(debug, "1") == 0);
    Vkw__Prime prime = VKW__PRIME__INIT;
    prime.background = true;
    Vkw__Request *request = CLI_REQUEST(PRIME, prime, &prime);
    request->here = VKW__HERE__IF_NEEDED;
    cli->app = app;
    Vkw__Reply *reply;
    struct vkw_error err;
    enum vkw_code code = here_call(cli, request, &reply, &err);
    if (code)
        vkw_log(VKW_LOG_WARNING, "cannot prime %s here: %s", CLI_TEXT(app), CLI_TEXT(err.message));
    _exit(code ? CLI_FAILED : CLI_DONE);
}

void here_prime_detached(struct cli *cli, const struct run_stats *stats)
{
    char app[sizeof stats->app_out_of_reach] = {0};
    memcpy(app, stats->app_out_of_reach, sizeof app - 1);
    pid_t child = fork();
    if (child == 0 && fork() == 0)
        prime_if_needed(cli, app);
    if (child == 0)
        _exit(0);
    if (child > 0)
        TEMP_FAILURE_RETRY(waitpid(child, NULL, 0));
}
