#include "lib/worker_client/process.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/landlock.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lib/net/client.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"
#include "lib/util/text.h"
#include "lib/worker_client/environment.h"

#define CHANNEL_FD 3
#define EXIT_GRACE_MS 1000
#define CACHE_GRACE_MS 60000
#define LINE_SIZE_MAX 900
#define LINES_MAX 1000
#define HOSTED_PID INT_MAX /* which no process has */
#define HOST_CHECK_MS 200

static enum vkw_code launch(struct process *process, int socket, int output, struct vkw_error *err)
{
    VKW_AUTO(worker_environment) environment = {0};
    environment_build(process->keeps_driver_cache, process->platform.gpu, &environment);
    if (environment.list.failed)
        return vkw_fail_memory(err);

    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&actions, output, STDERR_FILENO);
    posix_spawn_file_actions_adddup2(&actions, socket, CHANNEL_FD);
    posix_spawn_file_actions_addclosefrom_np(&actions, CHANNEL_FD + 1);

    posix_spawnattr_t attributes;
    sigset_t signals;
    posix_spawnattr_init(&attributes);
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&attributes, &signals);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK);

    struct vkw_path program = worker_program(process->platform.is_32_bit);
    errno = posix_spawn(&process->pid, program.text, &actions, &attributes,
                        (char *[]){program.text, NULL}, (char **)(void *)environment.list.data);
    enum vkw_code code = errno ? vkw_fail_errno(err, "%s", program.text) : VKW_OK;
    if (code)
        process->pid = 0;
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    return code;
}

static enum vkw_code ask_host(struct process *process, int *socket, struct vkw_error *err)
{
    enum vkw_code code =
        process->host->start(process->host, *socket, process->platform.is_32_bit, err);
    *socket = -1;
    process->pid = code ? 0 : HOSTED_PID;
    return code;
}

enum vkw_code process_spawn(struct process *process, struct vkw_error *err)
{
    int sockets[2] = {-1, -1}, output[2] = {-1, -1};
    enum vkw_code code;
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, sockets) != 0 ||
        pipe2(output, O_CLOEXEC) != 0 || fcntl(output[0], F_SETFL, O_NONBLOCK) != 0)
        code = vkw_fail_errno(err, "cannot create its socket");
    else if (process->host)
        code = ask_host(process, &sockets[1], err);
    else
        code = launch(process, sockets[1], output[1], err);
    close(sockets[1]);
    close(output[1]);
    process->channel = (struct vkw_channel){.fd = sockets[0]};
    process->output_fd = output[0];
    process->lines = 0;
    process->first_memory = process->peak_memory = 0;
    if (code == VKW_OK)
        return VKW_OK;
    process_finish(process);
    return vkw_wrap(err, VKW_UNAVAILABLE, "cannot start a worker");
}

static void note_refusal(struct refusals *refusals, struct vkw_bytes line)
{
    size_t prefix = strlen(REFUSAL_PREFIX), used = strlen(refusals->names);
    if (line.size <= prefix || memcmp(line.data, REFUSAL_PREFIX, prefix) != 0)
        return;
    struct vkw_path name = vkw_path("%.*s", (int)(line.size - prefix), line.data + prefix);
    if (!strstr(vkw_path(" %s,", refusals->names).text, vkw_path(" %s,", name.text).text) &&
        used + strlen(name.text) + 2 < sizeof refusals->names)
        snprintf(refusals->names + used, sizeof refusals->names - used, "%s%.32s", used ? ", " : "",
                 name.text);
}

static void log_line(struct process *process, struct vkw_bytes line)
{
    if (process->refusals)
        note_refusal(process->refusals, line);
    /* RADV says these of its null device at every start. */
    bool routine = memmem(line.data, line.size, "not a conformant", 16) ||
                   memmem(line.data, line.size, "invalid pci bus info", 20);
    if (line.size && !process->quiet && ++process->lines <= LINES_MAX)
        vkw_log(routine ? VKW_LOG_DEBUG : VKW_LOG_INFO, "worker %d: %.*s", process->pid,
                (int)line.size, (const char *)line.data);
}

static void relay_output(struct process *process)
{
    struct vkw_buffer *output = &process->output;
    uint8_t *room = vkw_buffer_reserve(output, 64 * VKW_KIB);
    ssize_t got = room ? read(process->output_fd, room, 64 * VKW_KIB) : 0;
    if (got == 0) {
        close(process->output_fd);
        process->output_fd = -1;
    }
    output->size += (size_t)VKW_MAX(got, 0);
    size_t at = 0;
    while (at < output->size) {
        size_t length = VKW_MIN(output->size - at, LINE_SIZE_MAX);
        const uint8_t *end = memchr(output->data + at, '\n', length);
        if (!end && length < LINE_SIZE_MAX && got != 0)
            break;
        length = end ? (size_t)(end - output->data) - at : length;
        log_line(process, VKW_BYTES(output->data + at, length));
        at += length + (end != NULL);
    }
    vkw_buffer_consume(output, at);
}

/* Waits up to `grace_ms` for its output to close, as it does when it exits. Gives the wait status.
 */
