#include "fleet/commands.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#include "fleet/apps.h"
#include "fleet/check.h"
#include "fleet/collect.h"
#include "fleet/migrate.h"
#include "fleet/mirror.h"
#include "fleet/server.h"
#include "fleet/status.h"
#include "lib/util/text.h"

#define BIT(option) (1U << OPTION_##option)
#define MIRROR_KEEP_HOURS 24

/* What --json would print instead. */
VKW_PRINTF(2, 3) static void say(const struct invocation *call, const char *format, ...)
{
    if (call->options[OPTION_JSON])
        return;
    char line[2 * PATH_MAX];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    puts(vkw_text_printable(line).text);
}

static enum vkw_code misuse(struct invocation *call, enum vkw_code code)
{
    call->misused = code != VKW_OK;
    return code;
}

static enum vkw_code number_option(struct invocation *call, enum option_id option, uint64_t least,
                                   uint64_t most, uint64_t *value, struct vkw_error *err)
{
    const char *text = call->options[option];
    if (!text || (vkw_parse_number(text, value) && *value >= least && *value <= most))
        return VKW_OK;
    return misuse(call,
                  vkw_fail(err, VKW_INVALID, "\"%s\" is not a number from %" PRIu64 " to %" PRIu64,
                           text, least, most));
}

static enum vkw_code run_init(struct invocation *call, struct vkw_error *err)
{
    struct home_options options = {call->options[OPTION_URL], call->options[OPTION_CERT],
                                   call->options[OPTION_KEY], call->options[OPTION_CA]};
    struct vkw_url url;
    VKW_TRY(misuse(call, vkw_url_parse_server(options.url, &url, err)));
    if (!options.certificate != !options.key || (options.ca && !options.certificate))
        return misuse(call, vkw_fail(err, VKW_INVALID,
                                     "--cert and --key go together, and --ca goes with them"));
    const char *folder = call->operands[0];
    VKW_TRY(home_init(folder, &options, err));
    vkw_json_text(call->result, "folder", folder);
    vkw_json_text(call->result, "url", url.text);
    say(call, "Made the fleet %s in %s. Next, invite its members and serve it.", url.text, folder);
    return VKW_OK;
}

static enum vkw_code run_invite(struct invocation *call, struct vkw_error *err)
{
    struct invitation invitation = {call->options[OPTION_NAME], 0, call->apps, call->app_count,
                                    call->options[OPTION_OUTPUT]};
    bool to_stdout = strcmp(invitation.path, "-") == 0;
    if (!vkw_role_parse(call->options[OPTION_ROLE], &invitation.role))
        return misuse(call, vkw_fail(err, VKW_INVALID, "--role is reader, reporter or builder"));
    if (vkw_app_check(invitation.name, NULL) != VKW_OK)
        return misuse(call, vkw_fail(err, VKW_INVALID,
                                     "--name is 1 to %d bytes of UTF-8 without control characters",
                                     VKW_APP_MAX));
    if (!invitation.path[0] || (to_stdout && call->options[OPTION_JSON]))
        return misuse(call, vkw_fail(err, VKW_INVALID, "-o takes a file, or \"-\" without --json"));
    VKW_TRY(members_invite(&call->home, &invitation, err));
    vkw_json_text(call->result, "name", invitation.name);
    vkw_json_text(call->result, "role", vkw_role_name(invitation.role));
    vkw_json_text(call->result, "file", invitation.path);
    if (!to_stdout)
        say(call, "Invited %s as a %s. Keep %s secret, and give it to \"vkwarm join\".",
            invitation.name, vkw_role_name(invitation.role), invitation.path);
    return VKW_OK;
}

static enum vkw_code run_revoke(struct invocation *call, struct vkw_error *err)
{
    const char *name = call->options[OPTION_NAME];
    enum vkw_role role;
    VKW_TRY(members_revoke(&call->home, name, &role, err));
    vkw_json_text(call->result, "name", name);
    vkw_json_text(call->result, "role", vkw_role_name(role));
    say(call, "Revoked %s.%s", name,
        role == VKW_ROLE_BUILDER
            ? " Its blobs leave each machine at the next sync. Update any mirrors now."
            : "");
    return VKW_OK;
}

