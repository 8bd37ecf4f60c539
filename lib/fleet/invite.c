#include "lib/fleet/invite.h"

#include <strings.h>

#include "lib/http/client.h"
#include "lib/util/json.h"
#include "lib/util/text.h"

#define VERSION 1
#define DEPTH_MAX 4

static const char *const role_names[] = {NULL, "reader", "reporter", "builder"};

const char *vkw_role_name(enum vkw_role role)
{
    return role && role < VKW_COUNT(role_names) ? role_names[role] : "unknown";
}

bool vkw_role_parse(const char *text, enum vkw_role *role)
{
    for (unsigned i = VKW_ROLE_READER; i < VKW_COUNT(role_names); i++) {
        if (strcasecmp(text, role_names[i]) == 0) {
            *role = i;
            return true;
        }
    }
    return false;
}

void vkw_invite_finish(struct vkw_invite *invite)
{
    vkw_arena_finish(&invite->arena);
    explicit_bzero(invite, sizeof *invite);
}

bool vkw_invite_covers(const struct vkw_invite *invite, const char *app)
{
    for (size_t i = 0; i < invite->app_count; i++)
        if (strcmp(invite->apps[i], app) == 0)
            return true;
    return invite->app_count == 0;
}

enum vkw_code vkw_invite_write(const struct vkw_invite *invite, struct vkw_buffer *out,
                               struct vkw_error *err)
{
    json_object *root = json_object_new_object();
    if (!root)
        return vkw_fail_memory(err);
    vkw_json_number(root, "vkwarm_invite", VERSION);
    vkw_json_text(root, "url", invite->url);
    vkw_json_text(root, "name", invite->name);
    vkw_json_text(root, "role", vkw_role_name(invite->role));
    json_object *apps = vkw_json_array(root, "apps");
    for (size_t i = 0; i < invite->app_count; i++)
        json_object_array_add(apps, json_object_new_string(invite->apps[i]));
    if (invite->is_public)
        vkw_json_bool(root, "public", true);
    else
        vkw_json_text(root, "token", invite->token);
    if (invite->mirror)
        vkw_json_text(root, "mirror", invite->mirror);
    if (invite->expires)
        vkw_json_number(root, "expires", invite->expires);
    if (invite->role == VKW_ROLE_BUILDER)
        vkw_json_hex(root, "signing_key",
                     VKW_BYTES(&invite->signing_key.seed, sizeof invite->signing_key.seed));
    vkw_json_text(root, "authority", vkw_hash_hex(&invite->keys.authority).text);
    vkw_json_text(root, "head_key", vkw_hash_hex(&invite->keys.head).text);
    if (!vkw_hash_equal(&invite->keys.root, &(struct vkw_hash){{0}}))
        vkw_json_text(root, "root", vkw_hash_hex(&invite->keys.root).text);
    vkw_json_number(root, "epoch", invite->epoch);
    vkw_json_number(root, "sequence", invite->sequence);
    json_object *revoked = vkw_json_array(root, "revoked");
    for (size_t i = 0; i < invite->revoked_count; i++)
        json_object_array_add(revoked,
                              json_object_new_string(vkw_hash_hex(&invite->revoked[i]).text));
    json_object_object_add(root, "ca", json_object_new_string(invite->ca));

    const char *text = json_object_to_json_string_ext(
        root, JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED | JSON_C_TO_STRING_NOSLASHESCAPE);
    if (text)
        vkw_buffer_printf(out, "%s\n", text);
    bool written = text && !out->failed;
    json_object_put(root);
    return written ? VKW_OK : vkw_fail_memory(err);
}

/* NULL unless the value is a string without a NUL in it. */
static const char *text_of(json_object *value, struct vkw_arena *arena)
{
    if (!json_object_is_type(value, json_type_string))
        return NULL;
    const char *text = json_object_get_string(value);
    if (strlen(text) != (size_t)json_object_get_string_len(value))
        return NULL;
    return vkw_arena_string(arena, vkw_bytes_of(text));
}

static bool hash_of(json_object *value, void *hash)
{
    return json_object_is_type(value, json_type_string) &&
           vkw_hash_parse(json_object_get_string(value), hash);
}

static bool number_of(json_object *value, uint64_t *number)
{
    *number = json_object_get_uint64(value);
    return json_object_is_type(value, json_type_int);
}

static bool count_of(json_object *value, size_t limit, size_t *count)
{
    if (!json_object_is_type(value, json_type_array))
        return false;
    *count = json_object_array_length(value);
    return *count <= limit;
}

static bool read_apps(json_object *list, struct vkw_invite *invite)
{
    if (!count_of(list, VKW_INVITE_APPS_MAX, &invite->app_count))
        return false;
    invite->apps = VKW_ARENA_NEW(&invite->arena, const char *, invite->app_count);
    for (size_t i = 0; invite->apps && i < invite->app_count; i++) {
        invite->apps[i] = text_of(json_object_array_get_idx(list, i), &invite->arena);
        if (!invite->apps[i] || vkw_app_check(invite->apps[i], NULL) != VKW_OK)
            return false;
    }
    return invite->apps;
}