static int reap(struct process *process, uint64_t grace_ms)
{
    int status = 0;
    vkw_channel_finish(&process->channel);
    uint64_t deadline = vkw_deadline_in_ms(grace_ms);
    while (process->output_fd >= 0 && vkw_ms_until(deadline) > 0 &&
           vkw_wait_for(process->output_fd, POLLIN, deadline, NULL) == VKW_OK)
        relay_output(process);
    if (process->pid && !process->host) {
        kill(process->pid, SIGKILL);
        TEMP_FAILURE_RETRY(waitpid(process->pid, &status, 0));
    }
    if (process->output_fd >= 0)
        close(process->output_fd);
    vkw_buffer_finish(&process->output);
    process->output_fd = -1;
    process->pid = 0;
    return status;
}

void process_finish(struct process *process)
{
    /* Mesa writes its cache behind the compiler, and catches up when the instance is destroyed. */
    reap(process, process->keeps_driver_cache ? CACHE_GRACE_MS : EXIT_GRACE_MS);
}

static enum vkw_code explain_death(struct process *process, struct vkw_error *err)
{
    int status = reap(process, EXIT_GRACE_MS);
    if (process->host)
        return vkw_fail(err, VKW_UNAVAILABLE, "the command that ran the worker has ended");
    if (!WIFSIGNALED(status))
        return vkw_fail(err, VKW_DRIVER, "the driver exited with status %d", WEXITSTATUS(status));
    int signal = WTERMSIG(status);
    const char *name = sigabbrev_np(signal) ? sigabbrev_np(signal) : "NAL";
    if (signal == SIGKILL || signal == SIGTERM || signal == SIGINT || signal == SIGHUP)
        return vkw_fail(err, VKW_UNAVAILABLE, "the worker was ended by SIG%s", name);
    return vkw_fail(err, VKW_DRIVER, "the driver crashed with SIG%s", name);
}

static enum vkw_code exchange(struct process *process, uint64_t deadline, struct vkw_bytes *frame,
                              struct vkw_error *err)
{
    struct vkw_channel *channel = &process->channel;
    for (;;) {
        VKW_TRY(vkw_channel_write_some(channel, err));
        VKW_TRY(vkw_channel_next(channel, VKW_FRAME_MAX, frame, err));
        if (frame->data)
            return VKW_OK;
        struct pollfd waited[] = {
            {channel->fd, vkw_channel_unsent(channel) ? POLLIN | POLLOUT : POLLIN},
            {process->output_fd, POLLIN},
            {process->interrupt_fd, POLLIN},
        };
        int timeout = vkw_ms_until(deadline);
        if (timeout == 0)
            return VKW_TIMEOUT;
        if (process->host) {
            VKW_TRY(task_check(process->host->task, err));
            timeout = VKW_MIN(timeout, HOST_CHECK_MS);
        }
        if (poll(waited, VKW_COUNT(waited), timeout) < 0)
            continue;
        if (waited[2].revents)
            return vkw_fail(err, VKW_CANCELLED, "cancelled");
        if (waited[1].revents)
            relay_output(process);
        bool progressed;
        if (waited[0].revents & ~POLLOUT)
            VKW_TRY(vkw_channel_read_some(channel, &progressed, err));
    }
}

enum vkw_code process_call(struct process *process, const Vkw__WorkerRequest *request,
                           uint64_t timeout_ms, struct vkw_arena *arena, Vkw__WorkerReply **reply,
                           struct vkw_error *err)
{
    VKW_TRY(vkw_frame_append(&process->channel.out, request, err));
    struct vkw_bytes frame;
    enum vkw_code code = exchange(process, vkw_deadline_in_ms(timeout_ms), &frame, err);
    if (code == VKW_UNAVAILABLE)
        return explain_death(process, err);
    *reply = code ? NULL : vkw_message_unpack(&vkw__worker_reply__descriptor, frame, arena);
    if (!*reply) {
        reap(process, 0);
        if (code == VKW_TIMEOUT)
            return vkw_fail(err, VKW_DRIVER, "the driver hung for more than %s",
                            vkw_text_duration(timeout_ms * 1000).text);
        if (code == VKW_CANCELLED)
            return code;
        return vkw_fail(err, VKW_DRIVER, "the worker's reply is malformed");
    }
    process->peak_memory = (*reply)->peak_memory;
    if (!process->first_memory)
        process->first_memory = process->peak_memory;
    const Vkw__Error *error = (*reply)->error;
    if (!error)
        return VKW_OK;
    /* A worker is not trusted to claim that the disk is full, or that it was cancelled. */
    bool passed_on = error->code == VKW_UNSUPPORTED || error->code == VKW_UNAVAILABLE;
    code = passed_on ? (enum vkw_code)error->code : VKW_DRIVER;
    return vkw_fail(err, code, "%s", error->message);
}

bool process_is_bloated(const struct process *process, const struct vkw_config *config)
{
    return process->peak_memory > process->first_memory + config->worker_memory / 2;
}

const char *process_sandbox_name(const struct vkw_config *config)
{
    bool landlock =
        syscall(SYS_landlock_create_ruleset, NULL, 0, LANDLOCK_CREATE_RULESET_VERSION) > 0;
    switch (config->sandbox) {
    case VKW_SANDBOX_STRICT:
        return landlock ? "seccomp and Landlock" : "seccomp; this kernel has no Landlock";
    case VKW_SANDBOX_FILES:
        return landlock ? "Landlock" : "nothing; this kernel has no Landlock";
    case VKW_SANDBOX_SYSTEM_CALLS:
        return "seccomp";
    default:
        return "nothing";
    }
}
