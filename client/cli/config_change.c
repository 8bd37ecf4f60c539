#include "client/cli/config_change.h"

#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "lib/config/config.h"
#include "lib/util/clock.h"

#define RELOAD_MS 60000
#define RETRY_MS 50

struct setting_change {
    const char *name;
    const char *value;
    bool running;
    struct vkw_path file;   /* as the daemon names it */
    struct vkw_path real;   /* with links followed */
    struct vkw_path source; /* what the daemon reads now, or "" */
    struct vkw_buffer before;
    bool existed;
    mode_t mode;
    struct vkw_config after;
    int lock_fd;
    int daemon_fd; /* readable once its process has ended */
};

static void setting_change_finish(struct setting_change *change)
{
    vkw_buffer_finish(&change->before);
    vkw_config_finish(&change->after);
    if (change->lock_fd >= 0)
        close(change->lock_fd);
    if (change->daemon_fd >= 0)
        close(change->daemon_fd);
}

static enum vkw_code ask_setting(struct cli *cli, const char *name, const Vkw__Settings **all,
                                 const Vkw__Setting **setting, struct vkw_error *err)
{
    Vkw__Reply *reply;
    VKW_TRY(cli_call(cli, CLI_REQUEST(SETTINGS, settings, CLI_EMPTY), VKW__REPLY__BODY_SETTINGS,
                     &reply, err));
    *all = reply->settings;
    for (size_t i = 0; i < reply->settings->n_settings; i++) {
        *setting = reply->settings->settings[i];
        if (strcmp((*setting)->name, name) == 0)
            return VKW_OK;
    }
    return vkw_fail(err, VKW_UNSUPPORTED, "the running daemon has no setting \"%s\"", name);
}

static bool comes_from(const char *origin, const char *source)
{
    return strncmp(origin, source, strlen(source)) == 0;
}

static enum vkw_code take_daemons_file(struct cli *cli, struct setting_change *change,
                                       const Vkw__Settings *all, const Vkw__Setting *setting,
                                       struct vkw_error *err)
{
    if (!cli->client.channel.accepts_fds)
        return vkw_fail(err, VKW_UNSUPPORTED, "settings are changed on the daemon's own machine");
    if (!*all->own_file)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "this daemon is too old to name its file; give it with --file");
    if (!comes_from(setting->origin, "file") && !comes_from(setting->origin, "default"))
        return vkw_fail(err, VKW_CONFLICT, "the daemon has %s from its %s, which beats the file",
                        change->name, CLI_TEXT(setting->origin));
    change->running = true;
    change->file = vkw_path("%s", all->own_file);
    change->source = vkw_path("%s", all->file);
    struct ucred peer;
    if (getsockopt(cli->client.channel.fd, SOL_SOCKET, SO_PEERCRED, &peer,
                   &(socklen_t){sizeof peer}) == 0)
        change->daemon_fd = (int)syscall(SYS_pidfd_open, peer.pid, 0);
    return VKW_OK;
}

static enum vkw_code find_file(struct cli *cli, struct setting_change *change,
                               struct vkw_error *err)
{
    const char *given = cli_option(cli, "file");
    const Vkw__Settings *all;
    const Vkw__Setting *setting;
    if (given) {
        change->file = vkw_path("%s", given);
        return VKW_OK;
    }
    enum vkw_code code = ask_setting(cli, change->name, &all, &setting, err);
    if (code == VKW_OK)
        return take_daemons_file(cli, change, all, setting, err);
    if (code != VKW_UNAVAILABLE || cli->socket)
        return code;
    change->source = vkw_config_choose_file(NULL);
    change->file = vkw_config_file_to_change(change->source.text, geteuid() == 0);
    return VKW_OK;
}

