/* vkwarm import. */
#include <stdio.h>
#include <sys/stat.h>

#include "client/cli/importer.h"
#include "lib/util/log.h"

static enum vkw_code add_operand(struct importer *importer, const char *operand,
                                 struct vkw_error *err)
{
    struct stat status;
    if (stat(operand, &status) != 0 || !S_ISDIR(status.st_mode))
        return importer_add(importer, operand, VKW_FOZ_NAMED, err);
    if (stat(vkw_path("%s/steamapps/shadercache", operand).text, &status) == 0 ||
        stat(vkw_path("%s/shadercache", operand).text, &status) == 0)
        vkw_log(VKW_LOG_WARNING,
                "%s looks like a Steam library; with --steam its games stay apart, and get hits",
                operand);
    VKW_AUTO(vkw_buffer) paths = {0};
    VKW_TRY(importer_list_folder(operand, &paths, err));
    IMPORTER_EACH_PATH(path, paths)
    VKW_TRY(importer_add(importer, path, VKW_FOZ_FOUND, err));
    return VKW_OK;
}

static enum vkw_code import_archives(struct cli *cli, struct vkw_error *err)
{
    const char *title = cli_option(cli, "title");
    if (cli_option(cli, "steam") && (cli->app || title))
        return cli_fail_usage(cli, err, "--steam takes no --app or --title: Steam names its games");
    if (cli_option(cli, "steam"))
        return import_steam(cli, err);
    if (!cli->app)
        return cli_fail_usage(cli, err, "import needs --app NAME, or --steam");
    if (!cli->arguments.operand_count || !*cli->arguments.operands[0])
        return cli_fail_usage(cli, err, "import needs a PATH");
    if (title && vkw_app_check(title, NULL))
        return cli_fail_usage(cli, err, "a title has 1 to %d bytes of UTF-8, without controls",
                              VKW_APP_MAX);

    const Vkw__Imported *known;
    VKW_AUTO(importer) importer = {cli};
    VKW_TRY(importer_ask(cli, "", VKW_BYTES(NULL, 0), &known, err));
    VKW_TRY(importer_start(&importer, known, err));
    for (char **operand = cli->arguments.operands; *operand; operand++)
        VKW_TRY(add_operand(&importer, *operand, err));
    if (!importer.files && !importer.refused)
        return vkw_fail(err, VKW_NOT_FOUND, "there is no Fossilize archive in %s%s",
                        cli->arguments.operands[0],
                        cli->arguments.operands[1] ? " or the other folders" : "");
    VKW_TRY(importer_run(&importer, err));
    if (title)
        VKW_TRY(importer_ask(cli, title, VKW_BYTES(NULL, 0), &known, err));
    if (!cli->json) {
        printf("%s: %s\n", cli->app, importer_summary(&importer).text);
        return VKW_OK;
    }
    json_object *out = json_object_new_object();
    importer_describe(&importer, out);
    vkw_json_print(out);
    return VKW_OK;
}

const struct cli_command cli_import_command = {
    {.name = "import",
     .usage = "--app NAME PATH... | --steam [LIBRARY]",
     .summary = "Read pipelines from Fossilize archives, or from Steam",
     .details = "A PATH is an archive or a folder of them. Give the parts of one recording\n"
                "together. Damaged records are reported and skipped. Nothing is compiled until\n"
                "`vkwarm prime`.\n"
                "With --steam, each game of a library, or of every library that is found, is\n"
                "imported under its app id. A second run reads only what has changed.",
     .examples = "vkwarm import --app game game.foz\n"
                 "vkwarm import --steam\n"
                 "vkwarm import --steam /run/media/deck/card",
     .takes = CLI_ASKS | CLI_APP | CLI_PROGRESS,
     .options = {{"steam", NULL, "Import the games of Steam's libraries"},
                 {"again", NULL, "With --steam, also read what has not changed"},
                 {"title", "TEXT", "What to show beside the app's name"},
                 {"verbose", NULL, "Report every skipped record, not only the first 20", 'v'}},
     .operand = "a PATH",
     .max_operands = VKW_MANY},
    .run = import_archives,
};
