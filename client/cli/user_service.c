#include "client/cli/user_service.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lib/net/client.h"
#include "lib/util/clock.h"

#define AUTOSTART "autostart/vkwarmd.desktop"
#define UNITS "vkwarmd.socket", "vkwarmd.service"
#define PATIENCE_MS 60000
#define SYSTEMCTL(...) ((char *const *)(const char *[]){"systemctl", "--user", __VA_ARGS__, NULL})

/* Gives 0 and sets errno if it cannot. `output` takes stdout, and stderr too if `detached`. */
static pid_t start(char *const *command, const char *output, bool detached)
{
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    posix_spawn_file_actions_init(&actions);
    posix_spawnattr_init(&attributes);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, output, O_WRONLY | O_CREAT | O_TRUNC,
                                     0600);
    if (detached) {
        posix_spawn_file_actions_adddup2(&actions, STDOUT_FILENO, STDERR_FILENO);
        posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
        posix_spawn_file_actions_addchdir_np(&actions, "/");
        posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
    }
    pid_t pid;
    int cause = posix_spawnp(&pid, command[0], &actions, &attributes, command, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    errno = cause;
    return cause ? 0 : pid;
}

static bool succeeds(char *const *command, bool quietly)
{
    int status;
    pid_t pid = start(command, "/dev/null", quietly);
    return pid && TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) == pid && status == 0;
}

static bool has_systemd(void)
{
    return succeeds(SYSTEMCTL("show-environment"), true);
}

static enum vkw_code systemctl(char *const *command, struct vkw_error *err)
{
    return succeeds(command, false)
               ? VKW_OK
               : vkw_fail(err, VKW_UNAVAILABLE, "`systemctl --user %s` failed", command[2]);
}

/* The process that answers this user's commands, or 0. */
static pid_t find_daemon(void)
{
    VKW_AUTO(vkw_client) client = VKW_CLIENT_INIT;
    struct ucred peer = {0};
    socklen_t size = sizeof peer;
    struct vkw_error err;
    if (vkw_client_connect(&client, &(struct vkw_client_options){0},
                           vkw_deadline_in_ms(PATIENCE_MS), &err) == VKW_OK)
        getsockopt(client.channel.fd, SOL_SOCKET, SO_PEERCRED, &peer, &size);
    return peer.pid;
}

/* A daemon that came from anywhere else is left alone. */
static enum vkw_code stop_daemon(const char *program, struct vkw_error *err)
{
    pid_t pid = find_daemon();
    struct vkw_path running = {{0}}, folder;
    if (!pid || readlink(vkw_path("/proc/%d/exe", pid).text, running.text, PATH_MAX - 1) < 0 ||
        !realpath(vkw_path_parent(program).text, folder.text))
        return VKW_OK;
    /* An update has replaced its file, and perhaps its folder, whose name then has ".old". */
    struct vkw_path prefix = vkw_path_parent(folder.text);
    if (strcmp(vkw_path_parent(running.text).text, folder.text) != 0 &&
        strcmp(vkw_path_parent(running.text).text, vkw_path("%s.old/bin", prefix.text).text) != 0)
        return VKW_OK;
    int process = (int)syscall(SYS_pidfd_open, pid, 0);
    if (process < 0)
        return errno == ESRCH ? VKW_OK : vkw_fail_errno(err, "cannot stop vkwarmd");
    enum vkw_code code = kill(pid, SIGTERM) == 0
                             ? vkw_wait_for(process, POLLIN, vkw_deadline_in_ms(PATIENCE_MS), err)
                             : vkw_fail_errno(err, "process %d", pid);
    close(process);
    return vkw_wrap(err, code, "cannot stop vkwarmd");
}

static struct vkw_path log_path(void)
{
    return vkw_path("%s.log", vkw_user_state().text);
}

static enum vkw_code start_daemon(const char *program, struct vkw_error *err)
{
    struct vkw_path log = log_path();
    VKW_TRY(vkw_folder_make(vkw_path_parent(log.text).text, 0700, err));
    pid_t pid = start((char *[]){(char *)program, NULL}, log.text, true);
    if (!pid)
        return vkw_fail_errno(err, "cannot start %s", program);
    for (uint64_t deadline = vkw_deadline_in_ms(PATIENCE_MS); !find_daemon(); usleep(20000))
        if (waitpid(pid, NULL, WNOHANG) != 0 || vkw_ms_until(deadline) == 0)
            return vkw_fail(err, VKW_UNAVAILABLE, "vkwarmd does not answer; see %s", log.text);
    printf("Started vkwarmd, which logs to %s.\n", log.text);
    return VKW_OK;
}

/* A desktop entry's value is unescaped once as a string, and then as a command line. */
static enum vkw_code write_autostart(const char *program, const char *config, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) entry = {0};
    vkw_buffer_printf(&entry, "[Desktop Entry]\nType=Application\nName=vkwarm shader cache\n"
                              "NoDisplay=true\nExec=\"");
    for (const char *at = program; *at; at++) {
        if (*at == '\n')
            vkw_buffer_printf(&entry, "\\n");
        else if (*at == '\\')
            vkw_buffer_printf(&entry, "\\\\\\\\");
        else
            vkw_buffer_printf(&entry, "%s%c",
                              *at == '%'            ? "%"
                              : strchr("\"`$", *at) ? "\\\\"
                                                    : "",
                              *at);
    }
    vkw_buffer_printf(&entry, "\"\n");
    if (entry.failed)
        return vkw_fail_memory(err);
    struct vkw_path path = vkw_path("%s/" AUTOSTART, config);
    VKW_TRY(vkw_folder_make(vkw_path_parent(path.text).text, 0755, err));
    return vkw_file_write(path.text, VKW_VIEW(entry), 0644, err);
}

static enum vkw_code remove_own_process(const char *program, const char *config,
                                        struct vkw_error *err)
{
    struct vkw_path entry = vkw_path("%s/" AUTOSTART, config);
    if (access(entry.text, F_OK) != 0)
        return VKW_OK;
    VKW_TRY(stop_daemon(program, err));
    VKW_TRY(vkw_folder_remove(log_path().text, err));
    return vkw_folder_remove(entry.text, err);
}

enum vkw_code user_service_start(const char *program, const char *config, struct vkw_error *err)
{
    VKW_TRY(remove_own_process(program, config, err));
    if (!has_systemd()) {
        VKW_TRY(write_autostart(program, config, err));
        return find_daemon() ? VKW_OK : start_daemon(program, err);
    }
    VKW_TRY(systemctl(SYSTEMCTL("daemon-reload"), err));
    VKW_TRY(systemctl(SYSTEMCTL("enable", "--quiet", UNITS), err));
    VKW_TRY(systemctl(SYSTEMCTL("restart", "vkwarmd.service"), err));
    puts("Started vkwarmd.service, which starts again at each login.");
    return VKW_OK;
}

enum vkw_code user_service_remove(const char *program, const char *config, struct vkw_error *err)
{
    VKW_TRY(remove_own_process(program, config, err));
    if (!has_systemd() || !succeeds(SYSTEMCTL("cat", "vkwarmd.service"), true))
        return VKW_OK;
    VKW_TRY(systemctl(SYSTEMCTL("stop", UNITS), err));
    return systemctl(SYSTEMCTL("disable", "--quiet", UNITS), err);
}
