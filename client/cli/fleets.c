/* vkwarm join, leave and apps --fleet. */
#include "client/cli/fleets.h"

#include <inttypes.h>
#include <stdio.h>

#include "lib/util/log.h"

#define INVITE_MAX VKW_MIB

static void print_plan(const Vkw__JoinPlan *plan, const Vkw__Join *request)
{
    if (!plan->reports) {
        printf("This machine will send nothing to %s.\n", CLI_TEXT(plan->url));
        return;
    }
    printf("This machine will send to %s:\n", CLI_TEXT(plan->url));
    printf("  its GPUs and drivers, and its hits and misses in %s that the fleet has\n",
           request->n_apps ? "the named apps" : "apps");
    for (size_t i = 0; i < plan->n_apps; i++)
        if (!*plan->apps[i]->kept)
            printf("  %s: the name, recipes and SPIR-V of %s\n", CLI_TEXT(plan->apps[i]->name),
                   vkw_text_count(plan->apps[i]->pipelines, "pipeline").text);
    if (plan->sends && !request->n_apps)
        puts("  what it records from now on, but not for apps that came from another fleet");
    for (size_t i = 0; plan->sends && i < request->n_apps; i++)
        printf("  what it records for %s from now on\n", CLI_TEXT(request->apps[i]));
    for (size_t i = 0; i < plan->n_apps; i++)
        if (*plan->apps[i]->kept)
            printf("Not %s: %s.\n", CLI_TEXT(plan->apps[i]->name), CLI_TEXT(plan->apps[i]->kept));
}

static void describe_plan(const Vkw__JoinPlan *plan, json_object *out)
{
    vkw_json_text(out, "url", plan->url);
    vkw_json_bool(out, "reports", plan->reports);
    json_object *sends = vkw_json_array(out, "sends");
    json_object *keeps = vkw_json_array(out, "keeps");
    for (size_t i = 0; i < plan->n_apps; i++) {
        const Vkw__JoinPlan__App *app = plan->apps[i];
        json_object *item = vkw_json_item(*app->kept ? keeps : sends);
        vkw_json_text(item, "name", app->name);
        vkw_json_number(item, "pipelines", app->pipelines);
        if (*app->kept)
            vkw_json_text(item, "reason", app->kept);
    }
}

static enum vkw_code show_plan(struct cli *cli, Vkw__Join *request, json_object *out,
                               struct vkw_error *err)
{
    Vkw__Reply *reply;
    enum vkw_code code = cli_call(cli, CLI_REQUEST(PLAN_JOIN, plan_join, request),
                                  VKW__REPLY__BODY_JOIN_PLAN, &reply, err);
    /* An older daemon can still do a plain join. */
    if (code == VKW_UNSUPPORTED && !request->add && !request->n_apps && !cli_option(cli, "dry-run"))
        return VKW_OK;
    VKW_TRY(code);
    describe_plan(reply->join_plan, out);
    if (!cli->json)
        print_plan(reply->join_plan, request);
    fflush(stdout);
    return VKW_OK;
}

static enum vkw_code ask(struct cli *cli, Vkw__Request *request, json_object *out,
                         struct vkw_error *err)
{
    Vkw__Reply *reply;
    VKW_TRY(cli_call(cli, request, VKW__REPLY__BODY_DONE, &reply, err));
    vkw_json_text(out, "done", reply->done->text);
    if (!cli->json)
        puts(CLI_TEXT(reply->done->text));
    return VKW_OK;
}

static enum vkw_code conclude(const struct cli *cli, json_object *out, enum vkw_code code)
{
    if (code == VKW_OK && cli->json)
        vkw_json_print(out);
    else
        json_object_put(out);
    return code;
}

static enum vkw_code join(struct cli *cli, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) invite = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    const struct vkw_arguments *arguments = &cli->arguments;
    const char *path =
        strcmp(arguments->operands[0], "-") == 0 ? "/dev/stdin" : arguments->operands[0];
    VKW_TRY(vkw_file_read(path, INVITE_MAX, &invite, err));
    Vkw__Join request = VKW__JOIN__INIT;
    request.invite = vkw_binary(VKW_VIEW(invite));
    request.add = cli_option(cli, "add") != NULL;
    if (cli_option(cli, "mirror"))
        request.mirror = (char *)cli_option(cli, "mirror");
    for (size_t i = 0; i < arguments->given_count; i++)
        if (strcmp(arguments->given[i].option->name, "app") == 0)
            VKW_PUSH(&arena, &request, apps, (char *)arguments->given[i].value);
    if (arena.failed)
        return vkw_fail_memory(err);

    json_object *out = json_object_new_object();
    enum vkw_code code = show_plan(cli, &request, out, err);
    if (code == VKW_OK && !cli_option(cli, "dry-run"))
        code = ask(cli, CLI_REQUEST(JOIN, join, &request), out, err);
    return conclude(cli, out, code);
}

