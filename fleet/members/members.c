#include "fleet/members/members.h"

#include <openssl/evp.h>
#include <strings.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "fleet/catalog/apps.h"
#include "fleet/catalog/keys.h"
#include "fleet/members/revoke.h"
#include "lib/util/text.h"

#define TOKEN_PREFIX "vkw1_"
#define ISSUES_MAX 256

struct member_id member_id_of(const char *name)
{
    struct vkw_hash hash = vkw_hash_of(vkw_bytes_of(name));
    struct member_id id;
    memcpy(&id, &hash, sizeof id);
    return id;
}

uint64_t member_sender(const Vkw__Member *member)
{
    return member->sender ? member->sender : vkw_load64(member->serial.data);
}

static enum vkw_code token_sign(const struct fleet *fleet, struct token *token,
                                struct vkw_error *err)
{
    struct vkw_hash mac;
    VKW_TRY(vkw_mac(&fleet->token_key, VKW_BYTES(token, offsetof(struct token, mac)), &mac, err));
    memcpy(token->mac, &mac, sizeof token->mac);
    return VKW_OK;
}

static enum vkw_code add_grants(const struct fleet *fleet, const struct vkw_trust *trust,
                                struct member_record *record, struct vkw_key *signing_key,
                                struct vkw_error *err)
{
    struct vkw_key authority;
    VKW_TRY(keys_read(fleet, AUTHORITY_KEY, &trust->authority, &authority, err));
    VKW_TRY(vkw_key_generate(signing_key, err));
    Vkw__Member *member = record->member;
    member->signer = vkw_binary_hash(&signing_key->public);
    /* A grant is published with the blobs, so it names one app and gives no other away. */
    for (size_t i = 0; i < VKW_MAX(member->n_apps, 1); i++) {
        struct vkw_hash app = vkw_app_hash(member->n_apps ? member->apps[i] : "");
        Vkw__Grant grant = VKW__GRANT__INIT;
        grant.signer = member->signer;
        if (member->n_apps)
            grant.app = vkw_binary_hash(&app);
        VKW_AUTO(vkw_buffer) bytes = {0};
        VKW_TRY(vkw_metadata_write(&grant, &authority, &bytes, err));
        VKW_PUSH(&record->arena, member, grants,
                 vkw_binary_copy(&record->arena, bytes.data, bytes.size));
    }
    return VKW_OK;
}

static enum vkw_code write_invite(const struct fleet *fleet, struct snapshot *snapshot,
                                  const struct invitation *invitation, const struct token *token,
                                  const struct vkw_key *signing_key, struct vkw_buffer *out,
                                  struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) ca = {0};
    VKW_TRY(fleet_read_ca(fleet, &ca, err));
    const Vkw__Head *head = snapshot->head;
    struct vkw_path text =
        vkw_path(TOKEN_PREFIX "%s%s", vkw_hex(VKW_BYTES(token, offsetof(struct token, mac))).text,
                 vkw_hex(VKW_BYTES(token->mac, sizeof token->mac)).text);
    size_t revoked = VKW_MIN(head->n_revoked, VKW_INVITE_REVOKED_MAX);
    struct vkw_invite invite = {
        .url = fleet->url.text,
        .name = invitation->name,
        .role = invitation->role,
        .apps = invitation->apps,
        .app_count = invitation->app_count,
        .is_public = invitation->is_public,
        .token = invitation->is_public ? NULL : text.text,
        .mirror = invitation->mirror,
        .ca = vkw_arena_string(&snapshot->arena, VKW_VIEW(ca)),
        .expires = invitation->expires,
        .keys = {fleet->authority, snapshot->key.public, snapshot->trust.root},
        .signing_key = *signing_key,
        .epoch = head->epoch,
        .sequence = head->sequence,
        .revoked = VKW_ARENA_NEW(&snapshot->arena, struct vkw_hash, revoked),
        .revoked_count = revoked,
    };
    if (snapshot->arena.failed)
        return vkw_fail_memory(err);
    for (size_t i = 0; i < revoked; i++)
        invite.revoked[i] = *VKW_HASH_AT(head->revoked[head->n_revoked - 1 - i]);
    return vkw_invite_write(&invite, out, err);
}

/* Makes the invite good. A public one has no record. */
static enum vkw_code enrol(const struct fleet *fleet, const struct member_record *record,
                           struct vkw_error *err)
{
    return record ? member_record_store(fleet, record, err) : apps_go_public(fleet, err);
}

