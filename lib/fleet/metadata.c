#include "lib/fleet/metadata.h"

#include <stdio.h>

#include "lib/fleet/bundle.h"
#include "lib/fleet/root.h"
#include "lib/recipe/target.h"
#include "lib/util/text.h"

#define MAGIC_SIZE 4
#define VERSION 1

static const struct format {
    const ProtobufCMessageDescriptor *type;
    const char *magic;
    const char *noun;
} formats[] = {
    {&vkw__head__descriptor, "VKWH", "head"},
    {&vkw__grant__descriptor, "VKWG", "builder's grant"},
    {&vkw__root__descriptor, "VKWK", "root"},
    {&vkw__manifest__descriptor, "VKWA", "manifest"},
    {&vkw__bundle_list__descriptor, "VKWL", "bundle list"},
    {&vkw__member__descriptor, "VKWM", "member's record"},
    {&vkw__report__descriptor, "VKWR", "report"},
    {&vkw__unused__descriptor, "VKWU", "list of unused objects"},
    {&vkw__co_reports__descriptor, "VKWS", "list of co-reported uses"},
    {&vkw__history__descriptor, "VKWT", "history"},
};

static const struct format *format_of(const ProtobufCMessageDescriptor *type)
{
    size_t i = 0;
    while (i + 1 < VKW_COUNT(formats) && formats[i].type != type)
        i++;
    return &formats[i];
}

struct vkw_object_path vkw_object_path(const struct vkw_hash *app, const struct vkw_hash *name)
{
    struct vkw_object_path path;
    snprintf(path.text, sizeof path.text, "v1/apps/%s/%s", vkw_hash_hex(app).text,
             vkw_hash_hex(name).text);
    return path;
}

void *vkw_fleet_unpack(const ProtobufCMessageDescriptor *type, struct vkw_bytes bytes,
                       struct vkw_arena *arena)
{
    size_t limit = arena->limit;
    arena->limit = arena->used + bytes.size + VKW_MIN(12 * bytes.size, 64 * VKW_MIB) + 4 * VKW_MIB;
    void *message = vkw_message_unpack(type, bytes, arena);
    arena->limit = limit;
    return message;
}

enum vkw_code vkw_metadata_write(const void *message, const struct vkw_key *key,
                                 struct vkw_buffer *out, struct vkw_error *err)
{
    const struct format *format = format_of(((const ProtobufCMessage *)message)->descriptor);
    size_t start = out->size;
    vkw_buffer_append(out, format->magic, MAGIC_SIZE);
    vkw_buffer_byte(out, VERSION);
    vkw_message_pack(message, out);
    size_t size = out->size - start;
    uint8_t *signature = key ? vkw_buffer_extend(out, VKW_SIGNATURE_SIZE) : NULL;
    if (out->failed)
        return vkw_fail_memory(err);
    if (out->size - start > VKW_METADATA_MAX)
        return vkw_fail(err, VKW_LIMIT, "the %s is past the limit of %zu bytes", format->noun,
                        VKW_METADATA_MAX);
    return key ? vkw_sign(key, VKW_BYTES(out->data + start, size), signature, err) : VKW_OK;
}

static enum vkw_code check_envelope(const struct format *format, struct vkw_bytes bytes,
                                    size_t tail, struct vkw_error *err)
{
    if (bytes.size > VKW_METADATA_MAX)
        return vkw_fail(err, VKW_LIMIT, "the %s is past the limit of %zu bytes", format->noun,
                        VKW_METADATA_MAX);
    if (bytes.size < MAGIC_SIZE + 1 + tail || memcmp(bytes.data, format->magic, MAGIC_SIZE) != 0)
        return vkw_fail(err, VKW_CORRUPT, "the %s is cut off, or is something else", format->noun);
    if (bytes.data[MAGIC_SIZE] != VERSION)
        return vkw_fail(err, VKW_UNSUPPORTED, "the %s has format %u, which needs a newer vkwarm",
                        format->noun, bytes.data[MAGIC_SIZE]);
    return VKW_OK;
}

