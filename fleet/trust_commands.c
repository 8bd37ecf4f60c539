/* The commands that change what members trust. */
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "fleet/catalog/keys.h"
#include "fleet/commands.h"
#include "fleet/maintenance/trust.h"
#include "fleet/members/revoke.h"
#include "lib/util/log.h"

/* Announcing can revoke builders that the fleet has no record of. */
static enum vkw_code announce(struct invocation *call, struct announcement *announcement,
                              struct vkw_error *err)
{
    VKW_TRY(trust_announce(&call->fleet, announcement, err));
    vkw_json_number(call->result, "epoch", announcement->epoch);
    if (revoke_clear_up(&call->fleet, err) != VKW_OK)
        vkw_log(VKW_LOG_WARNING, "the server will finish clearing up: %s", err->message);
    return VKW_OK;
}

enum vkw_code run_restored(struct invocation *call, struct vkw_error *err)
{
    VKW_AUTO(announcement) announcement = {.new_epoch = true};
    VKW_TRY(number_option(call, "above", 0, INT64_MAX / 2, &announcement.above, err));
    VKW_TRY(announce(call, &announcement, err));
    say(call, "Began epoch %" PRIu64 ". Members will accept the fleet and send what it lost.",
        announcement.epoch);
    say(call, "Repeat each revoke and invite that came after the backup.");
    return VKW_OK;
}

/* Before the fleet is opened, which takes this key. */
static enum vkw_code rotate_tokens(struct invocation *call, struct vkw_error *err)
{
    const char *folder = call->arguments.operands[0];
    struct vkw_secret key;
    if (access(vkw_path_under(folder, SETTINGS_FILE).text, F_OK) != 0)
        return VKW_OK;
    VKW_TRY(vkw_random(&key, sizeof key, err));
    VKW_TRY(vkw_secret_write(vkw_path_under(folder, TOKEN_KEY).text, &key, err));
    say(call, "Replaced the key behind tokens. Reload the server, and give each member a new "
              "invite with --again.");
    return VKW_OK;
}

enum vkw_code run_rotate(struct invocation *call, struct vkw_error *err)
{
    VKW_AUTO(announcement)
    announcement = {.new_epoch = option_value(call, "stolen"),
                    .new_head_key = option_value(call, "head"),
                    .new_authority = option_value(call, "authority"),
                    .authority_lost = option_value(call, "lost")};
    bool tokens = option_value(call, "tokens");
    if (!announcement.new_head_key && !announcement.new_authority && !tokens)
        return misuse(call,
                      vkw_fail(err, VKW_INVALID, "rotate needs --head, --authority or --tokens"));
    if (announcement.authority_lost && !announcement.new_authority)
        return misuse(call, vkw_fail(err, VKW_INVALID, "--lost goes with --authority"));
    /* An authority's thief can name a head key of their own. */
    announcement.new_head_key |= announcement.new_epoch && announcement.new_authority;
    if (tokens)
        VKW_TRY(rotate_tokens(call, err));
    VKW_TRY(fleet_open(&call->fleet, call->arguments.operands[0], err));
    if (!announcement.new_head_key && !announcement.new_authority)
        return VKW_OK;
    VKW_TRY(announce(call, &announcement, err));
    const struct vkw_buffer *names = &announcement.builders.names;
    if (announcement.new_authority)
        say(call, "The new authority vouches for these builders; revoke any that is not yours:%.*s",
            names->size ? (int)names->size : 5, names->size ? (const char *)names->data : " none");
    say(call, "Rotated. %s Update any mirrors, copy keys/ to any replicas, and back it up.",
        announcement.authority_lost ? "Every machine needs a new invite."
                                    : "Members follow at their next sync.");
    return VKW_OK;
}

/* Sets the fleet's `ca` to what the options ask for. */
static enum vkw_code choose_ca(struct invocation *call, struct vkw_path *path,
                               struct vkw_error *err)
{
    const char *given = option_value(call, "ca"), **ca = &call->fleet.settings.ca;
    if (option_value(call, "system-ca"))
        *ca = "";
    if (given) {
        struct vkw_path here;
        *path = vkw_path_under(getcwd(here.text, sizeof here.text) ? here.text : ".", given);
        *ca = path->text;
    }
    if (!option_value(call, "new-ca"))
        return VKW_OK;
    /* The old one is not to go unless its successor can be announced. */
    VKW_AUTO(snapshot) snapshot = {0};
    struct vkw_key authority;
    VKW_TRY(catalog_load(&call->fleet, &snapshot, err));
    VKW_TRY(keys_read(&call->fleet, AUTHORITY_KEY, &snapshot.trust.authority, &authority, err));
    *ca = OWN_CA;
    return fleet_make_ca(&call->fleet, err);
}

enum vkw_code run_move(struct invocation *call, struct vkw_error *err)
{
    struct fleet *fleet = &call->fleet;
    const char *given = option_value(call, "url");
    int choices = !!option_value(call, "ca") + !!option_value(call, "system-ca") +
                  !!option_value(call, "new-ca");
    if (choices > 1 || (!choices && !given))
        return misuse(call, vkw_fail(err, VKW_INVALID,
                                     "move needs --url, or one of --ca, --system-ca and --new-ca"));
    struct vkw_url url = fleet->url;
    if (given)
        VKW_TRY(misuse(call, fleet_parse_url(given, &url, err)));
    struct vkw_path path;
    VKW_AUTO(vkw_buffer) ca = {0};
    VKW_TRY(choose_ca(call, &path, err));
    VKW_TRY(fleet_read_ca(fleet, &ca, err));
    vkw_buffer_byte(&ca, 0);
    if (ca.failed)
        return vkw_fail_memory(err);
    VKW_AUTO(announcement) announcement = {.url = url.text, .ca = (const char *)ca.data};
    VKW_TRY(announce(call, &announcement, err));
    VKW_TRY(fleet_set_address(fleet, url.text, fleet->settings.ca, err));
    vkw_json_text(call->result, "url", url.text);
    say(call, "Announced %s. Leave the server running as it is until members have synced.",
        url.text);
    say(call, "Then renew or replace its certificate, and reload it. New invites work from then.");
    return VKW_OK;
}