/* The file is written first and shown last, so that a bad path does not use up the name. */
static enum vkw_code deliver(const struct fleet *fleet, const struct member_record *record,
                             const char *path, struct vkw_bytes text, struct vkw_error *err)
{
    if (strcmp(path, "-") == 0) {
        VKW_TRY(enrol(fleet, record, err));
        return vkw_write_all(STDOUT_FILENO, text.data, text.size)
                   ? VKW_OK
                   : vkw_fail_errno(err, "cannot write the invite");
    }
    struct stat status;
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        return vkw_fail(err, VKW_INVALID, "%s is not a plain file; \"-o -\" writes to stdout",
                        path);
    VKW_AUTO(vkw_atomic_file) atomic_file = {0};
    VKW_TRY(
        vkw_atomic_file_open(&atomic_file, vkw_path_parent(path).text, record ? 0600 : 0644, err));
    if (!vkw_write_all(atomic_file.fd, text.data, text.size))
        return vkw_fail_errno(err, "cannot write %s", path);
    VKW_TRY(enrol(fleet, record, err));
    return vkw_atomic_file_commit(&atomic_file, path, err);
}

/* Refuses what the record rules out, and completes an invitation that is issued again. */
static enum vkw_code check_name(const Vkw__Head *head, const Vkw__Member *last,
                                struct invitation *invitation, struct vkw_error *err)
{
    bool standing = last && !member_is_revoked(head, last);
    if (standing && !invitation->again)
        return vkw_fail(err, VKW_CONFLICT,
                        "\"%s\" is a member already; choose another name, or give --again",
                        invitation->name);
    if (!invitation->again)
        return VKW_OK;
    if (!standing)
        return vkw_fail(err, VKW_NOT_FOUND,
                        "\"%s\" is no member in good standing; invite it without --again",
                        invitation->name);
    if (invitation->role && invitation->role != last->role)
        return vkw_fail(err, VKW_CONFLICT, "\"%s\" is a %s; another role takes another name",
                        invitation->name, vkw_role_name(last->role));
    invitation->role = last->role;
    invitation->apps = (const char **)last->apps;
    invitation->app_count = last->n_apps;
    return VKW_OK;
}

/* Earlier invites stay on record, so that one revocation ends them all, and what they sent can be
 * traced. Only revoked ones make room. */
static enum vkw_code keep_earlier(const Vkw__Head *head, struct member_record *record,
                                  Vkw__Member *member, struct vkw_error *err)
{
    Vkw__Member *last = record->member;
    for (size_t i = 0; last && i <= last->n_earlier; i++) {
        Vkw__Member *issue = member_issue(last, i);
        if (!issue->revoked && member_is_revoked(head, issue))
            issue->revoked = member->invited;
        if (!issue->revoked || last->n_earlier - i < ISSUES_MAX - 1)
            VKW_PUSH(&record->arena, member, earlier, issue);
    }
    if (member->n_earlier >= ISSUES_MAX)
        return vkw_fail(err, VKW_LIMIT, "a member has at most %d invites", ISSUES_MAX);
    if (last && !last->revoked)
        member->sender = member_sender(last);
    if (last)
        last->n_earlier = 0;
    record->member = member;
    return VKW_OK;
}

enum vkw_code members_invite(const struct fleet *fleet, struct invitation *wanted,
                             struct vkw_error *err)
{
    struct invitation invitation = *wanted;
    struct token token = {member_id_of(invitation.name)};
    struct vkw_key signing_key = {0};
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_TRY(catalog_load(fleet, &snapshot, err));
    if (invitation.is_public) {
        VKW_TRY(write_invite(fleet, &snapshot, &invitation, &token, &signing_key, &text, err));
        return deliver(fleet, NULL, invitation.path, VKW_VIEW(text), err);
    }
    VKW_AUTO(member_record) record = {0};
    VKW_TRY(member_record_load(fleet, member_record_key(token.id).text, &record, err));
    VKW_TRY(check_name(snapshot.head, record.member, &invitation, err));
    wanted->role = invitation.role;
    if (record.damaged) {
        VKW_TRY(revoke_member(fleet, &record, err));
        /* The server takes up what this leaves. */
        struct vkw_error ignored;
        revoke_clear_up(fleet, &ignored);
    }