static enum vkw_code unpack(const struct format *format, struct vkw_bytes bytes, size_t tail,
                            struct vkw_arena *arena, void **message, struct vkw_error *err)
{
    struct vkw_bytes body = {bytes.data + MAGIC_SIZE + 1, bytes.size - tail - MAGIC_SIZE - 1};
    *message = vkw_fleet_unpack(format->type, body, arena);
    return *message ? VKW_OK : vkw_fail(err, VKW_INVALID, "the %s is malformed", format->noun);
}

static enum vkw_code fail_signature(const struct format *format, struct vkw_error *err)
{
    return vkw_fail(err, VKW_CORRUPT,
                    "the %s has a bad signature: it was altered, or is another fleet's",
                    format->noun);
}

bool vkw_metadata_verify(struct vkw_bytes bytes, const struct vkw_hash *signer)
{
    size_t size = bytes.size - VKW_SIGNATURE_SIZE;
    return bytes.size >= VKW_SIGNATURE_SIZE &&
           vkw_verify(signer, VKW_BYTES(bytes.data, size),
                      VKW_BYTES(bytes.data + size, VKW_SIGNATURE_SIZE));
}

enum vkw_code vkw_metadata_parse(const ProtobufCMessageDescriptor *type, struct vkw_bytes bytes,
                                 const struct vkw_hash *signer, struct vkw_arena *arena,
                                 void **message, struct vkw_error *err)
{
    const struct format *format = format_of(type);
    size_t tail = signer ? VKW_SIGNATURE_SIZE : 0;
    VKW_TRY(check_envelope(format, bytes, tail, err));
    if (signer && !vkw_metadata_verify(bytes, signer))
        return fail_signature(format, err);
    return unpack(format, bytes, tail, arena, message, err);
}

enum vkw_code vkw_metadata_peek(const ProtobufCMessageDescriptor *type, struct vkw_bytes bytes,
                                struct vkw_arena *arena, void **message, struct vkw_error *err)
{
    const struct format *format = format_of(type);
    VKW_TRY(check_envelope(format, bytes, VKW_SIGNATURE_SIZE, err));
    return unpack(format, bytes, VKW_SIGNATURE_SIZE, arena, message, err);
}

static bool is_hash(ProtobufCBinaryData field)
{
    return field.len == VKW_HASH_SIZE;
}

/* `head` is NULL if the bytes do not parse, which is more often an altered head than a bad one. */
static enum vkw_code verify_head(struct vkw_bytes bytes, const Vkw__Head *head,
                                 const struct vkw_fleet_keys *keys, struct vkw_arena *arena,
                                 struct vkw_error *err)
{
    struct vkw_trust trust;
    bool ours = head && vkw_field_is(head->authority, &keys->authority);
    if (ours)
        VKW_TRY(vkw_roots_follow(head, keys, arena, &trust, err));
    if (!vkw_metadata_verify(bytes, ours && head->n_roots ? &trust.head_key : &keys->head))
        return fail_signature(format_of(&vkw__head__descriptor), err);
    return ours ? VKW_OK : vkw_fail(err, VKW_INVALID, "the head is malformed");
}

enum vkw_code vkw_head_parse(struct vkw_bytes bytes, const struct vkw_fleet_keys *keys,
                             struct vkw_arena *arena, Vkw__Head **head, struct vkw_error *err)
{
    void *message = NULL;
    enum vkw_code code = vkw_metadata_peek(&vkw__head__descriptor, bytes, arena, &message, err);
    if (keys && (code == VKW_OK || code == VKW_INVALID))
        VKW_TRY(verify_head(bytes, message, keys, arena, err));
    VKW_TRY(code);
    Vkw__Head *parsed = message;
    bool good = is_hash(parsed->authority) && parsed->n_apps <= VKW_FLEET_APPS_MAX &&
                parsed->n_revoked <= VKW_REVOKED_MAX;
    for (size_t i = 0; good && parsed->known && i < parsed->known->n_signers; i++)
        good = is_hash(parsed->known->signers[i]);
    for (size_t i = 0; good && i < parsed->n_revoked; i++)
        good = is_hash(parsed->revoked[i]);
    for (size_t i = 0; good && i < parsed->n_apps; i++) {
        const Vkw__Head__App *app = parsed->apps[i];
        good = is_hash(app->app) && is_hash(app->manifest) &&
               (i == 0 || memcmp(parsed->apps[i - 1]->app.data, app->app.data, VKW_HASH_SIZE) < 0);
    }
    if (!good)
        return vkw_fail(err, VKW_INVALID, "the head is malformed");
    *head = parsed;
    return VKW_OK;
}