static enum vkw_code run_serve(struct invocation *call, struct vkw_error *err)
{
    return server_run(&call->home, call->options[OPTION_LISTEN], err);
}

static enum vkw_code run_status(struct invocation *call, struct vkw_error *err)
{
    VKW_TRY(status_gather(&call->home, NULL, call->result, err));
    if (!call->options[OPTION_JSON])
        status_print(call->result);
    return VKW_OK;
}

static enum vkw_code run_mirror(struct invocation *call, struct vkw_error *err)
{
    uint64_t hours = MIRROR_KEEP_HOURS;
    VKW_TRY(number_option(call, OPTION_KEEP, 0, 100000, &hours, err));
    struct mirror_options options = {
        .folder = call->operands[1],
        .apps = (char *const *)call->apps,
        .app_count = call->app_count,
        .all_apps = call->options[OPTION_ALL_APPS],
        .check = call->options[OPTION_CHECK],
        .keep_seconds = hours * 3600,
    };
    if (options.all_apps && options.app_count)
        return misuse(call, vkw_fail(err, VKW_INVALID, "give --app or --all-apps, not both"));
    struct mirror_result result;
    VKW_TRY(mirror_update(&call->home, &options, &result, err));
    vkw_json_number(call->result, "apps", result.apps);
    vkw_json_number(call->result, "objects", result.objects);
    vkw_json_number(call->result, "copied", result.copied);
    vkw_json_number(call->result, "bytes_copied", result.bytes_copied);
    vkw_json_number(call->result, "removed", result.removed);
    say(call,
        "%s has %" PRIu64 " app(s): copied %" PRIu64 " of %" PRIu64
        " objects (%s), removed %" PRIu64 ".",
        options.folder, result.apps, result.copied, result.objects,
        vkw_text_size(result.bytes_copied).text, result.removed);
    return VKW_OK;
}

static enum vkw_code run_renew(struct invocation *call, struct vkw_error *err)
{
    uint64_t days = HOME_CERTIFICATE_DAYS;
    VKW_TRY(number_option(call, OPTION_DAYS, 0, HOME_CERTIFICATE_DAYS, &days, err));
    VKW_TRY(home_renew_certificate(&call->home, (int)days, err));
    vkw_json_number(call->result, "days", days);
    say(call, "The certificate for %s lasts %" PRIu64 " days. Restart the server to use it.",
        call->home.url.host, days);
    return VKW_OK;
}

static void tell_problem(void *context, const char *text)
{
    const struct invocation *call = context;
    json_object_array_add(json_object_object_get(call->result, "problems"),
                          json_object_new_string(vkw_text_printable(text).text));
    say(call, "%s", text);
}

static enum vkw_code run_check(struct invocation *call, struct vkw_error *err)
{
    struct check check = {call->options[OPTION_REPAIR] != NULL, tell_problem, call};
    vkw_json_array(call->result, "problems");
    VKW_TRY(check_run(&call->home, &check, err));
    uint64_t repaired = check.repair ? check.damaged : 0;
    vkw_json_number(call->result, "objects", check.objects);
    vkw_json_number(call->result, "damaged", check.damaged);
    vkw_json_number(call->result, "repaired", repaired);
    say(call, "Checked %" PRIu64 " objects: %" PRIu64 " damaged, %" PRIu64 " repaired.",
        check.objects, check.damaged, repaired);
    call->failed = check.damaged > repaired;
    return VKW_OK;
}

static enum vkw_code run_restored(struct invocation *call, struct vkw_error *err)
{
    uint64_t epoch;
    VKW_TRY(tree_restore(&call->home, &epoch, err));
    vkw_json_number(call->result, "epoch", epoch);
    say(call, "Began epoch %" PRIu64 ". Members will accept the fleet and send what it lost.",
        epoch);
    say(call, "Repeat each revoke and invite that came after the backup.");
    return VKW_OK;
}

