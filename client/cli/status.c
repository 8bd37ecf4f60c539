/* vkwarm status and vkwarm apps. */
#include <inttypes.h>
#include <stdio.h>
#include <time.h>

#include "client/cli/fleets.h"
#include "client/cli/targets.h"

static void add_targets(json_object *out, const Vkw__App *app, bool counted)
{
    json_object *targets = vkw_json_array(out, "targets");
    for (size_t i = 0; i < app->n_targets; i++) {
        const Vkw__AppTarget *target = app->targets[i];
        json_object *item = vkw_json_item(targets);
        vkw_json_hex(item, "target", VKW_FIELD(target->name));
        vkw_json_text(item, "description", cli_describe_target(target->name, target->target).text);
        vkw_json_bool(item, "local", target->local);
        if (!counted)
            continue;
        vkw_json_bool(item, "seen", target->seen);
        vkw_json_bool(item, "caches", target->caches);
        vkw_json_number(item, "ready", target->ready);
    }
}

static void print_status_json(const Vkw__Status *status)
{
    json_object *out = json_object_new_object();
    vkw_json_text(out, "release", status->release);
    json_object *devices = vkw_json_array(out, "devices");
    for (size_t i = 0; i < status->n_devices; i++) {
        const Vkw__Target *target = status->devices[i]->target;
        json_object *item = vkw_json_item(devices);
        vkw_json_hex(item, "target", VKW_FIELD(status->devices[i]->name));
        vkw_json_bool(item, "caches", status->devices[i]->caches);
        vkw_json_text(item, "problem", status->devices[i]->problem);
        if (!target)
            continue;
        vkw_json_text(item, "device_name", target->device_name);
        vkw_json_number(item, "vendor_id", target->vendor_id);
        vkw_json_number(item, "device_id", target->device_id);
        vkw_json_number(item, "driver_id", target->driver_id);
        vkw_json_number(item, "driver_version", target->driver_version);
        vkw_json_text(item, "driver_info", target->driver_info);
        vkw_json_hex(item, "cache_uuid", VKW_FIELD(target->cache_uuid));
        vkw_json_text(item, "architecture", target->architecture);
        vkw_json_bool(item, "identifiers", target->algorithm.len != 0);
        vkw_json_hex(item, "algorithm", VKW_FIELD(target->algorithm));
    }
    vkw_json_text(out, "driver_problem", status->driver_problem);
    json_object *out_of_reach = vkw_json_array(out, "out_of_reach");
    for (size_t i = 0; i < status->n_out_of_reach; i++) {
        json_object *item = vkw_json_item(out_of_reach);
        vkw_json_text(item, "name", status->out_of_reach[i]->name);
        add_targets(item, status->out_of_reach[i], false);
    }
    vkw_json_number(out, "workers", status->workers);
    vkw_json_number(out, "workers_running", status->workers_running);
    vkw_json_number(out, "queued", status->queued);
    vkw_json_bool(out, "compiles", status->compiles);
    vkw_json_text(out, "held_back", status->held_back);
    vkw_json_number(out, "apps", status->apps);
    vkw_json_number(out, "disk_bytes", status->disk_bytes);
    vkw_json_number(out, "disk_budget", status->disk_budget);
    vkw_json_text(out, "disk_problem", status->disk_problem);
    vkw_json_text(out, "fleet", status->fleet);
    vkw_json_text(out, "fleet_problem", status->fleet_problem);
    json_object *fleets = vkw_json_array(out, "fleets");
    for (size_t i = 0; i < status->n_fleets; i++) {
        json_object *item = vkw_json_item(fleets);
        vkw_json_hex(item, "id", VKW_FIELD(status->fleets[i]->id));
        vkw_json_text(item, "url", status->fleets[i]->url);
        vkw_json_text(item, "summary", status->fleets[i]->summary);
        vkw_json_text(item, "problem", status->fleets[i]->problem);
        vkw_json_number(item, "head_issued", status->fleets[i]->head_issued);
        vkw_json_number(item, "head_expires", status->fleets[i]->head_expires);
    }
    vkw_json_text(out, "state_dir", status->state_dir);
    vkw_json_text(out, "sandbox", status->sandbox);
    vkw_json_print(out);
}

static void print_row(const char *label, const char *text)
{
    if (*text)
        printf("%-10s%s\n", label, CLI_TEXT(text));
}

static void print_device(const Vkw__Device *device)
{
    if (!device->target)
        return;
    print_row("Device", cli_describe_target(device->name, device->target).text);
    if (!device->caches)
        print_row("", "This driver's pipeline cache keeps nothing, so vkwarm cannot help it.");
    else
        print_row("", device->problem);
    if (!device->target->algorithm.len)
        print_row("", "This driver has no shader module identifiers.");
}