    token.role = (uint8_t)invitation.role;
    VKW_TRY(vkw_random(token.serial, sizeof token.serial, err));
    VKW_TRY(token_sign(fleet, &token, err));
    Vkw__Member member = VKW__MEMBER__INIT;
    member.name = (char *)invitation.name;
    member.role = invitation.role;
    member.apps = (char **)invitation.apps;
    member.n_apps = invitation.app_count;
    member.serial = vkw_binary(VKW_BYTES(token.serial, sizeof token.serial));
    member.invited = (uint64_t)time(NULL);
    member.expires = invitation.expires;
    VKW_TRY(keep_earlier(snapshot.head, &record, &member, err));
    if (invitation.role == VKW_ROLE_BUILDER)
        VKW_TRY(add_grants(fleet, &snapshot.trust, &record, &signing_key, err));
    VKW_TRY(write_invite(fleet, &snapshot, &invitation, &token, &signing_key, &text, err));
    return deliver(fleet, &record, invitation.path, VKW_VIEW(text), err);
}

enum vkw_code members_check_token(const struct fleet *fleet, const char *authorization,
                                  struct token *token, struct vkw_error *err)
{
    if (!authorization || !authorization[0])
        return vkw_fail(err, VKW_DENIED, "no credential was sent; join with an invite first");
    const char *text = "";
    unsigned char basic[512] = "";
    if (strncasecmp(authorization, "Bearer ", 7) == 0) {
        text = authorization + 7;
    } else if (strncasecmp(authorization, "Basic ", 6) == 0 &&
               strlen(authorization) < sizeof basic &&
               EVP_DecodeBlock(basic, (const unsigned char *)authorization + 6,
                               (int)strlen(authorization + 6)) > 0) {
        const char *colon = strrchr((char *)basic, ':');
        text = colon ? colon + 1 : "";
    }
    size_t size = 0;
    if (strncmp(text, TOKEN_PREFIX, strlen(TOKEN_PREFIX)) == 0 &&
        vkw_hex_parse(text + strlen(TOKEN_PREFIX), (uint8_t *)token, sizeof *token, &size) &&
        size == sizeof *token) {
        struct token expected = *token;
        VKW_TRY(token_sign(fleet, &expected, err));
        if (vkw_secret_equal(token, &expected, sizeof expected))
            return VKW_OK;
    }
    return vkw_fail(err, VKW_DENIED, "the credential is not one that this fleet issued");
}

enum vkw_code members_read(const struct fleet *fleet, const struct token *token,
                           struct vkw_buffer *record, struct vkw_error *err)
{
    enum vkw_code code = fleet->storage->get(fleet->storage, member_record_key(token->id).text,
                                             MEMBER_RECORD_MAX, record, NULL, err);
    if (code == VKW_NOT_FOUND)
        return vkw_fail(err, VKW_DENIED,
                        "this member is unknown, as after a restore from a backup; it needs a new "
                        "invite");
    return code;
}

enum vkw_code members_admit(const Vkw__Head *head, struct vkw_bytes record,
                            const struct token *token, struct vkw_arena *arena,
                            Vkw__Member **member, struct vkw_error *err)
{
    Vkw__Member *last;
    VKW_TRY(member_record_parse(record, member_record_key(token->id).text, arena, &last, err));
    for (size_t i = 0; i <= last->n_earlier; i++) {
        *member = member_issue(last, i);
        if (memcmp((*member)->serial.data, token->serial, sizeof token->serial) != 0 ||
            (*member)->role != token->role || member_is_revoked(head, *member))
            continue;
        if (member_has_expired(*member))
            return vkw_fail(err, VKW_DENIED, "the invite of \"%s\" has expired; it needs a new one",
                            last->name);
        return VKW_OK;
    }
    return vkw_fail(err, VKW_DENIED, "the member \"%s\" was revoked", last->name);
}

bool member_covers(const Vkw__Member *member, const struct vkw_hash *app,
                   ProtobufCBinaryData *grant)
{
    size_t at = 0;
    for (; at < member->n_apps; at++) {
        struct vkw_hash named = vkw_app_hash(member->apps[at]);
        if (vkw_hash_equal(&named, app))
            break;
    }
    if (grant && at < member->n_grants)
        *grant = member->grants[at];
    return !member->n_apps || at < member->n_apps;
}
