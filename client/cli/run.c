/* vkwarm run: a program with the layer on, as little changed by its wrapper as can be. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "client/cli/here.h"
#include "client/core/app_name.h"
#include "client/core/run_stats.h"
#include "lib/config/settings.h"
#include "lib/net/fleet_wait.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define MANIFEST "vulkan/implicit_layer.d/vkwarm.json"
/* As a shell has them. */
#define CANNOT_RUN 126
#define NOT_FOUND 127
#define WAIT_DEFAULT "5 s"
#define REACH_CHECK_S 1
#define RUN_STATS_FD_MIN 20 /* clear of those that scripts name */

static enum vkw_code set_variable(const char *name, const char *value, struct vkw_error *err)
{
    return !value || setenv(name, value, 1) == 0 ? VKW_OK : vkw_fail_memory(err);
}

/* Loaders before 1.3.296 look for implicit layers only in the XDG folders. */
static enum vkw_code add_data_folder(const char *folder, struct vkw_error *err)
{
    if (strchr(folder, ':'))
        return vkw_fail(err, VKW_INVALID, "the loader cannot search %s: it has a colon", folder);
    const char *others = getenv("XDG_DATA_DIRS");
    if (!others || !*others)
        others = "/usr/local/share:/usr/share";
    VKW_AUTO(vkw_buffer) list = {0};
    vkw_buffer_printf(&list, "%s:%s", folder, others);
    if (list.failed)
        return vkw_fail_memory(err);
    size_t length = strlen(folder);
    for (const char *colon = (char *)list.data + length; colon; colon = strchr(colon + 1, ':'))
        if (strncmp(colon + 1, folder, length) == 0 && strcspn(colon + 1, ":") == length)
            return VKW_OK;
    return set_variable("XDG_DATA_DIRS", (char *)list.data, err);
}

static enum vkw_code find_layer(struct vkw_error *err)
{
    static const char *const places[] = {VKW_DATA_FROM_BIN, "../share"};
    struct vkw_path own = vkw_path_of_program();
    struct vkw_path folder;
    for (size_t i = 0; i < VKW_COUNT(places); i++)
        if (realpath(vkw_path("%s/%s", own.text, places[i]).text, folder.text) &&
            access(vkw_path("%s/" MANIFEST, folder.text).text, R_OK) == 0)
            return add_data_folder(folder.text, err);
    return vkw_fail(err, VKW_NOT_FOUND, "the layer is not installed: there is no %s/%s/" MANIFEST,
                    own.text, places[0]);
}

/* A program may change its folder before it creates a device. */
static enum vkw_code set_socket(const char *given, struct vkw_error *err)
{
    struct vkw_address address;
    struct vkw_path folder;
    if (!given || !*given)
        return VKW_OK;
    VKW_TRY(vkw_address_parse(given, &address, err));
    if (address.tcp)
        vkw_log(VKW_LOG_WARNING, "the layer needs a daemon on this machine, not %s", given);
    if (address.tcp || address.place.text[0] == '/' || !getcwd(folder.text, sizeof folder.text))
        return set_variable("VKWARM_SOCKET", given, err);
    return set_variable("VKWARM_SOCKET", vkw_path("%s/%s", folder.text, address.place.text).text,
                        err);
}

/* Programs reach it through /proc, as they may close the descriptors that they inherit. In a PID
 * namespace of their own they have only the descriptor. */
static enum vkw_code make_run_stats(struct run_stats **run_stats, struct vkw_error *err)
{
    int fd = memfd_create("vkwarm-tally", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    const struct run_stats empty = {RUN_STATS_MAGIC};
    if (fd < 0 || !vkw_write_all(fd, &empty, sizeof empty) ||
        fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_SEAL) != 0 ||
        (*run_stats = mmap(NULL, sizeof empty, PROT_READ, MAP_SHARED, fd, 0)) == MAP_FAILED)
        return vkw_fail_errno(err, "cannot make room for the counts");
    int high = fcntl(fd, F_DUPFD, RUN_STATS_FD_MIN);
    close(fd);
    return set_variable(RUN_STATS_VARIABLE, vkw_path("/proc/%d/fd/%d", getpid(), high).text, err);
}

static _Noreturn void become(char **command, pid_t parent)
{
    /* SIGKILL cannot be passed on in any other way. */
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && getppid() != parent)
        _exit(CANNOT_RUN);
    execvp(command[0], command);
    int cause = errno;
    vkw_log(VKW_LOG_ERROR, "cannot run %s: %s", command[0], strerror(cause));
    _exit(cause == ENOENT ? NOT_FOUND : CANNOT_RUN);
}

/* A terminal signals the program too, so only what a process sent is passed on. The exception is a
 * hangup, which goes to the session's leader alone. */
static bool is_for_program(const siginfo_t *info, pid_t program)
{
    if (info->si_code == SI_KERNEL)
        return info->si_signo == SIGHUP && getsid(0) == getpid();
    return info->si_signo != SIGCHLD && info->si_pid != program;
}

/* Where the daemon cannot compile for the program, workers start here: at once for the recipes that
 * were known, and when it has ended for those that it added. */