const struct cli_command cli_join_command = {
    {.name = "join",
     .usage = "[--add] FILE [--mirror URL] [--app NAME]...",
     .summary = "Join the daemon to a fleet",
     .details = "FILE is an invite from `vkwarm-fleet invite`, or - for standard input. It first\n"
                "lists what this machine will send. The fleet replaces those of earlier joins,\n"
                "unless --add is given. With a mirror, joining needs no server.",
     .examples = "vkwarm join deck.invite\n"
                 "vkwarm join --add studio.invite --app my-game\n"
                 "vkwarm join deck.invite --mirror file:///media/usb/vkwarm",
     .takes = CLI_ASKS,
     .options = {{"add", NULL, "Stay in the other fleets"},
                 {"mirror", "URL", "Read from this https:, http: or file: copy"},
                 {"app", "NAME", "Send only these apps, even if from another fleet"},
                 {"dry-run", NULL, "Only list what would be sent"}},
     .operand = "an invite's FILE",
     .min_operands = 1,
     .max_operands = 1},
    .run = join,
};

static enum vkw_code leave(struct cli *cli, struct vkw_error *err)
{
    Vkw__Leave request = VKW__LEAVE__INIT;
    if (cli->arguments.operand_count)
        request.fleet = cli->arguments.operands[0];
    json_object *out = json_object_new_object();
    return conclude(cli, out, ask(cli, CLI_REQUEST(LEAVE, leave, &request), out, err));
}

const struct cli_command cli_leave_command = {
    {.name = "leave",
     .usage = "[FLEET]",
     .summary = "Leave a fleet, and remove the blobs that came from it",
     .details = "FLEET is its URL, its host or the start of its id, and may be left out if there\n"
                "is only one. Recipes stay, and so do blobs that were compiled here.",
     .examples = "vkwarm leave\nvkwarm leave fleet.example.com",
     .takes = CLI_ASKS,
     .max_operands = 1},
    .run = leave,
};

static void print_offers_json(const Vkw__FleetApps *offers)
{
    json_object *out = json_object_new_object();
    json_object *list = vkw_json_array(out, "apps");
    for (size_t i = 0; i < offers->n_apps; i++) {
        json_object *item = vkw_json_item(list);
        vkw_json_text(item, "name", offers->apps[i]->name);
        vkw_json_text(item, "title", offers->apps[i]->title);
        vkw_json_text(item, "fleet", offers->apps[i]->fleet);
        vkw_json_number(item, "total", offers->apps[i]->total);
        vkw_json_number(item, "ready", offers->apps[i]->ready);
    }
    json_object *problems = vkw_json_array(out, "problems");
    for (size_t i = 0; i < offers->n_problems; i++)
        vkw_json_text(vkw_json_item(problems), "problem", offers->problems[i]);
    vkw_json_print(out);
}

enum vkw_code cli_list_fleet_apps(struct cli *cli, struct vkw_error *err)
{
    Vkw__Reply *reply;
    VKW_TRY(cli_call(cli, CLI_REQUEST(FLEET_APPS, fleet_apps, CLI_EMPTY),
                     VKW__REPLY__BODY_FLEET_APPS, &reply, err));
    const Vkw__FleetApps *offers = reply->fleet_apps;
    cli->status = offers->n_problems && !offers->n_apps ? CLI_FAILED : CLI_DONE;
    if (cli->json) {
        print_offers_json(offers);
        return VKW_OK;
    }
    if (offers->n_apps)
        printf("%9s %9s  %s\n", "PIPELINES", "READY", "APP");
    else if (!offers->n_problems)
        puts("No fleet has an app for this machine yet.");
    for (size_t i = 0; i < offers->n_apps; i++) {
        const Vkw__FleetApps__App *app = offers->apps[i];
        printf("%9" PRIu64 " %9" PRIu64 "  %s%s%s (%s)\n", app->total, app->ready,
               CLI_TEXT(app->name), *app->title ? "  " : "", CLI_TEXT(app->title),
               CLI_TEXT(app->fleet));
    }
    for (size_t i = 0; i < offers->n_problems; i++)
        vkw_log(VKW_LOG_WARNING, "%s", offers->problems[i]);
    return VKW_OK;
}
