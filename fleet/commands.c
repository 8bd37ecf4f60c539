#include "fleet/commands.h"

#include <inttypes.h>

#include "fleet/catalog/apps.h"
#include "fleet/init.h"
#include "fleet/maintenance/backup.h"
#include "fleet/maintenance/check.h"
#include "fleet/maintenance/gc.h"
#include "fleet/maintenance/migrate.h"
#include "fleet/maintenance/mirror.h"
#include "fleet/members/co_reports.h"
#include "fleet/members/status.h"
#include "fleet/server/serve.h"
#include "lib/util/text.h"

#define MIRROR_KEEP_HOURS 24

static enum vkw_code run_init(struct invocation *call, struct vkw_error *err)
{
    struct fleet_options options = {option_value(call, "url"), option_value(call, "cert"),
                                    option_value(call, "key"), option_value(call, "ca")};
    struct vkw_url url;
    VKW_TRY(misuse(call, vkw_url_parse_server(options.url, &url, err)));
    if (!options.certificate != !options.key || (options.ca && !options.certificate))
        return misuse(call, vkw_fail(err, VKW_INVALID,
                                     "--cert and --key go together, and --ca goes with them"));
    const char *folder = call->arguments.operands[0];
    VKW_TRY(fleet_init(folder, &options, err));
    vkw_json_text(call->result, "folder", folder);
    vkw_json_text(call->result, "url", url.text);
    say(call, "Made the fleet %s in %s. Next, invite its members and serve it.", url.text, folder);
    return VKW_OK;
}

static enum vkw_code run_serve(struct invocation *call, struct vkw_error *err)
{
    return server_run(&call->fleet, option_value(call, "listen"), err);
}

static enum vkw_code run_status(struct invocation *call, struct vkw_error *err)
{
    VKW_TRY(status_gather(&call->fleet, NULL, call->result, err));
    if (!option_value(call, "json"))
        status_print(call->result);
    return VKW_OK;
}

static enum vkw_code run_mirror(struct invocation *call, struct vkw_error *err)
{
    uint64_t hours = MIRROR_KEEP_HOURS;
    VKW_TRY(number_option(call, "keep-hours", 0, 100000, &hours, err));
    struct mirror_options options = {
        .folder = call->arguments.operands[1],
        .apps = (char *const *)call->apps,
        .app_count = call->app_count,
        .all_apps = option_value(call, "all-apps"),
        .published = option_value(call, "published"),
        .check = option_value(call, "check"),
        .keep_seconds = hours * 3600,
    };
    if (options.all_apps + options.published + (options.app_count > 0) > 1)
        return misuse(call, vkw_fail(err, VKW_INVALID,
                                     "give --app, --published or --all-apps, not two of them"));
    struct mirror_result result;
    VKW_TRY(mirror_update(&call->fleet, &options, &result, err));
    vkw_json_number(call->result, "apps", result.apps);
    vkw_json_number(call->result, "objects", result.objects);
    vkw_json_number(call->result, "copied", result.copied);
    vkw_json_number(call->result, "bytes_copied", result.bytes_copied);
    vkw_json_number(call->result, "removed", result.removed);
    vkw_json_number(call->result, "damaged", result.damaged);
    call->failed = result.damaged;
    say(call, "%s has %" PRIu64 " app%s: copied %" PRIu64 " of %s (%s), removed %" PRIu64 ".",
        options.folder, result.apps, vkw_plural(result.apps), result.copied,
        vkw_text_count(result.objects, "object").text, vkw_text_size(result.bytes_copied).text,
        result.removed);
    return VKW_OK;
}