static bool read_revoked(json_object *list, struct vkw_invite *invite)
{
    if (!count_of(list, VKW_INVITE_REVOKED_MAX, &invite->revoked_count))
        return false;
    invite->revoked = VKW_ARENA_NEW(&invite->arena, struct vkw_hash, invite->revoked_count);
    for (size_t i = 0; invite->revoked && i < invite->revoked_count; i++)
        if (!hash_of(json_object_array_get_idx(list, i), &invite->revoked[i]))
            return false;
    return invite->revoked;
}

/* The token goes into a header as it is. */
static bool is_token(const char *text)
{
    return text && *text && strlen(text) <= VKW_TOKEN_MAX &&
           !text[strspn(text, "0123456789abcdefghijklmnopqrstuvwxyz_")];
}

/* These may be absent. Gives the name of the first that is wrong, or NULL. */
static const char *read_optional_fields(json_object *root, struct vkw_invite *invite)
{
    json_object *value = json_object_object_get(root, "public");
    invite->is_public = json_object_get_boolean(value);
    if (value && !json_object_is_type(value, json_type_boolean))
        return "public";
    struct vkw_url url;
    value = json_object_object_get(root, "mirror");
    invite->mirror = text_of(value, &invite->arena);
    if (value && (!invite->mirror || vkw_url_parse_mirror(invite->mirror, &url, NULL) != VKW_OK))
        return "mirror";
    value = json_object_object_get(root, "root");
    if (value && !hash_of(value, &invite->keys.root))
        return "root";
    value = json_object_object_get(root, "expires");
    return value && !number_of(value, &invite->expires) ? "expires" : NULL;
}

/* The name of the first field that is wrong, or NULL. */
static const char *read_fields(json_object *root, struct vkw_invite *invite)
{
    const char *wrong = read_optional_fields(root, invite);
    if (wrong)
        return wrong;
    struct vkw_url url;
    invite->url = text_of(json_object_object_get(root, "url"), &invite->arena);
    if (!invite->url || vkw_url_parse_server(invite->url, &url, NULL) != VKW_OK)
        return "url";
    invite->name = text_of(json_object_object_get(root, "name"), &invite->arena);
    if (!invite->name || vkw_app_check(invite->name, NULL) != VKW_OK)
        return "name";
    const char *role = text_of(json_object_object_get(root, "role"), &invite->arena);
    if (!role || !vkw_role_parse(role, &invite->role) ||
        (invite->is_public && invite->role != VKW_ROLE_READER))
        return "role";
    if (!read_apps(json_object_object_get(root, "apps"), invite))
        return "apps";
    invite->token = text_of(json_object_object_get(root, "token"), &invite->arena);
    if (invite->is_public ? invite->token != NULL : !is_token(invite->token))
        return "token";
    if (invite->role == VKW_ROLE_BUILDER &&
        (!hash_of(json_object_object_get(root, "signing_key"), &invite->signing_key.seed) ||
         vkw_key_derive(&invite->signing_key, NULL) != VKW_OK))
        return "signing_key";
    if (!hash_of(json_object_object_get(root, "authority"), &invite->keys.authority))
        return "authority";
    if (!hash_of(json_object_object_get(root, "head_key"), &invite->keys.head))
        return "head_key";
    if (!number_of(json_object_object_get(root, "epoch"), &invite->epoch))
        return "epoch";
    if (!number_of(json_object_object_get(root, "sequence"), &invite->sequence))
        return "sequence";
    if (!read_revoked(json_object_object_get(root, "revoked"), invite))
        return "revoked";
    invite->ca = text_of(json_object_object_get(root, "ca"), &invite->arena);
    return invite->ca ? NULL : "ca";
}

static enum vkw_code read_invite(json_object *root, struct vkw_invite *invite,
                                 struct vkw_error *err)
{
    uint64_t version;
    if (!json_object_is_type(root, json_type_object) ||
        !number_of(json_object_object_get(root, "vkwarm_invite"), &version))
        return vkw_fail(err, VKW_INVALID,
                        "this is not a whole invite, as \"vkwarm-fleet invite\" writes them");
    if (version != VERSION)
        return vkw_fail(err, VKW_UNSUPPORTED, "the invite has a format that needs a newer vkwarm");
    const char *wrong = read_fields(root, invite);
    if (wrong)
        return vkw_fail(err, VKW_INVALID, "the invite's \"%s\" is missing or malformed", wrong);
    return VKW_OK;
}

enum vkw_code vkw_invite_parse(struct vkw_bytes text, struct vkw_invite *invite,
                               struct vkw_error *err)
{
    if (text.size > VKW_INVITE_MAX)
        return vkw_fail(err, VKW_LIMIT, "an invite is at most %zu bytes", VKW_INVITE_MAX);
    if (text.size >= 3 && memcmp(text.data, "\xef\xbb\xbf", 3) == 0)
        text = VKW_BYTES(text.data + 3, text.size - 3);
    json_tokener *tokener = json_tokener_new_ex(DEPTH_MAX);
    if (!tokener)
        return vkw_fail_memory(err);
    json_object *root =
        text.size ? json_tokener_parse_ex(tokener, (const char *)text.data, (int)text.size) : NULL;
    enum vkw_code code = read_invite(root, invite, err);
    json_object_put(root);
    json_tokener_free(tokener);
    return code;
}
