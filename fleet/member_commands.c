/* The commands about members, and about what one of them sent. */
#include <time.h>

#include "fleet/commands.h"
#include "fleet/maintenance/withdraw.h"
#include "fleet/members/revoke.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

static enum vkw_code read_expiry(const char *text, uint64_t *expires, struct vkw_error *err)
{
    static const struct vkw_setting setting = {"expires", SETTING_TIME, .least = 1000};
    uint64_t milliseconds = 0;
    VKW_AUTO(vkw_settings) reader = {&setting, 1, &milliseconds};
    VKW_TRY(vkw_settings_set(&reader, "expires", text, "flag --expires", err));
    *expires = (uint64_t)time(NULL) + milliseconds / 1000;
    return VKW_OK;
}

static enum vkw_code check_invitation(const struct invocation *call, struct invitation *invitation,
                                      struct vkw_error *err)
{
    const char *role = option_value(call, "role"), *expires = option_value(call, "expires");
    if (!role && !invitation->again)
        return vkw_fail(err, VKW_INVALID, "invite needs --role");
    if (role && !vkw_role_parse(role, &invitation->role))
        return vkw_fail(err, VKW_INVALID, "--role is reader, reporter or builder");
    if (invitation->is_public && (invitation->role != VKW_ROLE_READER || invitation->again))
        return vkw_fail(err, VKW_INVALID, "--public goes only with --role reader");
    if (invitation->again && invitation->app_count)
        return vkw_fail(err, VKW_INVALID, "--again keeps the member's apps, so it takes no --app");
    if (vkw_app_check(invitation->name, NULL) != VKW_OK)
        return vkw_fail(err, VKW_INVALID,
                        "--name is 1 to %d bytes of UTF-8 without control characters", VKW_APP_MAX);
    if (!invitation->path[0] || (strcmp(invitation->path, "-") == 0 && option_value(call, "json")))
        return vkw_fail(err, VKW_INVALID, "-o takes a file, or \"-\" without --json");
    return expires ? read_expiry(expires, &invitation->expires, err) : VKW_OK;
}

enum vkw_code run_invite(struct invocation *call, struct vkw_error *err)
{
    struct invitation invitation = {
        .name = option_value(call, "name"),
        .apps = call->apps,
        .app_count = call->app_count,
        .path = option_value(call, "output"),
        .is_public = option_value(call, "public"),
        .again = option_value(call, "again"),
    };
    VKW_TRY(misuse(call, check_invitation(call, &invitation, err)));
    struct vkw_url mirror;
    if (option_value(call, "mirror")) {
        VKW_TRY(misuse(call, vkw_url_parse_mirror(option_value(call, "mirror"), &mirror, err)));
        invitation.mirror = mirror.text;
    }
    VKW_TRY(members_invite(&call->fleet, &invitation, err));
    vkw_json_text(call->result, "name", invitation.name);
    vkw_json_text(call->result, "role", vkw_role_name(invitation.role));
    vkw_json_text(call->result, "file", invitation.path);
    if (strcmp(invitation.path, "-") == 0)
        return VKW_OK;
    if (invitation.is_public)
        say(call, "Wrote %s. It holds no secret, and reads the published apps.", invitation.path);
    else
        say(call, "Invited %s as a %s. Keep %s secret, and give it to \"vkwarm join\".",
            invitation.name, vkw_role_name(invitation.role), invitation.path);
    return VKW_OK;
}

static void tell_revoked(struct invocation *call, const char *name, enum vkw_role role)
{
    vkw_json_text(call->result, "name", name);
    vkw_json_text(call->result, "role", vkw_role_name(role));
    say(call, "Revoked %s.%s", name,
        role == VKW_ROLE_BUILDER
            ? " Its blobs leave each machine at the next sync. Update any mirrors now."
            : "");
}

static enum vkw_code revoke_by_name(struct invocation *call, const char *name,
                                    struct vkw_error *err)
{
    VKW_AUTO(member_record) record = {0};
    VKW_TRY(
        member_record_load(&call->fleet, member_record_key(member_id_of(name)).text, &record, err));
    if (!record.member && !record.damaged)
        return vkw_fail(err, VKW_NOT_FOUND,
                        "there is no member \"%s\"; if a restore lost it, give --invite", name);
    VKW_TRY(revoke_member(&call->fleet, &record, err));
    tell_revoked(call, name, record.member ? record.member->role : 0);
    return VKW_OK;
}