static enum vkw_code run_renew(struct invocation *call, struct vkw_error *err)
{
    uint64_t days = FLEET_CERTIFICATE_DAYS;
    VKW_TRY(number_option(call, "days", 0, FLEET_CERTIFICATE_DAYS, &days, err));
    VKW_TRY(fleet_renew_certificate(&call->fleet, (int)days, err));
    vkw_json_number(call->result, "days", days);
    say(call, "The certificate for %s lasts %s. Reload the server (SIGHUP) to use it.",
        call->fleet.url.host, vkw_text_count(days, "day").text);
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
    struct check check = {option_value(call, "repair") != NULL, tell_problem, call};
    vkw_json_array(call->result, "problems");
    VKW_TRY(check_run(&call->fleet, &check, err));
    uint64_t repaired = check.repair ? check.damaged : 0;
    vkw_json_number(call->result, "objects", check.objects);
    vkw_json_number(call->result, "damaged", check.damaged);
    vkw_json_number(call->result, "repaired", repaired);
    say(call, "Checked %s: %" PRIu64 " damaged, %" PRIu64 " repaired.",
        vkw_text_count(check.objects, "object").text, check.damaged, repaired);
    call->failed = check.damaged > repaired;
    return VKW_OK;
}

static enum vkw_code run_backup(struct invocation *call, struct vkw_error *err)
{
    const char *folder = call->arguments.operands[1];
    VKW_AUTO(storage_copy) copy = {&call->fleet};
    VKW_TRY(backup_write(&copy, folder, err));
    vkw_json_text(call->result, "folder", folder);
    vkw_json_number(call->result, "copied", copy.copied);
    vkw_json_number(call->result, "bytes_copied", copy.bytes_copied);
    say(call, "Copied %s (%s) to %s. It holds the fleet's keys, so keep it secret.",
        vkw_text_count(copy.copied, "object").text, vkw_text_size(copy.bytes_copied).text, folder);
    return VKW_OK;
}

static enum vkw_code run_migrate(struct invocation *call, struct vkw_error *err)
{
    const char *location = option_value(call, "to");
    if (strncmp(location, STORAGE_S3_SCHEME, strlen(STORAGE_S3_SCHEME)) != 0)
        return misuse(call,
                      vkw_fail(err, VKW_INVALID, "--to is s3://BUCKET or s3://BUCKET/PREFIX"));
    struct migration_result result;
    VKW_TRY(migrate(&call->fleet, location, &result, err));
    vkw_json_text(call->result, "storage", location);
    vkw_json_number(call->result, "copied", result.copied);
    vkw_json_number(call->result, "bytes_copied", result.bytes_copied);
    say(call, "Copied %s (%s). The fleet is in %s; start the server again.",
        vkw_text_count(result.copied, "object").text, vkw_text_size(result.bytes_copied).text,
        location);
    if (strcmp(location, call->fleet.settings.storage) != 0)
        say(call, "Its old storage, \"%s\", is no longer used and can be deleted.",
            call->fleet.settings.storage);
    return VKW_OK;
}