static enum vkw_code run_migrate(struct invocation *call, struct vkw_error *err)
{
    const char *location = call->options[OPTION_TO];
    if (strncmp(location, STORAGE_S3_SCHEME, strlen(STORAGE_S3_SCHEME)) != 0)
        return misuse(call,
                      vkw_fail(err, VKW_INVALID, "--to is s3://BUCKET or s3://BUCKET/PREFIX"));
    struct migration_result result;
    VKW_TRY(migrate(&call->home, location, &result, err));
    vkw_json_text(call->result, "storage", location);
    vkw_json_number(call->result, "copied", result.copied);
    vkw_json_number(call->result, "bytes_copied", result.bytes_copied);
    say(call, "Copied %" PRIu64 " objects (%s). The fleet is in %s; start the server again.",
        result.copied, vkw_text_size(result.bytes_copied).text, location);
    if (strcmp(location, call->home.settings.storage.text) != 0)
        say(call, "Its old storage, \"%s\", is no longer used and can be deleted.",
            call->home.settings.storage.text);
    return VKW_OK;
}

static enum vkw_code collect_and_say(struct invocation *call, const struct vkw_hash *app,
                                     struct vkw_error *err)
{
    struct collection collection = {&call->home};
    VKW_TRY(collect_now(&collection, app, err));
    vkw_json_number(call->result, "removed", collection.removed);
    vkw_json_number(call->result, "bytes_removed", collection.bytes_removed);
    say(call, "Deleted %" PRIu64 " objects (%s).", collection.removed,
        vkw_text_size(collection.bytes_removed).text);
    return VKW_OK;
}

static enum vkw_code run_collect(struct invocation *call, struct vkw_error *err)
{
    return collect_and_say(call, NULL, err);
}

static enum vkw_code act_on_app(struct invocation *call, enum app_action action, const char *done,
                                struct vkw_error *err)
{
    if (call->app_count != 1)
        return misuse(call, vkw_fail(err, VKW_INVALID, "give --app once"));
    VKW_TRY(apps_change(&call->home, call->apps[0], action, err));
    vkw_json_text(call->result, "app", call->apps[0]);
    say(call, "%s %s.", done, call->apps[0]);
    struct vkw_hash app = vkw_app_hash(call->apps[0]);
    return action == APP_PURGE ? collect_and_say(call, &app, err) : VKW_OK;
}

static enum vkw_code run_purge(struct invocation *call, struct vkw_error *err)
{
    return act_on_app(call, APP_PURGE, "Purged", err);
}

static enum vkw_code run_pin(struct invocation *call, struct vkw_error *err)
{
    return act_on_app(call, APP_PIN, "Pinned", err);
}

static enum vkw_code run_unpin(struct invocation *call, struct vkw_error *err)
{
    return act_on_app(call, APP_UNPIN, "Unpinned", err);
}

static enum vkw_code run_disable(struct invocation *call, struct vkw_error *err)
{
    return act_on_app(call, APP_DISABLE, "Disabled", err);
}

static enum vkw_code run_enable(struct invocation *call, struct vkw_error *err)
{
    return act_on_app(call, APP_ENABLE, "Enabled", err);
}

#define APP_COMMAND(name, summary)                                                                 \
    {                                                                                              \
#name, summary, "DIR --app APP",                                                           \
            "  --app APP   The app\n\nExample:\n  vkwarm-fleet " #name " fleet --app my-game\n",   \
            1, BIT(APP), 0, run_##name                                                             \
    }

