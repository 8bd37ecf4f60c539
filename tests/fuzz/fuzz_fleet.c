/* The files of a fleet's tree. Heads, roots and grants are signed here, as by a server gone bad. */
#include "lib/fleet/bundle.h"
#include "lib/fleet/root.h"
#include "lib/http/client.h"
#include "tests/fuzz/fuzz.h"

static void touch_hash(ProtobufCBinaryData field, bool optional)
{
    FUZZ_REQUIRE(field.len == VKW_HASH_SIZE || (optional && !field.len));
}

static void follow_roots(const Vkw__Head *head, const struct vkw_fleet_keys *keys,
                         struct vkw_arena *arena)
{
    struct vkw_hash name = fuzz_name();
    struct vkw_trust trust;
    struct vkw_error err;
    struct vkw_url url;
    if (vkw_roots_follow(head, keys, arena, &trust, &err))
        return;
    vkw_trust_vouches(&trust, &name, &name);
    FUZZ_REQUIRE(!trust.address || vkw_url_parse_server(trust.address->url, &url, &err) == VKW_OK);
    /* What was followed once has no news the next time. */
    struct vkw_fleet_keys later = {.root = trust.root};
    FUZZ_REQUIRE(vkw_roots_follow(head, &later, arena, &trust, &err) == VKW_OK && !trust.address);
}

static void parse_root(struct vkw_bytes file, const struct vkw_hash *signer,
                       struct vkw_arena *arena)
{
    Vkw__Head head = VKW__HEAD__INIT;
    head.authority = vkw_binary_hash(signer);
    VKW_PUSH(arena, &head, roots, vkw_binary(file));
    follow_roots(&head, &(struct vkw_fleet_keys){*signer}, arena);
}

static void parse_signed(enum fuzz_document kind, struct vkw_bytes bytes, struct vkw_arena *arena)
{
    static struct vkw_key key;
    static bool derived;
    derived = derived || vkw_key_derive(&key, NULL) == VKW_OK;
    uint8_t signature[VKW_SIGNATURE_SIZE];
    FUZZ_REQUIRE(vkw_sign(&key, bytes, signature, NULL) == VKW_OK);
    VKW_AUTO(vkw_buffer) file = {0};
    vkw_buffer_append(&file, bytes.data, bytes.size);
    vkw_buffer_append(&file, signature, sizeof signature);

    struct vkw_hash name = fuzz_name(), signer;
    struct vkw_fleet_keys keys = {name, key.public};
    struct vkw_error err;
    Vkw__Head *head;
    if (kind == FUZZ_GRANT) {
        vkw_trust_grant(&(struct vkw_trust){key.public}, VKW_VIEW(file), &name, &signer, &err);
    } else if (kind == FUZZ_ROOT) {
        parse_root(VKW_VIEW(file), &key.public, arena);
    } else if (vkw_head_parse(VKW_VIEW(file), &keys, arena, &head, &err) == VKW_OK) {
        vkw_head_revokes(head, &name);
        vkw_head_descent(head, vkw_head_timeline(head), head->sequence);
        follow_roots(head, NULL, arena);
        for (size_t i = 0; head->known && i < head->known->n_signers; i++)
            touch_hash(head->known->signers[i], false);
        for (size_t i = 0; i < head->n_apps; i++) {
            touch_hash(head->apps[i]->app, false);
            touch_hash(head->apps[i]->manifest, false);
            FUZZ_REQUIRE(vkw_head_search(head, VKW_HASH_AT(head->apps[i]->app)) == i);
        }
    }
}

static void parse_manifest(struct vkw_bytes bytes, struct vkw_arena *arena)
{
    struct vkw_hash name = fuzz_name();
    struct vkw_error err;
    Vkw__Manifest *manifest;
    if (vkw_manifest_parse(bytes, &name, arena, &manifest, &err))
        return;
    touch_hash(manifest->recipes, true);
    touch_hash(manifest->modules, true);
    vkw_manifest_withdraws(manifest, &(struct vkw_pipeline_key){name, name}, &name);
    for (size_t i = 0; i < manifest->n_targets; i++) {
        touch_hash(manifest->targets[i]->target, false);
        touch_hash(manifest->targets[i]->list, false);
        FUZZ_REQUIRE(vkw_manifest_missing(manifest, VKW_HASH_AT(manifest->targets[i]->target)) <=
                     manifest->use_count);
    }
}

static void parse_list(struct vkw_bytes bytes, struct vkw_arena *arena)
{
    for (enum vkw_list_kind kind = VKW_LIST_RECIPES; kind <= VKW_LIST_BLOBS; kind++) {
        struct vkw_error err;
        Vkw__BundleList *list;
        if (vkw_list_parse(bytes, kind, arena, &list, &err))
            continue;
        for (size_t i = 0; i < list->n_entries; i++) {
            touch_hash(list->entries[i]->name, false);
            touch_hash(list->entries[i]->digest, false);
            if (kind >= VKW_LIST_MODULES)
                touch_hash(list->entries[i]->summary, false);
            if (kind == VKW_LIST_BLOBS)
                touch_hash(list->entries[i]->signer, false);
        }
    }
}

static enum vkw_code on_record(void *context, const struct vkw_record *record,
                               struct vkw_error *err)
{
    (void)context, (void)err;
    FUZZ_REQUIRE(record->type && record->type < VKW_RECORD_END);
    fuzz_touch(record->data);
    return VKW_OK;
}

static void parse_bundle(enum fuzz_document kind, struct vkw_bytes bytes)
{
    VKW_AUTO(vkw_bundle) bundle = {0};
    struct vkw_signing_context signing = {.signer = fuzz_name()};
    struct vkw_error err;
    if (kind == FUZZ_SECTIONS) {
        vkw_buffer_append(&bundle.sections, bytes.data, bytes.size);
        vkw_bundle_each(&bundle, on_record, NULL, &err);
    } else if (vkw_bundle_open(&bundle, bytes, NULL, &err) == VKW_OK) {
        FUZZ_REQUIRE(vkw_bundle_each(&bundle, on_record, NULL, &err) == VKW_OK);
        /* Nobody has this signer's key. */
        FUZZ_REQUIRE(!bundle.sections.size || vkw_bundle_open(&bundle, bytes, &signing, &err));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!size)
        return 0;
    VKW_AUTO(vkw_arena) arena = {0};
    enum fuzz_document kind = data[0] % FUZZ_DOCUMENT_END;
    struct vkw_bytes bytes = VKW_BYTES(data + 1, size - 1);
    if (kind == FUZZ_HEAD || kind == FUZZ_GRANT || kind == FUZZ_ROOT)
        parse_signed(kind, bytes, &arena);
    else if (kind == FUZZ_MANIFEST)
        parse_manifest(bytes, &arena);
    else if (kind == FUZZ_LIST)
        parse_list(bytes, &arena);
    else
        parse_bundle(kind, bytes);
    return 0;
}