static enum vkw_code revoke_by_invite(struct invocation *call, const char *path,
                                      struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_AUTO(vkw_invite) invite = {0};
    VKW_TRY(vkw_file_read(path, VKW_INVITE_MAX, &text, err));
    VKW_TRY(vkw_invite_parse(VKW_VIEW(text), &invite, err));
    if (invite.role != VKW_ROLE_BUILDER ||
        !vkw_hash_equal(&invite.keys.authority, &call->fleet.authority))
        return vkw_fail(err, VKW_INVALID, "%s is no invite of a builder of this fleet", path);
    VKW_TRY(revoke_key(&call->fleet, &invite.signing_key.public, err));
    tell_revoked(call, invite.name, invite.role);
    return VKW_OK;
}

enum vkw_code run_revoke(struct invocation *call, struct vkw_error *err)
{
    const char *name = option_value(call, "name"), *invite = option_value(call, "invite");
    if (!name == !invite)
        return misuse(call,
                      vkw_fail(err, VKW_INVALID, "revoke needs --name or --invite, not both"));
    VKW_TRY(name ? revoke_by_name(call, name, err) : revoke_by_invite(call, invite, err));
    bool cleared = revoke_clear_up(&call->fleet, err) == VKW_OK;
    vkw_json_bool(call->result, "cleared_up", cleared);
    if (!cleared)
        vkw_log(VKW_LOG_WARNING, "the revocation holds, and the server will finish clearing up: %s",
                err->message);
    return VKW_OK;
}

static bool is_hash_start(const char *text)
{
    size_t length = strspn(text, "0123456789abcdefABCDEF");
    return !text[length] && length >= 8 && length <= 2 * sizeof(struct vkw_hash);
}

static enum vkw_code choose_pipeline(struct invocation *call, struct pipeline_choice *choice,
                                     struct vkw_error *err)
{
    *choice = (struct pipeline_choice){call->apps[0], option_value(call, "recipe"),
                                       option_value(call, "target")};
    if (call->app_count != 1)
        return misuse(call, vkw_fail(err, VKW_INVALID, "give --app once"));
    if (!is_hash_start(choice->recipe) || (choice->target && !is_hash_start(choice->target)))
        return misuse(call, vkw_fail(err, VKW_INVALID, "a hash is 8 to 64 hexadecimal digits"));
    return VKW_OK;
}

static const char *member_of(json_object *item)
{
    const char *name = vkw_json_get_text(item, "member");
    return name ? name : "a member that is not on record";
}

enum vkw_code run_trace(struct invocation *call, struct vkw_error *err)
{
    struct pipeline_choice choice;
    VKW_TRY(choose_pipeline(call, &choice, err));
    VKW_TRY(withdraw_trace(&call->fleet, &choice, call->result, err));
    say(call, "Recipe %s", vkw_json_get_text(call->result, "recipe"));
    VKW_JSON_EACH (item, call->result, "senders")
        say(call, "  sent under profile %.8s by %s", vkw_json_get_text(item, "profile"),
            member_of(item));
    VKW_JSON_EACH (item, call->result, "blobs")
        say(call, "  built for %s (%.8s) by %s", vkw_json_get_text(item, "device"),
            vkw_json_get_text(item, "target"), member_of(item));
    return VKW_OK;
}

static void tell_removal(struct invocation *call, struct removal removal)
{
    vkw_json_number(call->result, "pipelines", removal.pipelines);
    vkw_json_number(call->result, "bundles", removal.bundles);
    say(call, "Took out %s and %s of blobs.%s Update any mirrors.",
        vkw_text_count(removal.pipelines, "pipeline").text,
        vkw_text_count(removal.bundles, "bundle").text,
        removal.bundles ? " Builders publish the other blobs in them again." : "");
}

enum vkw_code run_withdraw(struct invocation *call, struct vkw_error *err)
{
    struct pipeline_choice choice;
    struct removal removal;
    bool undo = option_value(call, "undo");
    VKW_TRY(choose_pipeline(call, &choice, err));
    VKW_TRY(withdraw_pipeline(&call->fleet, &choice, undo, &removal, err));
    if (undo)
        say(call, "The fleet takes it again.");
    else
        tell_removal(call, removal);
    return VKW_OK;
}

enum vkw_code purge_member(struct invocation *call, struct vkw_error *err)
{
    struct removal removal;
    VKW_TRY(withdraw_sender(&call->fleet, option_value(call, "name"), &removal, err));
    vkw_json_text(call->result, "name", option_value(call, "name"));
    tell_removal(call, removal);
    return VKW_OK;
}