/* Only one file is read, so a user's first starts as a copy of the system's. */
static enum vkw_code read_before(struct setting_change *change, struct vkw_error *err)
{
    if (!realpath(change->file.text, change->real.text))
        change->real = change->file;
    struct vkw_path folder = vkw_path_parent(change->real.text);
    VKW_TRY(vkw_folder_make(folder.text, 0755, err));
    change->lock_fd = open(folder.text, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (change->lock_fd >= 0)
        flock(change->lock_fd, LOCK_EX);
    struct stat status;
    change->existed = stat(change->real.text, &status) == 0;
    if (change->existed && !S_ISREG(status.st_mode))
        return vkw_fail(err, VKW_INVALID, "%s is not a regular file", change->file.text);
    change->mode = change->existed ? status.st_mode & 0777 : 0644;
    const char *from = change->existed ? change->real.text : change->source.text;
    return access(from, F_OK) == 0 ? vkw_settings_load_text(from, &change->before, err) : VKW_OK;
}

static enum vkw_code write_text(const struct setting_change *change, struct vkw_bytes text,
                                struct vkw_error *err)
{
    /* A daemon that runs as another user must still be able to read it. */
    struct stat status;
    bool owned = stat(change->real.text, &status) == 0;
    mode_t mask = umask(0);
    enum vkw_code code = vkw_file_write(change->real.text, text, change->mode, err);
    umask(mask);
    if (code == VKW_OK && owned && chown(change->real.text, status.st_uid, status.st_gid) != 0 &&
        !(change->mode & S_IROTH))
        return vkw_fail_errno(err, "cannot give %s back to its owner", change->file.text);
    return code;
}

static enum vkw_code write_changed(struct setting_change *change, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) text = {0};
    enum vkw_code code =
        vkw_settings_replace(VKW_VIEW(change->before), change->name, change->value, &text, err);
    if (vkw_wrap(err, code, "%s", change->file.text) == VKW_OK)
        code = vkw_config_parse(&change->after, change->file.text, VKW_VIEW(text), err);
    VKW_TRY(vkw_wrap(err, code, "nothing was changed"));
    return write_text(change, VKW_VIEW(text), err);
}

static bool is_in_force(struct setting_change *change, const Vkw__Setting *setting)
{
    if (!change->value)
        return comes_from(setting->origin, "default");
    struct vkw_settings *settings = &change->after.settings;
    struct vkw_setting_text text;
    for (size_t i = 0; vkw_settings_describe(settings, i, &settings->arena, &text); i++)
        if (strcmp(text.name, change->name) == 0)
            return comes_from(setting->origin, "file") && strcmp(text.value, setting->value) == 0;
    return false;
}

static enum vkw_code reload(struct cli *cli, struct setting_change *change, struct vkw_error *err)
{
    Vkw__Manage manage = VKW__MANAGE__INIT;
    manage.action = VKW__MANAGE__ACTION__RELOAD;
    Vkw__Reply *reply;
    /* The reply may be lost, as the daemon starts again. */
    if (cli_call(cli, CLI_REQUEST(MANAGE, manage, &manage), VKW__REPLY__BODY_DONE, &reply, err) ==
        VKW_DENIED)
        return VKW_DENIED;
    /* It may now listen where this command does not look. */
    bool may_move = strcmp(change->name, "listen") == 0;
    for (uint64_t deadline = vkw_deadline_in_ms(may_move ? RELOAD_MS / 30 : RELOAD_MS);
         vkw_ms_until(deadline);) {
        if (poll(&(struct pollfd){change->daemon_fd, POLLIN}, 1, RETRY_MS) > 0)
            return vkw_fail(err, VKW_UNAVAILABLE,
                            "the daemon ended on this setting, and its log says why");
        const Vkw__Settings *all;
        const Vkw__Setting *setting;
        if (ask_setting(cli, change->name, &all, &setting, NULL) == VKW_OK &&
            is_in_force(change, setting))
            return VKW_OK;
    }
    return may_move ? VKW_OK
                    : vkw_fail(err, VKW_TIMEOUT,
                               "the daemon did not take this setting, and its log says why");
}

enum vkw_code cli_change_setting(struct cli *cli, const char *name, const char *value,
                                 struct vkw_path *file, struct vkw_error *err)
{
    VKW_AUTO(setting_change) change = {name, value, .lock_fd = -1, .daemon_fd = -1};
    VKW_TRY(find_file(cli, &change, err));
    VKW_TRY(read_before(&change, err));
    VKW_TRY(write_changed(&change, err));
    *file = change.file;
    enum vkw_code code = change.running ? reload(cli, &change, err) : VKW_OK;
    if (code && change.existed)
        write_text(&change, VKW_VIEW(change.before), NULL);
    else if (code)
        unlink(change.real.text);
    return vkw_wrap(err, code, "%s is as it was", change.file.text);
}
