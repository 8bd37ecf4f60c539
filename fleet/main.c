#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fleet/commands.h"
#include "fleet/members/status.h"
#include "lib/util/log.h"

static void complete_app(const struct vkw_arguments *arguments)
{
    VKW_AUTO(fleet) fleet = {0};
    struct vkw_error err;
    json_object *status = json_object_new_object();
    if (arguments->operand_count && fleet_open(&fleet, arguments->operands[0], &err) == VKW_OK &&
        status_gather(&fleet, NULL, status, &err) == VKW_OK)
        VKW_JSON_EACH (app, status, "apps")
            vkw_complete(vkw_json_get_text(app, "name"), NULL);
    json_object_put(status);
}

static const struct vkw_program program = {
    .name = "vkwarm-fleet",
    .summary = "Share compiled Vulkan pipelines between machines",
    .examples = "vkwarm-fleet init fleet --url https://fleet.example.com:8443\n"
                "vkwarm-fleet invite fleet --role reporter --name desktop -o desktop.invite\n"
                "vkwarm-fleet serve fleet",
    .exit_status = "0 when done, 1 for a failure, 2 for wrong usage.",
    .quote = "\"",
    .manual_section = 8,
    .manual_end =
        ".SH FILES\n.TP\n.I DIR/fleet.conf\nSettings. DIR is the fleet's folder.\n"
        ".TP\n.I /var/lib/vkwarm\\-fleet\nThe folder that vkwarm\\-fleet.service serves.\n"
        "Run the commands on it as the user vkwarm\\-fleet.\n"
        ".SH SEE ALSO\n.BR vkwarm (1),\n.BR vkwarmd (8)",
    .commands = fleet_commands,
    .shared = (const struct vkw_option[]){{"json", NULL, "Print one JSON object"}, {0}},
    .complete_app = complete_app,
};

static enum vkw_code gather_apps(struct invocation *call, struct vkw_error *err)
{
    for (size_t i = 0; i < call->arguments.given_count; i++) {
        const struct vkw_given *given = &call->arguments.given[i];
        if (strcmp(given->option->name, "app") != 0)
            continue;
        if (call->app_count == VKW_INVITE_APPS_MAX)
            return vkw_fail(err, VKW_LIMIT, "--app is taken at most %d times", VKW_INVITE_APPS_MAX);
        VKW_TRY(vkw_app_check(given->value, err));
        call->apps[call->app_count++] = given->value;
    }
    return VKW_OK;
}

/* Files that root made in a service's folder would be closed to the service. */
static enum vkw_code check_owner(const char *folder, struct vkw_error *err)
{
    struct stat status;
    if (geteuid() != 0 || stat(folder, &status) != 0 || status.st_uid == 0)
        return VKW_OK;
    return vkw_fail(err, VKW_DENIED, "%s belongs to user %u; run this as that user: sudo -u '#%u'",
                    folder, status.st_uid, status.st_uid);
}

static enum vkw_code run(struct invocation *call, struct vkw_error *err)
{
    const char *name = call->arguments.command->name, *folder = call->arguments.operands[0];
    if (option_value(call, "verbose"))
        vkw_log_set_level(VKW_LOG_DEBUG);
    if (strcmp(name, "status") != 0 && strcmp(name, "trace") != 0 && strcmp(name, "mirror") != 0)
        VKW_TRY(check_owner(folder, err));
    if (strcmp(name, "init") != 0 && strcmp(name, "rotate") != 0)
        VKW_TRY(fleet_open(&call->fleet, folder, err));
    return ((const struct fleet_command *)call->arguments.command)->run(call, err);
}

static int conclude(struct invocation *call, enum vkw_code code, const struct vkw_error *err)
{
    if (code != VKW_OK) {
        vkw_log(VKW_LOG_ERROR, "%s", err->message);
        json_object_put(call->result);
        call->result = json_object_new_object();
        vkw_json_text(call->result, "error", err->message);
    }
    if (call->misused)
        vkw_print_usage(&call->arguments);
    if (call->result && option_value(call, "json"))
        vkw_json_print(call->result);
    else
        json_object_put(call->result);
    fleet_finish(&call->fleet);
    vkw_arguments_finish(&call->arguments);
    if (fflush(stdout) != 0 || ferror(stdout)) {
        vkw_log(VKW_LOG_ERROR, "cannot write to stdout");
        return EXIT_FAILURE;
    }
    return call->misused ? VKW_EXIT_USAGE : code != VKW_OK || call->failed;
}

int main(int argc, char **argv)
{
    vkw_log_init("vkwarm-fleet");
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    static struct invocation call;
    struct vkw_error err = {0};
    enum vkw_code code = vkw_arguments_parse(&call.arguments, &program, argc, argv, &err);
    if (code == VKW_OK)
        code = gather_apps(&call, &err);
    call.misused = code != VKW_OK;
    if (code == VKW_OK && !call.arguments.answered) {
        call.result = json_object_new_object();
        code = run(&call, &err);
    }
    return conclude(&call, code, &err);
}
