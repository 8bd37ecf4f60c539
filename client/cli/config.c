/* vkwarm config. */
#include "lib/config/config.h"

#include <stdio.h>
#include <unistd.h>

#include "client/cli/config_change.h"

static void show(json_object *settings, const char *only, const char *name, const char *value,
                 const char *origin)
{
    if (only && strcmp(name, only) != 0)
        return;
    if (only && !settings) {
        puts(CLI_TEXT(value));
        return;
    }
    if (!settings) {
        printf("%-19s %-34s %s\n", CLI_TEXT(name), CLI_TEXT(value), CLI_TEXT(origin));
        return;
    }
    json_object *entry = vkw_json_object(settings, CLI_TEXT(name));
    vkw_json_text(entry, "value", value);
    vkw_json_text(entry, "origin", origin);
}

static enum vkw_code show_config(struct cli *cli, const char *only, struct vkw_error *err)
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
    if (!out && !only)
        puts(running ? "The running daemon's settings:" : "What a daemon started here would use:");
    for (size_t i = 0; running && i < reply->settings->n_settings; i++) {
        const Vkw__Setting *setting = reply->settings->settings[i];
        show(settings, only, setting->name, setting->value, setting->origin);
    }
    struct vkw_setting_text text;
    for (size_t i = 0; !running && vkw_settings_describe(&config.settings, i, &cli->arena, &text);
         i++)
        show(settings, only, text.name, text.value, text.origin);
    if (out)
        vkw_json_print(out);
    return VKW_OK;
}

static enum vkw_code change(struct cli *cli, const char *name, const char *value,
                            struct vkw_error *err)
{
    /* The daemon has another working folder. */
    struct vkw_path folder, absolute, file;
    if (value && *value && strcmp(name, "state-dir") == 0 &&
        getcwd(folder.text, sizeof folder.text)) {
        absolute = vkw_path_under(folder.text, value);
        value = absolute.text;
    }
    VKW_TRY(cli_change_setting(cli, name, value, &file, err));
    if (cli->json) {
        json_object *out = json_object_new_object();
        vkw_json_text(out, "name", name);
        vkw_json_text(out, "file", file.text);
        vkw_json_print(out);
    } else if (value) {
        printf("%s is now %s, in %s\n", name, *value ? CLI_TEXT(value) : "empty",
               CLI_TEXT(file.text));
    } else {
        printf("%s is no longer set in %s\n", name, CLI_TEXT(file.text));
    }
    return VKW_OK;
}

static enum vkw_code configure(struct cli *cli, struct vkw_error *err)
{
    char **words = cli->arguments.operands;
    int count = cli->arguments.operand_count;
    bool unset = cli_option(cli, "unset");
    if (unset && count != 1)
        return cli_fail_usage(cli, err, "--unset takes a KEY, and no VALUE");
    if (!count)
        return show_config(cli, NULL, err);
    VKW_AUTO(vkw_config) known;
    size_t index;
    VKW_TRY(vkw_config_init(&known, err));
    if (vkw_settings_find(&known.settings, words[0], &index, err) ||
        (count > 1 && vkw_settings_set(&known.settings, words[0], words[1], "file", err))) {
        cli->status = CLI_USAGE;
        return VKW_INVALID;
    }
    const char *name = known.settings.table[index].name;
    return count > 1 || unset ? change(cli, name, words[1], err) : show_config(cli, name, err);
}

const struct cli_command cli_config_command = {
    {.name = "config",
     .usage = "[--file FILE] [KEY [VALUE | --unset]]",
     .summary = "Show or change the daemon's settings",
     .details = "Shows the running daemon's, and where each comes from. Without one, or with\n"
                "--file, it reads the file and the environment as a daemon would, and exits 1 on\n"
                "a mistake. A VALUE is written to the file, and a running daemon takes it at once.",
     .examples = "vkwarm config\nvkwarm config disk-budget 4G\n"
                 "vkwarm config --file /etc/vkwarm/vkwarmd.conf --json",
     .takes = CLI_ASKS,
     .options = {{"file", "FILE", "Check or change this file instead, and ask no daemon"},
                 {"unset", NULL, "Go back to the default"}},
     .max_operands = 2},
    .run = configure,
};
