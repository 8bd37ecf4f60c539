/* fuzz_seeds FOLDER ARCHIVE...: writes FOLDER/TARGET/NAME for each target, from sample archives. */
#include "lib/fleet/bundle.h"
#include "lib/fleet/invite.h"
#include "lib/foz/archive.h"
#include "lib/net/client.h"
#include "lib/pack/pack.h"
#include "tests/fuzz/fuzz.h"

#define MUST(call) FUZZ_REQUIRE((call) == VKW_OK)

static const char *folder;
static struct vkw_arena arena;
static struct vkw_hash name;
static struct vkw_target target = {.has_identifiers = true, .architecture = "any"};

static struct vkw_path seed_path(const char *fuzzer)
{
    static unsigned count;
    MUST(vkw_folder_make(vkw_path("%s/%s", folder, fuzzer).text, 0755, NULL));
    return vkw_path("%s/%s/seed-%u", folder, fuzzer, count++);
}

static void emit(const char *fuzzer, struct vkw_bytes bytes)
{
    FILE *file = fopen(seed_path(fuzzer).text, "wb");
    FUZZ_REQUIRE(file && fwrite(bytes.data, bytes.size, 1, file) == 1 && fclose(file) == 0);
}

/* Without compression and checksums, which would hide the JSON from a fuzzer. */
static void emit_archive(char *path)
{
    struct foz_archive archive = {path, .fd = -1};
    VKW_AUTO(foz_scratch) scratch = {0};
    VKW_AUTO(vkw_buffer) plain = {0};
    MUST(foz_archive_check(&archive, &scratch, NULL));
    MUST(vkw_file_read(path, VKW_MIB, &plain, NULL));
    emit("archive", VKW_VIEW(plain));
    plain.size = FOZ_FILE_HEADER_SIZE;
    for (uint64_t at = plain.size; at < archive.size;) {
        struct foz_place place;
        struct vkw_bytes tail;
        json_object *record;
        MUST(foz_archive_next(&archive, &scratch, &at, &place, NULL));
        MUST(foz_archive_load(&archive, &scratch, place.offset, &record, &tail, NULL));
        const char *text = json_object_to_json_string_ext(record, JSON_C_TO_STRING_PLAIN);
        uint32_t size = (uint32_t)(strlen(text) + 1 + tail.size);
        vkw_buffer_printf(&plain, "%024jx%016jx", (uintmax_t)place.tag, (uintmax_t)place.hash);
        vkw_buffer_append(&plain, (uint32_t[]){size, FOZ_PLAIN, 0, size}, 4 * sizeof size);
        vkw_buffer_append(&plain, text, strlen(text) + 1);
        vkw_buffer_append(&plain, tail.data, tail.size);
        json_object_put(record);
    }
    emit("archive", VKW_VIEW(plain));
    foz_archive_close(&archive);
}

static enum vkw_code on_object(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                               struct vkw_error *err)
{
    (void)err;
    Vkw__Submit *submit = context;
    emit(ref->kind == VKW_KIND_MODULE ? "spirv" : "recipe", bytes);
    VKW_PUSH(&arena, submit, objects, vkw_binary_copy(&arena, bytes.data, bytes.size));
    if (ref->kind == VKW_KIND_MODULE) {
        Vkw__Alias *alias = vkw_message_create(&vkw__alias__descriptor, &arena);
        alias->key = alias->module = vkw_binary_copy(&arena, &ref->name, VKW_HASH_SIZE);
        VKW_PUSH(&arena, submit, aliases, alias);
    }
    return VKW_OK;
}

static enum vkw_code on_use(void *context, const struct vkw_hash *recipe,
                            const struct vkw_hash *profile, struct vkw_error *err)
{
    (void)err;
    Vkw__Use *use = vkw_message_create(&vkw__use__descriptor, &arena);
    use->recipe = vkw_binary_copy(&arena, recipe, VKW_HASH_SIZE);
    use->profile = vkw_binary_copy(&arena, profile, VKW_HASH_SIZE);
    VKW_PUSH(&arena, (Vkw__Submit *)context, uses, use);
    return VKW_OK;
}