const struct command commands[] = {
    {"init", "Make a fleet's keys, certificates and settings",
     "DIR --url https://HOST:PORT [--cert FILE --key FILE [--ca FILE]]",
     "  --url URL     Where members will reach the fleet\n"
     "  --cert FILE   Your own certificate chain (PEM), in place of one made here\n"
     "  --key FILE    Its key\n"
     "  --ca FILE     The authority that members should trust for it, if not a public one\n"
     "\nExample:\n"
     "  vkwarm-fleet init /var/lib/vkwarm-fleet --url https://fleet.example.com:8443\n",
     1, BIT(URL), BIT(CERT) | BIT(KEY) | BIT(CA), run_init},
    {"invite", "Write the file that lets a machine join",
     "DIR --role reader|reporter|builder --name NAME [--app APP]... -o FILE",
     "  --role ROLE        A reader downloads, a reporter also sends recipes, and a builder\n"
     "                     also publishes blobs, which other machines then run\n"
     "  --name NAME        What status shows and revoke takes\n"
     "  --app APP          Limit the member to this app; may be repeated\n"
     "  -o, --output FILE  Where the invite goes, with mode 0600; \"-\" for stdout\n"
     "\nExample:\n"
     "  vkwarm-fleet invite fleet --role builder --name deck-builder -o builder.invite\n",
     1, BIT(ROLE) | BIT(NAME) | BIT(OUTPUT), BIT(APP), run_invite},
    {"revoke", "Withdraw a member and all that it signed", "DIR --name NAME",
     "  --name NAME   The member\n"
     "\nExample:\n"
     "  vkwarm-fleet revoke fleet --name deck-builder\n",
     1, BIT(NAME), 0, run_revoke},
    {"serve", "Run the server in the foreground", "DIR [--listen HOST:PORT] [--verbose]",
     "  --listen HOST:PORT  Where to listen, in place of the setting in fleet.conf\n"
     "  --verbose           Also log refused requests\n"
     "\nExample:\n"
     "  vkwarm-fleet serve fleet\n",
     1, 0, BIT(LISTEN) | BIT(VERBOSE), run_serve},
    {"status", "Show coverage by app and target, unserved targets and members", "DIR",
     "\nExample:\n"
     "  vkwarm-fleet status fleet --json\n",
     1, 0, 0, run_status},
    {"mirror", "Write or update a static, public copy for any web server or USB stick",
     "DIR FOLDER [--app APP]... [--all-apps] [--keep-hours N] [--check]",
     "  --app APP       Put only this app in; may be repeated. Later updates keep the choice\n"
     "  --all-apps      Drop an earlier choice\n"
     "  --keep-hours N  How long to keep objects for readers of an older head (24)\n"
     "  --check         Read back large objects too, and mend any that were altered\n"
     "\nExample:\n"
     "  vkwarm-fleet mirror fleet /srv/www/vkwarm --app my-game\n",
     2, 0, BIT(APP) | BIT(ALL_APPS) | BIT(KEEP) | BIT(CHECK), run_mirror},
    APP_COMMAND(purge, "Delete an app's recipes and blobs, even if it is pinned"),
    APP_COMMAND(pin, "Keep an app's blobs whatever the budgets say"),
    APP_COMMAND(unpin, "Let the budgets evict an app's blobs again"),
    APP_COMMAND(disable, "Take no more recipes or blobs for an app"),
    APP_COMMAND(enable, "Take and build an app again, after disable or an eviction"),
    {"collect", "Delete unused objects now; a server does so by itself", "DIR",
     "\nExample:\n"
     "  vkwarm-fleet collect fleet\n",
     1, 0, 0, run_collect},
    {"migrate", "Move a stopped fleet into an S3 bucket, keeping its members",
     "DIR --to s3://BUCKET[/PREFIX]",
     "  --to URL      A bucket that exists. It is reached by AWS_ACCESS_KEY_ID,\n"
     "                AWS_SECRET_ACCESS_KEY, and AWS_REGION or AWS_ENDPOINT_URL\n"
     "\nExample:\n"
     "  vkwarm-fleet migrate fleet --to s3://my-bucket/vkwarm\n",
     1, BIT(TO), 0, run_migrate},
    {"renew", "Issue the server's certificate again, for the URL in fleet.conf", "DIR [--days N]",
     "  --days N      How long it lasts (3650)\n"
     "\nExample:\n"
     "  vkwarm-fleet renew fleet\n",
     1, 0, BIT(DAYS), run_renew},
    {"check", "Read all of the fleet's storage, and report damage", "DIR [--repair]",
     "  --repair      Drop what is damaged, so that members send it again\n"
     "\nExits 1 if damage remains.\n"
     "\nExample:\n"
     "  vkwarm-fleet check fleet\n",
     1, 0, BIT(REPAIR), run_check},
    {"restored", "Tell members that the fleet was restored from an older backup", "DIR",
     "\nExample:\n"
     "  vkwarm-fleet restored fleet\n",
     1, 0, 0, run_restored},
    {0},
};
