#include "fleet/members/members.h"

#include <openssl/evp.h>
#include <strings.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "fleet/catalog/apps.h"
#include "lib/util/text.h"

#define TOKEN_PREFIX "vkw1_"
#define RECORD_MAX VKW_MIB

/* A member's record, as loaded or as it will be stored. */
struct member_record {
    struct vkw_arena arena;
    struct vkw_path key;
    struct storage_version version;
    Vkw__Member *member;
};

static void member_record_finish(struct member_record *record)
{
    vkw_arena_finish(&record->arena);
}

struct member_id member_id_of(const char *name)
{
    struct vkw_hash hash = vkw_hash_of(vkw_bytes_of(name));
    struct member_id id;
    memcpy(&id, &hash, sizeof id);
    return id;
}

static struct vkw_path key_of(struct member_id id)
{
    return vkw_path("members/%s", vkw_hex(VKW_BYTES(&id, sizeof id)).text);
}

static enum vkw_code parse_member(struct vkw_bytes bytes, struct vkw_arena *arena,
                                  Vkw__Member **member, struct vkw_error *err)
{
    void *message;
    VKW_TRY(vkw_metadata_parse(&vkw__member__descriptor, bytes, NULL, arena, &message, err));
    Vkw__Member *parsed = message;
    if (parsed->role == VKW_ROLE_BUILDER &&
        (parsed->signer.len != VKW_HASH_SIZE || parsed->n_grants != VKW_MAX(parsed->n_apps, 1)))
        return vkw_fail(err, VKW_CORRUPT, "a builder's record is malformed");
    *member = parsed;
    return VKW_OK;
}

static enum vkw_code record_load(const struct fleet *fleet, struct member_record *record,
                                 struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(fleet->storage->get(fleet->storage, record->key.text, RECORD_MAX, &bytes,
                                &record->version, err));
    return parse_member(VKW_VIEW(bytes), &record->arena, &record->member, err);
}

static enum vkw_code record_store(const struct fleet *fleet, const struct member_record *record,
                                  struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    if (record->arena.failed)
        return vkw_fail_memory(err);
    VKW_TRY(vkw_metadata_write(record->member, NULL, &bytes, err));
    return fleet->storage->put(fleet->storage, record->key.text, VKW_VIEW(bytes), &record->version,
                               err);
}

static enum vkw_code token_seal(const struct fleet *fleet, struct token *token,
                                struct vkw_error *err)
{
    struct vkw_hash mac;
    VKW_TRY(vkw_mac(&fleet->token_key, VKW_BYTES(token, offsetof(struct token, mac)), &mac, err));
    memcpy(token->mac, &mac, sizeof token->mac);
    return VKW_OK;
}

static enum vkw_code add_grants(const struct fleet *fleet, struct member_record *record,
                                struct vkw_key *signing_key, struct vkw_error *err)
{
    struct vkw_key authority;
    VKW_TRY(fleet_read_authority(fleet, &authority, err));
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

static enum vkw_code write_invite(const struct fleet *fleet, const struct invitation *invitation,
                                  const struct token *token, const struct vkw_key *signing_key,
                                  struct vkw_buffer *out, struct vkw_error *err)
{
    VKW_AUTO(snapshot) snapshot = {0};
    VKW_AUTO(vkw_buffer) ca = {0};
    VKW_TRY(catalog_load(fleet, &snapshot, err));
    VKW_TRY(fleet_read_ca(fleet, &ca, err));
    const Vkw__Head *head = snapshot.head;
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
        .ca = vkw_arena_string(&snapshot.arena, VKW_VIEW(ca)),
        .keys = fleet->keys,
        .signing_key = *signing_key,
        .epoch = head->epoch,
        .sequence = head->sequence,
        .revoked = VKW_ARENA_NEW(&snapshot.arena, struct vkw_hash, revoked),
        .revoked_count = revoked,
    };
    if (snapshot.arena.failed)
        return vkw_fail_memory(err);
    for (size_t i = 0; i < revoked; i++)
        invite.revoked[i] = *VKW_HASH_AT(head->revoked[head->n_revoked - 1 - i]);
    return vkw_invite_write(&invite, out, err);
}

