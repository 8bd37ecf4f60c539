/* vkwarm config. */
#include "lib/config/config.h"

#include <stdio.h>

#include "client/cli/cli.h"

static void show(json_object *settings, const char *name, const char *value, const char *origin)
{
    if (!settings) {
        printf("%-19s %-34s %s\n", CLI_TEXT(name), CLI_TEXT(value), CLI_TEXT(origin));
        return;
    }
    json_object *entry = vkw_json_object(settings, CLI_TEXT(name));
    vkw_json_text(entry, "value", value);
    vkw_json_text(entry, "origin", origin);
}

static enum vkw_code show_config(struct cli *cli, struct vkw_error *err)
{
    const char *file = cli_option(cli, "file");
    Vkw__Reply *reply = NULL;
    enum vkw_code code = file ? VKW_UNAVAILABLE
                              : cli_call(cli, CLI_REQUEST(SETTINGS, settings, CLI_EMPTY),
                                         VKW__REPLY__BODY_SETTINGS, &reply, err);
    bool running = code != VKW_UNAVAILABLE;
    VKW_AUTO(vkw_config) config = {0};
    VKW_TRY(running ? code : vkw_config_load(&config, file, NULL, err));

    json_object *out = cli->json ? json_object_new_object() : NULL;
    vkw_json_bool(out, "running", running);
    json_object *settings = vkw_json_object(out, "settings");
    if (!out)
        puts(running ? "The running daemon's settings:" : "What a daemon started here would use:");
    for (size_t i = 0; running && i < reply->settings->n_settings; i++) {
        const Vkw__Setting *setting = reply->settings->settings[i];
        show(settings, setting->name, setting->value, setting->origin);
    }
    struct vkw_setting_text text;
    for (size_t i = 0; !running && vkw_settings_describe(&config.settings, i, &cli->arena, &text);
         i++)
        show(settings, text.name, text.value, text.origin);
    if (out)
        vkw_json_print(out);
    return VKW_OK;
}

const struct cli_command cli_config_command = {
    {.name = "config",
     .usage = "[--file FILE]",
     .summary = "Show each of the daemon's settings, and where it comes from",
     .details = "Asks the running daemon. Without one, or with --file, it reads the file and the\n"
                "environment as a daemon would, and exits 1 on a mistake.",
     .examples = "vkwarm config\nvkwarm config --file /etc/vkwarm/vkwarmd.conf --json",
     .takes = CLI_ASKS,
     .options = {{"file", "FILE", "Check this file instead"}}},
    .run = show_config,
};