static void emit_request(Vkw__Request__BodyCase kind, void *body)
{
    Vkw__Target device = vkw_target_message(&target);
    Vkw__Hello hello = {PROTOBUF_C_MESSAGE_INIT(&vkw__hello__descriptor), 1, FUZZ_APP, &device};
    Vkw__Request request = VKW__REQUEST__INIT;
    VKW_AUTO(vkw_buffer) frames = {0};
    request.id = 1;
    request.body_case = VKW__REQUEST__BODY_HELLO;
    request.hello = &hello;
    MUST(vkw_frame_append(&frames, &request, NULL));
    request.body_case = kind;
    request.hello = body; /* the bodies are a union */
    MUST(vkw_frame_append(&frames, &request, NULL));
    emit("request", VKW_VIEW(frames));
}

static void emit_objects(const char *path)
{
    Vkw__Submit submit = VKW__SUBMIT__INIT;
    struct vkw_foz_sink sink = {on_object, on_use, .context = &submit};
    struct vkw_foz_reader *reader = vkw_foz_reader_create(&sink);
    MUST(vkw_foz_reader_add_file(reader, path, NULL));
    MUST(vkw_foz_reader_run(reader, &(struct vkw_foz_counts){0}, NULL));
    vkw_foz_reader_destroy(reader);
    emit_request(VKW__REQUEST__BODY_SUBMIT, &submit);

    Vkw__GetBlobs get = {PROTOBUF_C_MESSAGE_INIT(&vkw__get_blobs__descriptor), submit.n_uses,
                         submit.uses};
    emit_request(VKW__REQUEST__BODY_GET_BLOBS, &get);
    Vkw__Lookup lookup = {PROTOBUF_C_MESSAGE_INIT(&vkw__lookup__descriptor), 3,
                          vkw_message_list(&vkw__query__descriptor, 3, &arena), true};
    FUZZ_REQUIRE(submit.n_aliases);
    lookup.queries[0]->alias = lookup.queries[1]->module = lookup.queries[2]->identifier =
        submit.aliases[0]->module;
    emit_request(VKW__REQUEST__BODY_LOOKUP, &lookup);
    lookup.count_pipelines = false;
    lookup.queries[2]->algorithm = vkw_binary_copy(&arena, FUZZ_ALGORITHM, VKW_UUID_SIZE);
}

static void emit_empty_requests(void)
{
    for (unsigned i = 0; i < vkw__request__descriptor.n_fields; i++) {
        const ProtobufCFieldDescriptor *field = &vkw__request__descriptor.fields[i];
        if (field->flags & PROTOBUF_C_FIELD_FLAG_ONEOF)
            emit_request(field->id, vkw_message_create(field->descriptor, &arena));
    }
}

static void emit_pack(void)
{
    static const uint8_t blob[600];
    struct vkw_pack_writer *writer;
    MUST(vkw_pack_writer_create(folder, &name, NULL, &writer, NULL));
    for (uint8_t i = 1; i <= 6; i++) {
        struct vkw_hash key = vkw_hash_of(VKW_BYTES(blob, i % 2));
        MUST(vkw_pack_add_blob(writer, &key, (struct vkw_variant){i, i}, i,
                               VKW_BYTES(blob, i * i * 16), NULL));
        MUST(vkw_pack_add_identifier(writer, &key, &(struct vkw_identifier){i, {i}}, NULL));
    }
    MUST(vkw_pack_writer_commit(writer, seed_path("pack").text, NULL));
    vkw_pack_writer_destroy(writer);
}

static void emit_document(enum fuzz_document kind, const void *message)
{
    VKW_AUTO(vkw_buffer) file = {0};
    vkw_buffer_byte(&file, (uint8_t)kind);
    MUST(vkw_metadata_write(message, NULL, &file, NULL));
    emit("fleet", VKW_VIEW(file));
}