static enum vkw_code supervise(struct cli *cli, const struct run_stats *run_stats, int *status,
                               struct vkw_error *err)
{
    char **command = cli->arguments.operands;
    static const int caught[] = {SIGCHLD, SIGHUP,  SIGINT,  SIGQUIT, SIGTERM,
                                 SIGUSR1, SIGUSR2, SIGALRM, SIGPIPE, SIGWINCH};
    sigset_t blocked;
    sigset_t mask_before;
    struct sigaction child_before;
    sigemptyset(&blocked);
    for (size_t i = 0; i < VKW_COUNT(caught); i++)
        sigaddset(&blocked, caught[i]);
    sigprocmask(SIG_BLOCK, &blocked, &mask_before);
    sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &child_before);

    pid_t parent = getpid();
    pid_t program = fork();
    if (program < 0)
        return vkw_fail_errno(err, "cannot start %s", command[0]);
    if (program == 0) {
        sigaction(SIGCHLD, &child_before, NULL);
        sigprocmask(SIG_SETMASK, &mask_before, NULL);
        become(command, parent);
    }
    uint64_t primed = 0;
    while (waitpid(program, status, WNOHANG) == 0) {
        siginfo_t info;
        if (sigtimedwait(&blocked, &info, &(struct timespec){REACH_CHECK_S}) > 0) {
            if (is_for_program(&info, program))
                kill(program, info.si_signo);
        } else if (primed != run_stats->known_out_of_reach) {
            primed = run_stats->known_out_of_reach;
            here_prime_detached(cli, run_stats);
        }
    }
    if (run_stats->out_of_reach)
        here_prime_detached(cli, run_stats);
    return VKW_OK;
}

static void print_run_stats(const struct run_stats *run_stats)
{
    uint64_t hits = run_stats->hits;
    uint64_t misses = run_stats->misses;
    char app[sizeof run_stats->app] = {0};
    memcpy(app, run_stats->app, sizeof app - 1);
    uint64_t unsupported = run_stats->unsupported;
    if (unsupported)
        vkw_log(VKW_LOG_INFO,
                "%" PRIu64 " unsupported, which no run will warm; VKWARM_DEBUG=1 says why",
                unsupported);
    vkw_log(VKW_LOG_INFO,
            "%" PRIu64 " hit%s, %" PRIu64
            " miss%s, %s of compile time saved against a cold run (%s%s)",
            hits, hits == 1 ? "" : "s", misses, misses == 1 ? "" : "es",
            vkw_text_duration(run_stats->saved_us).text, run_stats->connections ? "app " : "",
            run_stats->connections ? app
            : run_stats->devices   ? "no daemon answered"
                                   : "no Vulkan device was created, or a sandbox hid it");
}

/* The program has dumped core already, if it was going to. */
static void die_of(int signal_number)
{
    sigset_t only;
    setrlimit(RLIMIT_CORE, &(struct rlimit){0});
    prctl(PR_SET_DUMPABLE, 0);
    signal(signal_number, SIG_DFL);
    raise(signal_number);
    sigemptyset(&only);
    sigaddset(&only, signal_number);
    sigprocmask(SIG_UNBLOCK, &only, NULL);
}

/* The layer waits too, for what is left: only it knows the program's target, and often its app. */
static enum vkw_code wait_for_fleets(struct cli *cli, struct vkw_error *err)
{
    const char *given = cli_option(cli, "wait") ? cli_option(cli, "wait") : WAIT_DEFAULT;
    uint64_t wait_ms;
    if (!vkw_parse_time(given, &wait_ms) || wait_ms > VKW_DAY_MS)
        return cli_fail_usage(
            cli, err, "--wait takes a time of up to a day, such as 0, 500ms or 30s, not '%s'",
            CLI_TEXT(given));
    struct vkw_text name = app_name_from_environment();
    const char *app = *name.text ? name.text : NULL;
    uint64_t deadline = vkw_deadline_in_ms(wait_ms);
    /* A daemon that is slow to answer, as one that this starts, is left to the layer. With no app
     * it only gets its chance to start while the program does. */
    if (wait_ms)
        vkw_fleet_wait(&(struct vkw_client_options){.app = app},
                       app ? vkw_deadline_in_ms(vkw_patience_ms() / 8) : 0, deadline, NULL);
    return set_variable(VKW_WAIT_VARIABLE, vkw_path("%d", vkw_ms_until(deadline)).text, err);
}

static enum vkw_code run(struct cli *cli, struct vkw_error *err)
{
    struct run_stats *run_stats;
    int status = 0;
    VKW_TRY(find_layer(err));
    VKW_TRY(set_variable("VKWARM", "1", err));
    VKW_TRY(set_variable("VKWARM_APP", cli->app, err));
    VKW_TRY(set_socket(cli->socket ? cli->socket : getenv("VKWARM_SOCKET"), err));
    VKW_TRY(set_variable(VKW_LOG_VARIABLE, vkw_log_file(), err));
    VKW_TRY(wait_for_fleets(cli, err));
    VKW_TRY(make_run_stats(&run_stats, err));
    VKW_TRY(supervise(cli, run_stats, &status, err));
    if (!cli_option(cli, "quiet"))
        print_run_stats(run_stats);
    if (WIFSIGNALED(status))
        die_of(WTERMSIG(status));
    cli->status = WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
    return VKW_OK;
}

const struct cli_command cli_run_command = {
    {.name = "run",
     .usage = "[--app NAME] [--wait TIME] -- COMMAND...",
     .summary = "Run a program with the layer on",
     .details = "The program's pipelines come from the cache where they can, and new ones are\n"
                "recorded. Its output, signals and exit status stay its own. A last line on\n"
                "stderr counts its hits and misses, and those of the programs that it started.\n\n"
                "If the daemon cannot load the program's driver, what is missing is compiled\n"
                "here, at idle priority, as by `vkwarm prime --here`.",
     .examples = "vkwarm run -- vkcube\nvkwarm run --app my-game -- ./game --fullscreen",
     .takes = CLI_SOCKET | CLI_APP,
     .options = {{"quiet", NULL, "Leave out the last line", 'q'},
                 {"wait", "TIME",
                  "Wait this long at most for the fleets' blobs (" WAIT_DEFAULT ")"}},
     .operand = "a COMMAND",
     .min_operands = 1,
     .max_operands = VKW_MANY,
     .wraps = true},
    .run = run,
};
