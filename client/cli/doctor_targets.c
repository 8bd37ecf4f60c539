/* Whether the drivers that programs really get can be compiled or fetched for. */
#include <inttypes.h>

#include "client/cli/doctor.h"
#include "client/cli/targets.h"
#include "lib/util/message.h"
#include "lib/worker_client/device_probe.h"

static enum vkw_code probe_here(struct probed_device *device, struct vkw_error *err)
{
    VKW_AUTO(vkw_config) config = {0};
    struct device_probe *probe = NULL;
    VKW_TRY(vkw_config_load(&config, NULL, NULL, err));
    config.emulation = (struct vkw_emulation){0};
    enum vkw_code code = device_probe_create(&config, NULL, NULL, &probe, err);
    if (code == VKW_OK)
        code = device_probe_find(probe, (struct vkw_bytes){0}, device, err);
    device_probe_destroy(probe);
    return code;
}

void doctor_check_caller(struct doctor *doctor, const Vkw__Status *status)
{
    struct probed_device here;
    struct vkw_error err;
    if (probe_here(&here, &err)) {
        doctor_report(doctor, "caller", WARNING,
                      SAY("programs here get no driver: %s", err.message),
                      "Run this where the game runs, or install the GPU's Vulkan driver.");
        return;
    }
    for (size_t i = 0; i < status->n_devices; i++) {
        if (vkw_bytes_equal(VKW_FIELD(status->devices[i]->name),
                            VKW_BYTES(&here.target.name, VKW_HASH_SIZE))) {
            doctor_report(doctor, "caller", FINE, "programs here get the daemon's driver", "");
            return;
        }
    }
    Vkw__Target message = vkw_target_message(&here.target);
    struct vkw_text name = cli_describe_target(vkw_binary_hash(&here.target.name), &message);
    if (here.caches)
        doctor_report(doctor, "caller", WARNING,
                      SAY("programs here get a driver that the daemon cannot load: %s", name.text),
                      "Start them with `vkwarm run`, which compiles for them here.");
    else
        doctor_report(doctor, "caller", BROKEN,
                      SAY("programs here get a driver that keeps no pipeline cache: %s", name.text),
                      "If there is a GPU, install its driver here too.");
}

/* As one word of a shell's. */
static struct vkw_path quoted(const char *name)
{
    static const char plain[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-";
    struct vkw_path word = {{0}};
    if (!name[strspn(name, plain)])
        return vkw_path("%s", name);
    for (; *name; name++)
        word = *name == '\'' ? vkw_path("%s'\\''", word.text) : vkw_path("%s%c", word.text, *name);
    return vkw_path("'%s'", word.text);
}

static uint64_t count_on_offer(struct cli *cli, const Vkw__AppTarget *target)
{
    Vkw__Reply *reply;
    struct vkw_error err;
    cli->target_size = VKW_MIN(target->name.len, sizeof cli->target);
    memcpy(cli->target, target->name.data, cli->target_size);
    enum vkw_code code = cli_call(cli, CLI_REQUEST(FLEET_APPS, fleet_apps, CLI_EMPTY),
                                  VKW__REPLY__BODY_FLEET_APPS, &reply, &err);
    cli->target_size = 0;
    uint64_t most = 0;
    for (size_t i = 0; code == VKW_OK && i < reply->fleet_apps->n_apps; i++)
        most = VKW_MAX(most, reply->fleet_apps->apps[i]->ready);
    return most;
}

static void check_target(struct doctor *doctor, const Vkw__Status *status, const Vkw__App *app,
                         const Vkw__AppTarget *target)
{
    struct vkw_path found =
        vkw_path("%s: %" PRIu64 " of %" PRIu64 " ready on %s", app->name, target->ready, app->total,
                 cli_describe_target(target->name, target->target).text);
    struct vkw_path word = quoted(app->name);
    bool compiles = target->local && status->compiles;
    if (!target->caches)
        doctor_report(doctor, "app", BROKEN, SAY("%s, which keeps no pipeline cache", found.text),
                      "If there is a GPU, install its driver where the game runs.");
    else if (target->ready == app->total || app->ready == app->total)
        doctor_report(doctor, "app", FINE, found.text, "");
    else if (*status->fleet && count_on_offer(doctor->cli, target) > target->ready)
        doctor_report(doctor, "app", compiles ? WARNING : BROKEN, found.text,
                      SAY("Run `vkwarm prefetch --app %s`.", word.text));
    else if (!compiles)
        doctor_report(doctor, "app", BROKEN,
                      SAY("%s, which the daemon cannot compile for", found.text),
                      SAY("Run `vkwarm prime --app %s --here` where the game runs.", word.text));
    else
        doctor_report(doctor, "app", WARNING,
                      SAY("%s%s%s", found.text, *app->problem ? "; " : "", app->problem),
                      SAY("Run `vkwarm prime --app %s`.", word.text));
}

static void check_app(struct doctor *doctor, const Vkw__Status *status, const char *name)
{
    struct cli *cli = doctor->cli;
    const char *given = cli->app;
    Vkw__Reply *reply;
    struct vkw_error err;
    cli->app = name;
    if (cli_call(cli, CLI_REQUEST(APPS, apps, CLI_EMPTY), VKW__REPLY__BODY_APPS, &reply, &err)) {
        doctor_report(doctor, "app", BROKEN, err.message, "Read the daemon's log.");
    } else if (!reply->apps->n_apps) {
        doctor_report(doctor, "app", BROKEN, SAY("there is no app \"%s\"", name),
                      "`vkwarm apps` lists them, and `vkwarm run` adds one.");
    } else {
        VKW_AUTO(vkw_arena) kept;
        cli_keep_reply(cli, &kept);
        const Vkw__App *app = reply->apps->apps[0];
        for (size_t i = 0; i < app->n_targets; i++)
            check_target(doctor, status, app, app->targets[i]);
    }
    cli->app = given;
}

void doctor_check_apps(struct doctor *doctor, const Vkw__Status *status)
{
    if (doctor->cli->app)
        check_app(doctor, status, doctor->cli->app);
    for (size_t i = 0; !doctor->cli->app && i < status->n_out_of_reach; i++)
        check_app(doctor, status, status->out_of_reach[i]->name);
}