/* By the key that fuzz_fleet.c signs with. */
static void emit_root(Vkw__Head *head)
{
    struct vkw_key key = {0};
    MUST(vkw_key_derive(&key, NULL));
    Vkw__Root root = VKW__ROOT__INIT;
    root.previous = root.head_key = vkw_binary_hash(&key.public);
    root.grants = vkw_message_list(&vkw__grant__descriptor, root.n_grants = 1, &arena);
    root.authority = root.grants[0]->signer = root.grants[0]->app = head->authority;
    root.url = "https://fleet.invalid:1/a";
    emit_document(FUZZ_ROOT, &root);

    VKW_AUTO(vkw_buffer) file = {0};
    root.previous = head->authority;
    MUST(vkw_metadata_write(&root, &key, &file, NULL));
    VKW_PUSH(&arena, head, roots, vkw_binary_copy(&arena, file.data, file.size));
}

static void emit_catalog(void)
{
    VKW_AUTO(vkw_buffer) file = {0};
    Vkw__Member member = VKW__MEMBER__INIT;
    member.name = FUZZ_APP;
    member.role = VKW_ROLE_BUILDER;
    member.serial = vkw_binary(VKW_BYTES(&(uint64_t){0}, sizeof(uint64_t)));
    member.signer = vkw_binary_hash(&name);
    VKW_PUSH(&arena, &member, apps, FUZZ_APP);
    VKW_PUSH(&arena, &member, grants, member.signer);
    Vkw__Member earlier = member;
    VKW_PUSH(&arena, &member, earlier, &earlier);
    MUST(vkw_metadata_write(&member, NULL, &file, NULL));
    emit("catalog", VKW_VIEW(file));

    vkw_buffer_clear(&file);
    for (uint64_t sender = FUZZ_SENDER; sender <= FUZZ_SENDER + 1; sender++) {
        const uint8_t profile[] = {1, VKW_KIND_PROFILE, 0, (uint8_t)sender};
        struct vkw_bytes object = VKW_BYTES(profile, sizeof profile);
        struct vkw_hash hash = vkw_hash_of(object);
        const struct vkw_record records[] = {
            {VKW_RECORD_SENDER, .data = VKW_BYTES(&sender, sizeof sender)},
            {VKW_RECORD_OBJECT, .data = object},
            {VKW_RECORD_USE, hash, hash},
            {VKW_RECORD_ALIAS, hash, .data = object},
        };
        for (size_t i = 0; i < VKW_COUNT(records); i++)
            vkw_record_write(&file, &records[i]);
    }
    emit("catalog", VKW_VIEW(file));
}

static void emit_documents(void)
{
    ProtobufCBinaryData hash = vkw_binary_hash(&name);
    Vkw__Head head = VKW__HEAD__INIT;
    head.apps = vkw_message_list(&vkw__head__app__descriptor, head.n_apps = 1, &arena);
    head.authority = head.apps[0]->app = head.apps[0]->manifest = hash;
    VKW_PUSH(&arena, &head, revoked, hash);
    emit_document(FUZZ_HEAD, &head);
    head.timelines =
        vkw_message_list(&vkw__head__timeline__descriptor, head.n_timelines = 2, &arena);
    head.known = vkw_message_create(&vkw__head__builders__descriptor, &arena);
    VKW_PUSH(&arena, head.known, signers, hash);
    emit_root(&head);
    emit_document(FUZZ_HEAD, &head);
    emit_document(FUZZ_GRANT,
                  &(Vkw__Grant){PROTOBUF_C_MESSAGE_INIT(&vkw__grant__descriptor), hash, hash});

    Vkw__Manifest manifest = VKW__MANIFEST__INIT;
    manifest.name = FUZZ_APP;
    manifest.use_count = 9;
    manifest.targets =
        vkw_message_list(&vkw__manifest__target_blobs__descriptor, manifest.n_targets = 1, &arena);
    manifest.recipes = manifest.targets[0]->target = manifest.targets[0]->list = hash;
    manifest.targets[0]->coverage =
        &(Vkw__Coverage){PROTOBUF_C_MESSAGE_INIT(&vkw__coverage__descriptor), 1, 2, 3};
    manifest.withdrawn =
        vkw_message_list(&vkw__manifest__withdrawal__descriptor, manifest.n_withdrawn = 1, &arena);
    manifest.withdrawn[0]->recipe = manifest.withdrawn[0]->profile = manifest.withdrawn[0]->target =
        hash;
    emit_document(FUZZ_MANIFEST, &manifest);

    Vkw__Target device = vkw_target_message(&target);
    Vkw__BundleList list = VKW__BUNDLE_LIST__INIT;
    list.target = &device;
    list.entries =
        vkw_message_list(&vkw__bundle_list__entry__descriptor, list.n_entries = 2, &arena);
    for (size_t i = 0; i < list.n_entries; i++) {
        Vkw__BundleList__Entry *entry = list.entries[i];
        entry->name = entry->digest = entry->summary = entry->signer = hash;
        entry->size = entry->raw_size = entry->position = i + 1;
    }
    emit_document(FUZZ_LIST, &list);
}

