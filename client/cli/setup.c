/* vkwarm setup: from an unpacked archive, or a package, to a user whose games are looked after. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "client/cli/cli.h"
#include "client/cli/home_install.h"
#include "client/cli/user_service.h"

#define EVERY_GAME "environment.d/60-vkwarm.conf"

static bool wants_every_game(const struct cli *cli, bool now)
{
    const char *given = cli_option(cli, "every-game");
    if (given)
        return strcmp(given, "yes") == 0;
    if (now || !isatty(STDIN_FILENO))
        return now;
    for (char line[64];;) {
        fputs("Switch vkwarm on for every game? [Y/n] ", stdout);
        fflush(stdout);
        if (!fgets(line, sizeof line, stdin) || strchr("nN", *line))
            return false;
        if (strchr("yY\n", *line))
            return true;
    }
}

static enum vkw_code offer_every_game(const struct cli *cli, const char *config,
                                      struct vkw_error *err)
{
    struct vkw_path path = vkw_path("%s/" EVERY_GAME, config);
    if (!wants_every_game(cli, access(path.text, F_OK) == 0)) {
        puts("Put \"VKWARM=1 %command%\" in a game's launch options, or run this again with "
             "--every-game.");
        return vkw_folder_remove(path.text, err);
    }
    VKW_TRY(vkw_folder_make(vkw_path_parent(path.text).text, 0755, err));
    VKW_TRY(vkw_file_write(path.text, vkw_bytes_of("VKWARM=1\n"), 0644, err));
    puts("It is on for every game from your next login, in a session that systemd starts.");
    return VKW_OK;
}

static bool is_in_path(const char *folder)
{
    const char *list = getenv("PATH");
    struct vkw_path wanted, item;
    if (!list || !realpath(folder, wanted.text))
        return false;
    for (size_t length; *list; list += length + (list[length] == ':')) {
        length = strcspn(list, ":");
        if (realpath(vkw_path("%.*s", (int)length, list).text, item.text) &&
            strcmp(item.text, wanted.text) == 0)
            return true;
    }
    return false;
}

static enum vkw_code undo(const struct home_folders *home, const char *prefix,
                          struct vkw_error *err)
{
    if (home_install_is_archive(home->tree.text))
        prefix = home->tree.text;
    VKW_TRY(user_service_remove(vkw_path("%s/bin/vkwarmd", prefix).text, home->config.text, err));
    VKW_TRY(vkw_folder_remove(vkw_path("%s/" EVERY_GAME, home->config.text).text, err));
    VKW_TRY(home_install_remove(home, err));
    printf("Removed. Your settings stay, and so does what was recorded, in %s.\n",
           CLI_TEXT(vkw_user_state().text));
    return VKW_OK;
}

static enum vkw_code set_up(struct cli *cli, struct vkw_error *err)
{
    struct home_folders home;
    struct vkw_path prefix = vkw_path_parent(vkw_path_of_program().text);
    if (geteuid() == 0 && getenv("SUDO_USER"))
        return vkw_fail(err, VKW_INVALID, "this sets up the user who runs it; leave out sudo");
    if (cli_option(cli, "remove") && cli_option(cli, "every-game"))
        return cli_fail_usage(cli, err, "--remove does not go with --every-game");
    VKW_TRY(home_folders_find(&home, err));
    /* This is about the daemon that games find by themselves. */
    unsetenv("VKWARM_SOCKET");
    if (cli_option(cli, "remove"))
        return undo(&home, prefix.text, err);

    if (home_install_is_archive(prefix.text)) {
        VKW_TRY(home_install(&home, prefix.text, err));
        prefix = home.tree;
        printf("Installed in %s.\n", CLI_TEXT(prefix.text));
        if (!is_in_path(home.bin.text))
            printf("Add %s to your PATH to use the command by its name.\n",
                   CLI_TEXT(home.bin.text));
    }
    VKW_TRY(
        user_service_start(vkw_path("%s/bin/vkwarmd", prefix.text).text, home.config.text, err));
    VKW_TRY(offer_every_game(cli, home.config.text, err));
    puts("");
    fflush(stdout);
    struct vkw_path command = vkw_path("%s/bin/vkwarm", prefix.text);
    execl(command.text, "vkwarm", "doctor", (char *)NULL);
    return vkw_fail_errno(err, "cannot run %s", command.text);
}

const struct cli_command cli_setup_command = {
    {.name = "setup",
     .usage = "[--every-game | --remove]",
     .summary = "Install for this user, and start the daemon",
     .details = "From the archive, it installs or updates under ~/.local. It starts the user's\n"
                "daemon, offers to switch the layer on for every game, and ends with `doctor`.",
     .examples = "vkwarm/bin/vkwarm setup\nvkwarm setup --no-every-game\nvkwarm setup --remove",
     .options = {{"every-game", NULL, "Switch the layer on for every game, without asking", 0,
                  VKW_NEGATABLE},
                 {"remove", NULL, "Undo it; settings and the store stay"}}},
    .run = set_up,
};