size_t vkw_head_search(const Vkw__Head *head, const struct vkw_hash *app)
{
    size_t low = 0, high = head->n_apps;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (memcmp(head->apps[middle]->app.data, app, sizeof *app) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

Vkw__Head__App *vkw_head_entry(const Vkw__Head *head, const struct vkw_hash *app)
{
    size_t at = vkw_head_search(head, app);
    bool found = at < head->n_apps && vkw_field_is(head->apps[at]->app, app);
    return found ? head->apps[at] : NULL;
}

const struct vkw_hash *vkw_head_find(const Vkw__Head *head, const struct vkw_hash *app)
{
    const Vkw__Head__App *entry = vkw_head_entry(head, app);
    return entry ? VKW_HASH_AT(entry->manifest) : NULL;
}

bool vkw_head_revokes(const Vkw__Head *head, const struct vkw_hash *signer)
{
    for (size_t i = 0; i < head->n_revoked; i++)
        if (vkw_field_is(head->revoked[i], signer))
            return true;
    return false;
}

uint64_t vkw_head_timeline(const Vkw__Head *head)
{
    return head->n_timelines ? head->timelines[head->n_timelines - 1]->id : 0;
}

enum vkw_descent vkw_head_descent(const Vkw__Head *head, uint64_t timeline, uint64_t sequence)
{
    size_t after = head->n_timelines;
    while (after && head->timelines[after - 1]->sequence > sequence)
        after--;
    if (!after && head->n_timelines >= VKW_TIMELINES_MAX)
        return VKW_TOO_EARLY;
    uint64_t then = after ? head->timelines[after - 1]->id : 0;
    return sequence <= head->sequence && then == timeline ? VKW_DESCENDS : VKW_DIVERGES;
}

enum vkw_code vkw_manifest_parse(struct vkw_bytes bytes, const struct vkw_hash *app,
                                 struct vkw_arena *arena, Vkw__Manifest **manifest,
                                 struct vkw_error *err)
{
    void *message;
    VKW_TRY(vkw_metadata_parse(&vkw__manifest__descriptor, bytes, NULL, arena, &message, err));
    Vkw__Manifest *parsed = message;
    struct vkw_hash named = vkw_app_hash(parsed->name);
    bool good = vkw_app_check(parsed->name, NULL) == VKW_OK && vkw_hash_equal(&named, app) &&
                (!parsed->recipes.len || is_hash(parsed->recipes)) &&
                (!parsed->modules.len || is_hash(parsed->modules)) &&
                parsed->n_targets <= VKW_TARGETS_MAX && parsed->n_withdrawn <= VKW_WITHDRAWN_MAX;
    for (size_t i = 0; good && i < parsed->n_withdrawn; i++) {
        const Vkw__Manifest__Withdrawal *item = parsed->withdrawn[i];
        good = is_hash(item->recipe) &&
               (!item->target.len || (is_hash(item->target) && is_hash(item->profile)));
    }
    for (size_t i = 0; good && i < parsed->n_targets; i++) {
        const Vkw__Manifest__TargetBlobs *target_blobs = parsed->targets[i];
        good =
            is_hash(target_blobs->target) && is_hash(target_blobs->list) && target_blobs->coverage;
    }
    if (!good)
        return vkw_fail(err, VKW_INVALID, "the manifest is malformed");
    *manifest = parsed;
    return VKW_OK;
}

Vkw__Manifest__TargetBlobs *vkw_manifest_target_blobs(const Vkw__Manifest *manifest,
                                                      const struct vkw_hash *target)
{
    for (size_t i = 0; i < manifest->n_targets; i++)
        if (vkw_field_is(manifest->targets[i]->target, target))
            return manifest->targets[i];
    return NULL;
}

const struct vkw_hash *vkw_manifest_list_name(const Vkw__Manifest *manifest,
                                              const struct vkw_target *target)
{
    const Vkw__Manifest__TargetBlobs *first = vkw_manifest_target_blobs(manifest, &target->base);
    bool taken = first && *first->layout && strcmp(first->layout, target->layout) != 0 &&
                 strcmp(target->layout, VKW_LAYOUT_UNKNOWN) != 0;
    return taken || vkw_target_is_null(target) || vkw_manifest_target_blobs(manifest, &target->name)
               ? &target->name
               : &target->base;
}

bool vkw_manifest_withdraws(const Vkw__Manifest *manifest, const struct vkw_pipeline_key *use,
                            const struct vkw_hash *target)
{
    for (size_t i = 0; i < manifest->n_withdrawn; i++) {
        const Vkw__Manifest__Withdrawal *item = manifest->withdrawn[i];
        if (vkw_field_is(item->recipe, &use->recipe) &&
            (!item->target.len || (target && vkw_field_is(item->target, target) &&
                                   vkw_field_is(item->profile, &use->profile))))
            return true;
    }
    return false;
}

uint64_t vkw_manifest_missing(const Vkw__Manifest *manifest, const struct vkw_hash *target)
{
    const Vkw__Manifest__TargetBlobs *target_blobs = vkw_manifest_target_blobs(manifest, target);
    const Vkw__Coverage *done = target_blobs ? target_blobs->coverage : NULL;
    uint64_t settled =
        done ? done->ready + done->failed + done->unsupported + done->other_target : 0;
    for (size_t i = 0; i < manifest->n_withdrawn; i++)
        settled += vkw_field_is(manifest->withdrawn[i]->target, target);
    return manifest->use_count - VKW_MIN(settled, manifest->use_count);
}

enum vkw_code vkw_list_parse(struct vkw_bytes bytes, enum vkw_list_kind kind,
                             struct vkw_arena *arena, Vkw__BundleList **list, struct vkw_error *err)
{
    void *message;
    VKW_TRY(vkw_metadata_parse(&vkw__bundle_list__descriptor, bytes, NULL, arena, &message, err));
    Vkw__BundleList *parsed = message;
    struct vkw_target target;
    bool good =
        parsed->n_entries <= VKW_ENTRIES_MAX && parsed->n_grants <= VKW_GRANTS_MAX &&
        (kind != VKW_LIST_BLOBS || vkw_target_parse(parsed->target, &target, NULL) == VKW_OK);
    uint64_t position = 0;
    for (size_t i = 0; good && i < parsed->n_entries; i++) {
        const Vkw__BundleList__Entry *entry = parsed->entries[i];
        good = is_hash(entry->name) && is_hash(entry->digest) && entry->size <= VKW_BUNDLE_MAX &&
               entry->position > position &&
               entry->summary.len == (kind == VKW_LIST_RECIPES ? 0 : VKW_HASH_SIZE) &&
               entry->signer.len == (kind == VKW_LIST_BLOBS ? VKW_HASH_SIZE : 0);
        position = entry->position;
    }
    if (!good)
        return vkw_fail(err, VKW_INVALID, "the bundle list is malformed");
    *list = parsed;
    return VKW_OK;
}

bool vkw_grant_signer(struct vkw_bytes bytes, struct vkw_hash *signer)
{
    VKW_AUTO(vkw_arena) arena = {0};
    void *grant;
    return vkw_metadata_peek(&vkw__grant__descriptor, bytes, &arena, &grant, NULL) == VKW_OK &&
           vkw_hash_from(signer, VKW_FIELD(((Vkw__Grant *)grant)->signer));
}

enum vkw_code vkw_grant_parse(struct vkw_bytes bytes, const struct vkw_hash *authority,
                              const struct vkw_hash *app, struct vkw_hash *signer,
                              struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    void *message;
    VKW_TRY(vkw_metadata_parse(&vkw__grant__descriptor, bytes, authority, &arena, &message, err));
    const Vkw__Grant *grant = message;
    if (!vkw_hash_from(signer, VKW_FIELD(grant->signer)))
        return vkw_fail(err, VKW_INVALID, "the builder's grant is malformed");
    if (grant->app.len && !vkw_field_is(grant->app, app))
        return vkw_fail(err, VKW_DENIED, "the builder's grant is for another app");
    return VKW_OK;
}
