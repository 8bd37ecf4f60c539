/* What only a server reads: members' records, and an app's recipes as it takes some of them out. */
#include "fleet/catalog/prune.h"
#include "fleet/members/record.h"
#include "tests/fuzz/fuzz.h"

struct memory_storage {
    struct storage storage;
    struct vkw_arena arena;
    struct vkw_map values; /* the key's hash: struct vkw_bytes */
};

static void memory_storage_finish(struct memory_storage *memory)
{
    vkw_arena_finish(&memory->arena);
    vkw_map_finish(&memory->values);
}

static enum vkw_code get(struct storage *storage, const char *key, size_t limit,
                         struct vkw_buffer *out, struct storage_version *version,
                         struct vkw_error *err)
{
    (void)limit, (void)version, (void)err;
    struct vkw_hash name = vkw_hash_of(vkw_bytes_of(key));
    const struct vkw_bytes *value = vkw_map_get(&((struct memory_storage *)storage)->values, &name);
    FUZZ_REQUIRE(value);
    vkw_buffer_append(out, value->data, value->size);
    return VKW_OK;
}

static enum vkw_code put(struct storage *storage, const char *key, struct vkw_bytes value,
                         const struct storage_version *expected, struct vkw_error *err)
{
    (void)expected, (void)err;
    struct memory_storage *memory = (struct memory_storage *)storage;
    struct vkw_hash name = vkw_hash_of(vkw_bytes_of(key));
    struct vkw_bytes *slot = vkw_map_put(&memory->values, &name, NULL);
    FUZZ_REQUIRE(slot);
    *slot = VKW_BYTES(vkw_arena_copy(&memory->arena, value.data, value.size), value.size);
    return VKW_OK;
}

static enum vkw_code list(struct storage *storage, const char *folder, storage_visit *visit,
                          void *context, struct vkw_error *err)
{
    (void)storage, (void)folder;
    return visit(context, &(struct storage_item){member_record_key(member_id_of(FUZZ_APP)).text},
                 err);
}

static void read_member(const struct fleet *fleet, struct vkw_bytes bytes)
{
    struct token token = {member_id_of(FUZZ_APP), .role = VKW_ROLE_BUILDER};
    struct vkw_hash app = fuzz_name();
    struct vkw_error err;
    Vkw__Head head = VKW__HEAD__INIT;
    Vkw__Member *member;
    VKW_AUTO(vkw_arena) arena = {0};
    ProtobufCBinaryData grant = {0};
    if (members_admit(&head, bytes, &token, &arena, &member, &err) == VKW_OK) {
        FUZZ_REQUIRE(!member->revoked && member->signer.len == VKW_HASH_SIZE);
        member_sender(member);
        member_covers(member, &app, &grant);
        fuzz_touch(VKW_FIELD(grant));
    }
    VKW_AUTO(builder_list) builders = {0};
    put(fleet->storage, member_record_key(token.id).text, bytes, NULL, &err);
    if (builder_list_load(&builders, fleet, &head, &err) == VKW_OK)
        FUZZ_REQUIRE(builders.granted.n_grants >= builders.keys.n_signers);
}

/* Purges the member FUZZ_SENDER from one bundle. What is left must lose no more. */
static void purge_sender(const struct fleet *fleet, struct vkw_bytes bytes)
{
    Vkw__Head head = VKW__HEAD__INIT;
    head.position = 1;
    VKW_AUTO(snapshot) snapshot = {.head = &head};
    VKW_AUTO(vkw_buffer) body = {0};
    VKW_AUTO(vkw_bundle) bundle = {0};
    VKW_AUTO(vkw_map) co_reported = VKW_SET(uint64_t);
    Vkw__BundleList__Entry entry = VKW__BUNDLE_LIST__ENTRY__INIT;
    Vkw__BundleList recipes = VKW__BUNDLE_LIST__INIT;
    struct vkw_hash app = fuzz_name();
    struct vkw_error err;
    struct app_snapshot view;
    struct prune first = {&view, NULL, FUZZ_SENDER, &co_reported}, second = first;
    vkw_buffer_append(&body, bytes.data, bytes.size);
    if (app_snapshot_open(&view, fleet, &snapshot, &app, FUZZ_APP, &err) ||
        vkw_bundle_add(&bundle, &body, NULL, NULL, &err) ||
        catalog_store_bundle(fleet, &app, &bundle, VKW_BYTES(NULL, 0), NULL, &snapshot.arena,
                             &entry, &err) ||
        app_snapshot_append(&view, &recipes, &entry, &view.manifest->recipes, &err) ||
        prune_app(&first, &err))
        return;
    FUZZ_REQUIRE(prune_app(&second, &err) == VKW_OK && !second.uses_removed);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    VKW_AUTO(memory_storage)
    memory = {{.get = get, .put = put, .list = list},
              .values = VKW_MAP(struct vkw_hash, struct vkw_bytes)};
    struct fleet fleet = {.storage = &memory.storage};
    read_member(&fleet, VKW_BYTES(data, size));
    purge_sender(&fleet, VKW_BYTES(data, size));
    return 0;
}