static void emit_bundle(void)
{
    VKW_AUTO(vkw_buffer) body = {0};
    VKW_AUTO(vkw_buffer) file = {0};
    VKW_AUTO(vkw_bundle) bundle = {0};
    for (enum vkw_record_type type = VKW_RECORD_OBJECT; type < VKW_RECORD_END; type++) {
        bool bare =
            type == VKW_RECORD_USE || type == VKW_RECORD_MODULE || type >= VKW_RECORD_SHARED_BLOB;
        vkw_record_write(&body,
                         &(struct vkw_record){type, name, name, 1, VKW_BYTES(&name, bare ? 0 : 8)});
    }
    MUST(vkw_bundle_add(&bundle, &body, NULL, NULL, NULL));
    vkw_buffer_byte(&file, FUZZ_BUNDLE);
    MUST(vkw_bundle_write(&bundle, &file, NULL));
    emit("fleet", VKW_VIEW(file));
    vkw_buffer_clear(&file);
    vkw_buffer_byte(&file, FUZZ_SECTIONS);
    vkw_buffer_append(&file, bundle.sections.data, bundle.sections.size);
    emit("fleet", VKW_VIEW(file));
}

static void emit_texts(void)
{
    struct vkw_invite invite = {.url = "https://fleet.invalid:1",
                                "one",
                                VKW_ROLE_BUILDER,
                                (const char *[]){FUZZ_APP},
                                1,
                                .token = "token",
                                .ca = "",
                                .revoked = &name,
                                1};
    VKW_AUTO(vkw_buffer) text = {0};
    MUST(vkw_invite_write(&invite, &text, NULL));
    emit("invite", VKW_VIEW(text));
    emit("membership", vkw_bytes_of("vkwarm-membership-1 file:///mirror\n{}"));
    emit("membership", vkw_bytes_of("vkwarm-membership-2 \njoined\n" FUZZ_APP "\n\n{}"));
    emit("vdf", vkw_bytes_of("\"libraryfolders\" // a comment\r\n{ \"0\" { path \"/a\\\\\\\"b\" "
                             "[$LINUX] \"apps\" {} } \"1\" \"/caf\u00e9\" }\n"));
    emit("bucket", vkw_bytes_of("<Error><Code>SlowDown</Code></Error>"));
    emit("bucket", vkw_bytes_of("{\"AccessKeyId\": \"a\", \"SecretAccessKey\": \"b\", "
                                "\"Expiration\": \"2030-01-01T00:00:00.5+01:00\"}"));
    emit("config", vkw_bytes_of("# A comment\nstate-dir = ~/state\nlisten = unix:/a tcp:[::1]:1\n"
                                "metrics = localhost:2\nworkers = 2\nbackground-workers = 1\n"
                                "compile = no\nworker-memory = 1.5 GiB\ncompile-timeout = 2m\n"
                                "sandbox = files\nsandbox-allow = /a\nsandbox-allow = /b\n"
                                "disk-budget = 10G\npeer-timeout = 500ms\n"));
}

int main(int count, char **arguments)
{
    FUZZ_REQUIRE(count > 2);
    folder = arguments[1];
    name = fuzz_name();
    for (int i = 2; i < count; i++) {
        emit_archive(arguments[i]);
        emit_objects(arguments[i]);
    }
    emit_empty_requests();
    emit_pack();
    emit_documents();
    emit_catalog();
    emit_bundle();
    emit_texts();
    vkw_arena_finish(&arena);
    return 0;
}