/* Makes the invite good. A public one has no record. */
static enum vkw_code enrol(const struct fleet *fleet, const struct member_record *record,
                           struct vkw_error *err)
{
    return record ? record_store(fleet, record, err) : apps_go_public(fleet, err);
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

enum vkw_code members_invite(const struct fleet *fleet, const struct invitation *invitation,
                             struct vkw_error *err)
{
    struct token token = {member_id_of(invitation->name), .role = (uint8_t)invitation->role};
    VKW_AUTO(vkw_buffer) text = {0};
    struct vkw_key signing_key = {0};
    if (invitation->is_public) {
        VKW_TRY(write_invite(fleet, invitation, &token, &signing_key, &text, err));
        return deliver(fleet, NULL, invitation->path, VKW_VIEW(text), err);
    }
    VKW_AUTO(member_record) record = {.key = key_of(token.id)};
    enum vkw_code code = record_load(fleet, &record, err);
    if (code == VKW_OK && !record.member->revoked)
        return vkw_fail(err, VKW_CONFLICT,
                        "\"%s\" is a member already; choose another name, or revoke it first",
                        invitation->name);
    if (code != VKW_OK && code != VKW_NOT_FOUND)
        return code;

    VKW_TRY(vkw_random(token.serial, sizeof token.serial, err));
    VKW_TRY(token_seal(fleet, &token, err));
    Vkw__Member member = VKW__MEMBER__INIT;
    member.name = (char *)invitation->name;
    member.role = invitation->role;
    member.apps = (char **)invitation->apps;
    member.n_apps = invitation->app_count;
    member.serial = vkw_binary(VKW_BYTES(token.serial, sizeof token.serial));
    member.invited = (uint64_t)time(NULL);
    record.member = &member;
    if (invitation->role == VKW_ROLE_BUILDER)
        VKW_TRY(add_grants(fleet, &record, &signing_key, err));
    VKW_TRY(write_invite(fleet, invitation, &token, &signing_key, &text, err));
    return deliver(fleet, &record, invitation->path, VKW_VIEW(text), err);
}

static enum vkw_code raise_members_version(void *context, struct snapshot *snapshot, bool *changed,
                                           struct vkw_error *err)
{
    (void)context;
    (void)err;
    snapshot->head->members_version++;
    *changed = true;
    return VKW_OK;
}

enum vkw_code members_revoke(const struct fleet *fleet, const char *name, enum vkw_role *role,
                             struct vkw_error *err)
{
    VKW_AUTO(member_record) record = {.key = key_of(member_id_of(name))};
    enum vkw_code code = record_load(fleet, &record, err);
    if (code == VKW_NOT_FOUND)
        return vkw_fail(err, code, "there is no member \"%s\"", name);
    VKW_TRY(code);
    *role = record.member->role;
    /* The key goes first: once the record says "revoked", a new invite may replace it. */
    if (*role == VKW_ROLE_BUILDER)
        VKW_TRY(catalog_revoke(fleet, VKW_HASH_AT(record.member->signer), err));
    if (!record.member->revoked) {
        record.member->revoked = (uint64_t)time(NULL);
        VKW_TRY(record_store(fleet, &record, err));
    }
    return catalog_change(fleet, raise_members_version, NULL, err);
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
        VKW_TRY(token_seal(fleet, &expected, err));
        if (vkw_secret_equal(token, &expected, sizeof expected))
            return VKW_OK;
    }
    return vkw_fail(err, VKW_DENIED, "the credential is not one that this fleet issued");
}

enum vkw_code members_read(const struct fleet *fleet, const struct token *token,
                           struct vkw_buffer *record, struct vkw_error *err)
{
    enum vkw_code code =
        fleet->storage->get(fleet->storage, key_of(token->id).text, RECORD_MAX, record, NULL, err);
    if (code == VKW_NOT_FOUND)
        return vkw_fail(err, VKW_DENIED,
                        "this member is unknown, as after a restore from a backup; it needs a new "
                        "invite");
    return code;
}

enum vkw_code members_admit(struct vkw_bytes record, const struct token *token,
                            struct vkw_arena *arena, Vkw__Member **member, struct vkw_error *err)
{
    VKW_TRY(parse_member(record, arena, member, err));
    if ((*member)->revoked || (*member)->role != token->role ||
        !vkw_bytes_equal(VKW_FIELD((*member)->serial),
                         VKW_BYTES(token->serial, sizeof token->serial)))
        return vkw_fail(err, VKW_DENIED, "the member \"%s\" was revoked", (*member)->name);
    return VKW_OK;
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

struct member_list {
    const struct fleet *fleet;
    member_visit *visit;
    void *context;
};

static enum vkw_code visit_item(void *context, const struct storage_item *item,
                                struct vkw_error *err)
{
    const struct member_list *member_list = context;
    VKW_AUTO(member_record) record = {.key = vkw_path("%s", item->key)};
    VKW_TRY(vkw_wrap(err, record_load(member_list->fleet, &record, err), "%s", item->key));
    return member_list->visit(member_list->context, record.member, err);
}

enum vkw_code members_each(const struct fleet *fleet, member_visit *visit, void *context,
                           struct vkw_error *err)
{
    return fleet->storage->list(fleet->storage, "members", visit_item,
                                &(struct member_list){fleet, visit, context}, err);
}
