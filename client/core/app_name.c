#include "client/core/app_name.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "lib/util/file.h"

/* Steam makes up ids from here on for programs that a user adds to it. */
#define STEAM_SHORTCUT_IDS 0x80000000U

static const char *variable(const char *name)
{
    const char *value = secure_getenv(name);
    return value && *value ? value : NULL;
}

struct vkw_text app_name_from_environment(void)
{
    if (variable("VKWARM_APP"))
        return vkw_text_as_name(variable("VKWARM_APP"));
    /* umu passes on what follows "umu-" in GAMEID: a Steam id, a word for a game that has none, or
     * one of these for a game that it does not know. */
    const char *steam = variable("SteamAppId");
    if (!steam || strcmp(steam, "0") == 0 || strcmp(steam, "default") == 0)
        steam = "";
    /* A shortcut may be that of a launcher, whose games all inherit its id. */
    uint64_t id;
    if (*steam && !(vkw_parse_number(steam, &id) && id >= STEAM_SHORTCUT_IDS))
        return vkw_text_as_name(steam);
    /* GOG's ids are numbers, like Steam's. */
    const char *heroic = variable("HEROIC_APP_NAME"), *source = variable("HEROIC_APP_SOURCE");
    if (heroic) {
        struct vkw_text name;
        snprintf(name.text, sizeof name.text, "%s-%s", source ? source : "heroic", heroic);
        return vkw_text_as_name(name.text);
    }
    /* Lutris makes a new UUID for each launch. Its older releases use the lower case. */
    const char *lutris = variable("GAME_NAME") ? variable("GAME_NAME") : variable("game_name");
    return vkw_text_as_name(lutris && variable("LUTRIS_GAME_UUID") ? lutris : steam);
}

const char *app_executable(void)
{
    const char *name = secure_getenv("MESA_DRICONF_EXECUTABLE_OVERRIDE");
    if (name)
        return name;
    /* Under Wine it is a Windows path. */
    name = program_invocation_short_name;
    const char *slash = strrchr(name, '\\');
    return slash ? slash + 1 : name;
}

struct vkw_text app_name(const char *application)
{
    struct vkw_text given = app_name_from_environment();
    if (*given.text)
        return given;
    const char *own = application && *application ? application : app_executable();
    return vkw_text_as_name(*own ? own : "unnamed");
}

static bool is_listed(const char *executable)
{
    static const char names[] =
        /* Compositors and overlays. */
        " cosmic-comp gamescope gamescope-wl gnome-shell Hyprland kwin_wayland kwin_x11 labwc"
        " mangoapp mutter niri plasmashell river sway wayfire weston Xorg Xwayland"
        /* Browsers. */
        " brave chrome chromium chromium-browser firefox firefox-bin firefox-esr librewolf msedge"
        " opera QtWebEngineProcess vivaldi-bin WebKitGPUProcess WebKitWebProcess"
        /* Launchers, and Steam's own replayer, which would record every game's archives. */
        " Discord electron fossilize_replay heroic lutris steam steamwebhelper ";
    return !strchr(executable, ' ') && strstr(names, vkw_path(" %s ", executable).text) &&
           strlen(executable) < NAME_MAX;
}

bool app_is_part_of_desktop(void)
{
    if (variable("VKWARM_APP"))
        return false;
    /* Browsers rewrite their arguments. */
    char path[PATH_MAX] = "";
    const char *slash =
        readlink("/proc/self/exe", path, sizeof path - 1) > 0 ? strrchr(path, '/') : NULL;
    return is_listed(app_executable()) || (slash && is_listed(slash + 1));
}