static enum vkw_code collect_and_say(struct invocation *call, const struct vkw_hash *app,
                                     struct vkw_error *err)
{
    struct collection collection = {&call->fleet};
    VKW_TRY(collect_now(&collection, app, err));
    vkw_json_number(call->result, "removed", collection.removed);
    vkw_json_number(call->result, "bytes_removed", collection.bytes_removed);
    say(call, "Deleted %s (%s).", vkw_text_count(collection.removed, "object").text,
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
    VKW_TRY(apps_change(&call->fleet, call->apps[0], action, err));
    vkw_json_text(call->result, "app", call->apps[0]);
    say(call, "%s %s.", done, call->apps[0]);
    struct vkw_hash app = vkw_app_hash(call->apps[0]);
    if (action != APP_PURGE)
        return VKW_OK;
    VKW_TRY(co_reports_forget(&call->fleet, &app, err));
    return collect_and_say(call, &app, err);
}

static enum vkw_code run_purge(struct invocation *call, struct vkw_error *err)
{
    if (!option_value(call, "name") == !call->app_count)
        return misuse(call, vkw_fail(err, VKW_INVALID, "purge needs --app or --name, not both"));
    if (call->app_count)
        return act_on_app(call, APP_PURGE, "Purged", err);
    VKW_TRY(purge_member(call, err));
    return collect_and_say(call, NULL, err);
}

static enum vkw_code run_publish(struct invocation *call, struct vkw_error *err)
{
    return act_on_app(call, APP_PUBLISH, "Published", err);
}

static enum vkw_code run_unpublish(struct invocation *call, struct vkw_error *err)
{
    return act_on_app(call, APP_UNPUBLISH, "Unpublished", err);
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

/* Each takes --json, the one shared option. `example` is what follows the name. */
#define COMMAND(word, folders, how, what, example, ...)                                            \
    &(const struct fleet_command){{.name = #word,                                                  \
                                   .usage = (how),                                                 \
                                   .summary = (what),                                              \
                                   .examples = "vkwarm-fleet " #word " " example,                  \
                                   .takes = 1,                                                     \
                                   .operand = "a folder",                                          \
                                   .min_operands = (folders),                                      \
                                   .max_operands = (folders),                                      \
                                   __VA_ARGS__},                                                   \
                                  run_##word}                                                      \
         .syntax
#define APP_COMMAND(word, what)                                                                    \
    COMMAND(word, 1, "DIR --app APP", what, "fleet --app my-game",                                 \
            .options = {{"app", "APP", "The app", 0, VKW_REQUIRED}})

const struct vkw_command *const fleet_commands[] = {
    COMMAND(
        init, 1, "DIR --url https://HOST:PORT [--cert FILE --key FILE [--ca FILE]]",
        "Make a fleet's keys, certificates and settings",
        "/var/lib/vkwarm-fleet --url https://fleet.example.com:8443",
        .options = {{"url", "URL", "Where members will reach the fleet", 0, VKW_REQUIRED},
                    {"cert", "FILE", "Your own certificate chain (PEM), in place of one made here"},
                    {"key", "FILE", "Its key"},
                    {"ca", "FILE",
                     "The authority that members should trust for it, if not a public one"}}),
    COMMAND(
        invite, 1, "DIR --role reader|reporter|builder --name NAME [OPTION]... -o FILE",
        "Write the file that lets a machine join",
        "fleet --role builder --name deck-builder -o builder.invite",
        .details =
            "A reader downloads, a reporter also sends recipes, and a builder also publishes\n"
            "blobs, which other machines then run.",
        .options = {{"role", "reader|reporter|builder", "What the member may do"},
                    {"name", "NAME", "What status shows and revoke takes", 0, VKW_REQUIRED},
                    {"app", "APP", "Limit the member to this app; may be repeated"},
                    {"again", NULL, "A further invite of a member; the earlier ones stay good"},
                    {"expires", "DURATION", "When the invite stops working, such as 90d"},
                    {"public", NULL, "A reader of the published apps, with no secret"},
                    {"mirror", "URL", "Where its holders read, in place of the server"},
                    {"output", "FILE", "Where the invite goes, with mode 0600; \"-\" for stdout",
                     'o', VKW_REQUIRED}}),
    COMMAND(revoke, 1, "DIR --name NAME | --invite FILE",
            "Withdraw a member and all that it signed", "fleet --name deck-builder",
            .options = {{"name", "NAME", "The member"},
                        {"invite", "FILE", "A builder's invite, which the fleet may have lost"}}),
    COMMAND(serve, 1, "DIR [--listen HOST:PORT] [--verbose]", "Run the server in the foreground",
            "fleet",
            .options = {{"listen", "HOST:PORT",
                         "Where to listen, in place of the setting in fleet.conf"},
                        {"verbose", NULL, "Also log refused requests"}}),
    COMMAND(status, 1, "DIR", "Show coverage by app and target, unserved targets and members",
            "fleet --json"),
    COMMAND(
        mirror, 2,
        "DIR FOLDER [--app APP... | --published | --all-apps] [--keep-hours N] [--check]",
        "Write or update a static, public copy for any web server or USB stick",
        "fleet /srv/www/vkwarm --app my-game",
        .options =
            {{"app", "APP", "Put only this app in; may be repeated. Later updates keep the choice"},
             {"published", NULL, "Put in the apps that are published, now and at later updates"},
             {"all-apps", NULL, "Drop an earlier choice"},
             {"keep-hours", "N", "How long to keep objects for readers of an older head (24)"},
             {"check", NULL, "Read back large objects too, and mend any that were altered"}}),
    APP_COMMAND(publish, "Let anyone read an app"),
    APP_COMMAND(unpublish, "Keep an app for members again"),
    COMMAND(purge, 1, "DIR --app APP | --name NAME",
            "Delete an app, even if it is pinned, or what only a revoked member sent",
            "fleet --app my-game",
            .options = {{"app", "APP", "The app"}, {"name", "NAME", "The revoked member"}}),
    COMMAND(trace, 1, "DIR --app APP --recipe HASH", "Show who sent a recipe, and who built it",
            "fleet --app my-game --recipe 3fa9c1d2",
            .options = {{"app", "APP", "The app", 0, VKW_REQUIRED},
                        {"recipe", "HASH", "The recipe, or the start of it", 0, VKW_REQUIRED}}),
    COMMAND(withdraw, 1, "DIR --app APP --recipe HASH [--target HASH] [--undo]",
            "Take out one recipe or blob, and keep it out", "fleet --app my-game --recipe 3fa9c1d2",
            .options = {{"app", "APP", "The app", 0, VKW_REQUIRED},
                        {"recipe", "HASH", "The recipe, or the start of it", 0, VKW_REQUIRED},
                        {"target", "HASH", "Only its blob for this target"},
                        {"undo", NULL, "Take it again"}}),
    APP_COMMAND(pin, "Keep an app's blobs whatever the budgets say"),
    APP_COMMAND(unpin, "Let the budgets evict an app's blobs again"),
    APP_COMMAND(disable, "Take no more recipes or blobs for an app"),
    APP_COMMAND(enable, "Take and build an app again, after disable or an eviction"),
    COMMAND(collect, 1, "DIR", "Delete unused objects now; a server does so by itself", "fleet"),
    COMMAND(migrate, 1, "DIR --to s3://BUCKET[/PREFIX]",
            "Move a stopped fleet into an S3 bucket, keeping its members",
            "fleet --to s3://my-bucket/vkwarm",
            .details = "The bucket is reached by AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, and\n"
                       "AWS_REGION or AWS_ENDPOINT_URL.",
            .options = {{"to", "URL", "A bucket that exists", 0, VKW_REQUIRED}}),
    COMMAND(renew, 1, "DIR [--days N]",
            "Issue the server's certificate again, for the URL in fleet.conf", "fleet",
            .options = {{"days", "N", "How long it lasts (3650)"}}),
    COMMAND(check, 1, "DIR [--repair]", "Read all of the fleet's storage, and report damage",
            "fleet", .details = "Exits 1 if damage remains.",
            .options = {{"repair", NULL, "Drop what is damaged, so that members send it again"}}),
    COMMAND(backup, 2, "DIR FOLDER", "Copy the fleet to a new folder, while it is being served",
            "fleet /backups/monday",
            .details = "To restore, put that folder in the place of DIR, and run `restored`."),
    COMMAND(restored, 1, "DIR [--above EPOCH]",
            "Tell members that the fleet was restored from an older backup", "fleet",
            .options = {{"above", "EPOCH", "An epoch that members say they have seen"}}),
    COMMAND(rotate, 1, "DIR [--head] [--authority [--lost]] [--tokens] [--stolen]",
            "Replace keys; members follow with no new invite", "fleet --head",
            .options = {{"head", NULL, "The key that signs heads"},
                        {"authority", NULL, "The key that grants builders and signs rotations"},
                        {"lost", NULL, "The authority's key is gone; all need new invites"},
                        {"tokens", NULL, "The key behind tokens; members need new invites"},
                        {"stolen", NULL, "Members also forget what a thief may have told them"}}),
    COMMAND(move, 1, "DIR [--url URL] [--ca FILE | --system-ca | --new-ca]",
            "Announce a new URL or certificate authority, which members follow",
            "fleet --url https://shaders.example.com",
            .options = {{"url", "URL", "Where members will reach the fleet"},
                        {"ca", "FILE", "The certificate authority that they should trust there"},
                        {"system-ca", NULL, "They should trust their systems' authorities"},
                        {"new-ca", NULL, "Replace the fleet's own certificate authority"}}),
    &vkw_help_command,
    NULL,
};