static enum vkw_code show_status(struct cli *cli, struct vkw_error *err)
{
    Vkw__Reply *reply;
    VKW_TRY(cli_call(cli, CLI_REQUEST(STATUS, status, CLI_EMPTY), VKW__REPLY__BODY_STATUS, &reply,
                     err));
    const Vkw__Status *status = reply->status;
    if (cli->json) {
        print_status_json(status);
        return VKW_OK;
    }
    print_row("Daemon", status->release);
    for (size_t i = 0; i < status->n_devices; i++)
        print_device(status->devices[i]);
    print_row("Driver", status->driver_problem);
    printf("%-10s%u of %u running, %" PRIu64 " compiles queued%s\n", "Workers",
           status->workers_running, status->workers, status->queued,
           status->compiles ? "" : "; compiling is switched off");
    print_row("Waiting", status->held_back);
    print_row("Sandbox", status->sandbox);
    printf("%-10s%" PRIu64 "\n", "Apps", status->apps);
    for (size_t i = 0; i < status->n_out_of_reach; i++) {
        const Vkw__App *app = status->out_of_reach[i];
        if (app->n_targets)
            printf("%-10s%s runs on a driver that the daemon cannot load: %s\n", "",
                   CLI_TEXT(app->name),
                   cli_describe_target(app->targets[0]->name, app->targets[0]->target).text);
    }
    printf("%-10s%s%s%s in %s\n", "Disk", vkw_text_size(status->disk_bytes).text,
           status->disk_budget ? " of " : "",
           status->disk_budget ? vkw_text_size(status->disk_budget).text : "",
           CLI_TEXT(status->state_dir));
    print_row("", status->disk_problem);
    for (size_t i = 0; i < status->n_fleets; i++) {
        const Vkw__FleetStatus *fleet = status->fleets[i];
        print_row("Fleet", *fleet->summary ? fleet->summary : "not usable");
        uint64_t now = (uint64_t)time(NULL);
        if (fleet->head_issued)
            printf("%-10sIts head is %s old\n", "",
                   vkw_text_duration(1000000 * (now - VKW_MIN(fleet->head_issued, now))).text);
        print_row("", fleet->problem);
    }
    if (!status->n_fleets) {
        print_row("Fleet", *status->fleet ? status->fleet : "not joined");
        print_row("", status->fleet_problem);
    }
    return VKW_OK;
}

const struct cli_command cli_status_command = {
    {.name = "status",
     .usage = "",
     .summary = "Show the daemon, its devices and its work",
     .details = "Exits 0 when the daemon answers.",
     .examples = "vkwarm status\nvkwarm status --socket /run/vkwarm/socket --json",
     .takes = CLI_ASKS},
    .run = show_status,
};

static void print_apps_json(const Vkw__Apps *apps)
{
    json_object *out = json_object_new_object();
    json_object *list = vkw_json_array(out, "apps");
    for (size_t i = 0; i < apps->n_apps; i++) {
        const Vkw__App *app = apps->apps[i];
        json_object *item = vkw_json_item(list);
        vkw_json_text(item, "name", app->name);
        vkw_json_text(item, "title", app->title);
        vkw_json_number(item, "total", app->total);
        vkw_json_number(item, "ready", app->ready);
        vkw_json_number(item, "bytes", app->bytes);
        vkw_json_number(item, "recipe_bytes", app->recipe_bytes);
        vkw_json_bool(item, "pinned", app->pinned);
        vkw_json_bool(item, "disabled", app->disabled);
        vkw_json_bool(item, "subscribed", app->subscribed);
        vkw_json_number(item, "last_used", app->last_used);
        vkw_json_number(item, "retired", app->retired);
        vkw_json_text(item, "problem", app->problem);
        add_targets(item, app, true);
    }
    vkw_json_print(out);
}

static void print_app(const Vkw__App *app)
{
    char day[32] = "-";
    time_t when = (time_t)app->last_used;
    struct tm parts;
    if (when && localtime_r(&when, &parts))
        strftime(day, sizeof day, "%F", &parts);
    printf("%9" PRIu64 " %9" PRIu64 " %10s  %-10s  %s%s%s%s%s%s\n", app->total, app->ready,
           vkw_text_size(app->bytes + app->recipe_bytes).text, day, CLI_TEXT(app->name),
           *app->title ? "  " : "", CLI_TEXT(app->title), app->pinned ? " (pinned)" : "",
           app->disabled ? " (disabled)" : "", app->subscribed ? " (subscribed)" : "");
    for (size_t i = 0; i < app->n_targets; i++) {
        const Vkw__AppTarget *target = app->targets[i];
        if (app->n_targets > 1 || !target->local)
            printf("%9s %9" PRIu64 "  on %s\n", "", target->ready,
                   cli_describe_target(target->name, target->target).text);
    }
    if (app->retired)
        printf("%9" PRIu64 " more are retired, as the game no longer asks for them\n",
               app->retired);
    if (*app->problem)
        printf("%-21s%s\n", "", CLI_TEXT(app->problem));
}

static enum vkw_code list_apps(struct cli *cli, struct vkw_error *err)
{
    Vkw__Reply *reply;
    if (cli_option(cli, "fleet"))
        return cli_list_fleet_apps(cli, err);
    VKW_TRY(cli_call(cli, CLI_REQUEST(APPS, apps, CLI_EMPTY), VKW__REPLY__BODY_APPS, &reply, err));
    if (cli->json) {
        print_apps_json(reply->apps);
    } else if (!reply->apps->n_apps) {
        puts("No apps yet. `vkwarm run`, `import` and `prefetch` add them.");
    } else {
        printf("%9s %9s %10s  %-10s  %s\n", "PIPELINES", "READY", "SIZE", "LAST USED", "APP");
        for (size_t i = 0; i < reply->apps->n_apps; i++)
            print_app(reply->apps->apps[i]);
    }
    return VKW_OK;
}

const struct cli_command cli_apps_command = {
    {.name = "apps",
     .usage = "[--fleet]",
     .summary = "List the apps, and how much of each is ready",
     .examples = "vkwarm apps\nvkwarm apps --fleet",
     .takes = CLI_ASKS | CLI_TARGET,
     .options = {{"fleet", NULL, "List what this machine's fleets have instead"}}},
    .run = list_apps,
};
