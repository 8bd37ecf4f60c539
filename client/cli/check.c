/* vkwarm check and vkwarm quarantine. */
#include <inttypes.h>
#include <stdio.h>

#include "client/cli/output.h"

static enum vkw_code check(struct cli *cli, struct vkw_error *err)
{
    Vkw__Check request = VKW__CHECK__INIT;
    request.repair = cli_option(cli, "repair") != NULL;
    Vkw__Reply *reply;
    VKW_TRY(
        cli_call(cli, CLI_REQUEST(CHECK, check, &request), VKW__REPLY__BODY_CHECKED, &reply, err));
    const Vkw__Checked *checked = reply->checked;
    cli->status = checked->damaged > checked->repaired ? CLI_FAILED : CLI_DONE;
    if (cli->json) {
        json_object *out = json_object_new_object();
        vkw_json_number(out, "packs", checked->packs);
        vkw_json_number(out, "blobs", checked->blobs);
        vkw_json_number(out, "objects", checked->objects);
        vkw_json_number(out, "damaged", checked->damaged);
        vkw_json_number(out, "repaired", checked->repaired);
        json_object *problems = vkw_json_array(out, "problems");
        for (size_t i = 0; i < checked->n_problems; i++)
            json_object_array_add(problems, json_object_new_string(CLI_TEXT(checked->problems[i])));
        vkw_json_print(out);
        return VKW_OK;
    }
    for (size_t i = 0; i < checked->n_problems; i++)
        puts(CLI_TEXT(checked->problems[i]));
    printf("Checked %s, %s and %s: %" PRIu64 " damaged, %" PRIu64 " repaired\n",
           vkw_text_count(checked->packs, "pack").text, vkw_text_count(checked->blobs, "blob").text,
           vkw_text_count(checked->objects, "object").text, checked->damaged, checked->repaired);
    if (checked->damaged && !request.repair)
        puts("`vkwarm check --repair` removes what is damaged, so that it is made again.");
    return VKW_OK;
}

const struct cli_command cli_check_command = {
    {.name = "check",
     .usage = "[--repair]",
     .summary = "Read the whole store, and report damage",
     .details = "Exits 1 if damage remains.",
     .examples = "vkwarm check\nvkwarm check --repair",
     .takes = CLI_ASKS | CLI_PROGRESS,
     .options = {{"repair", NULL, "Remove what is damaged, to be fetched or compiled again"}}},
    .run = check,
};

static void print_crashers(const struct cli *cli, const Vkw__Quarantined *list, bool cleared)
{
    if (cli->json) {
        json_object *out = json_object_new_object();
        json_object *crashers = vkw_json_array(out, "crashers");
        for (size_t i = 0; i < list->n_crashers; i++) {
            json_object *item = vkw_json_item(crashers);
            vkw_json_text(item, "app", list->crashers[i]->app);
            vkw_json_hex(item, "recipe", VKW_FIELD(list->crashers[i]->recipe));
            vkw_json_text(item, "reason", list->crashers[i]->reason);
        }
        vkw_json_bool(out, "cleared", cleared);
        vkw_json_print(out);
        return;
    }
    for (size_t i = 0; i < list->n_crashers; i++)
        printf("%.16s  %s: %s\n", vkw_hex(VKW_FIELD(list->crashers[i]->recipe)).text,
               CLI_TEXT(list->crashers[i]->app), CLI_TEXT(list->crashers[i]->reason));
    if (cleared)
        puts("Cleared. The next prime tries them again.");
    else if (!list->n_crashers)
        puts("Nothing is quarantined.");
}

static enum vkw_code quarantine(struct cli *cli, struct vkw_error *err)
{
    const char *action = cli->arguments.operand_count ? cli->arguments.operands[0] : "list";
    if (strcmp(action, "export") == 0)
        return cli->app ? cli_export(cli, VKW__EXPORT__FORM__QUARANTINED_RECIPES, err)
                        : cli_fail_usage(cli, err, "quarantine export needs --app NAME");
    Vkw__Quarantine request = VKW__QUARANTINE__INIT;
    request.clear = strcmp(action, "clear") == 0;
    if (!request.clear && strcmp(action, "list") != 0)
        return cli_fail_usage(cli, err, "quarantine can list, clear or export, not '%s'", action);
    if (cli_option(cli, "output"))
        return cli_fail_usage(cli, err, "-o goes with `quarantine export`");
    Vkw__Reply *reply;
    VKW_TRY(cli_call(cli, CLI_REQUEST(QUARANTINE, quarantine, &request),
                     VKW__REPLY__BODY_QUARANTINED, &reply, err));
    print_crashers(cli, reply->quarantined, request.clear);
    return VKW_OK;
}

const struct cli_command cli_quarantine_command = {
    {.name = "quarantine",
     .usage = "[list | clear | export -o FILE] [--app NAME]",
     .summary = "List, clear or export the pipelines that crash the driver",
     .details = "An export is a small Fossilize archive, for a driver's bug report.",
     .examples = "vkwarm quarantine\nvkwarm quarantine export --app game -o crash.foz\n"
                 "vkwarm quarantine clear --app game",
     .takes = CLI_ASKS | CLI_APP | CLI_TARGET,
     .options = {CLI_OUTPUT_OPTION},
     .operand = "list|clear|export",
     .max_operands = 1},
    .run = quarantine,
};
