/* A builder that compiles nothing: it gives each use that a fleet lacks a synthetic blob, which is
 * the header of the daemon's target and then random bytes. No driver can use one. */
#include <openssl/rand.h>
#include <stdio.h>

#include "lib/fleet/bundle.h"
#include "lib/fleet/invite.h"
#include "lib/http/client.h"
#include "lib/util/clock.h"
#include "lib/util/file.h"
#include "tests/bench/common.h"

#define LEASE_COUNT 4096

static struct vkw_invite invite;
static struct vkw_http *server;
static struct vkw_target target;
static const char *app;

static void post(const char *action, const void *message, struct vkw_buffer *answer)
{
    VKW_AUTO(vkw_buffer) body = {0};
    vkw_message_pack(message, &body);
    struct vkw_hash id = vkw_hash_of(vkw_bytes_of(app));
    struct vkw_path path = vkw_path("v1/apps/%s/%s", vkw_hash_hex(&id).text, action);
    struct vkw_request request = {path.text, &VKW_VIEW(body), answer, 16 * VKW_MIB};
    MUST(vkw_http_send(server, &request, &failure));
}

static void publish(struct vkw_buffer *body)
{
    VKW_AUTO(vkw_bundle) bundle = {0};
    VKW_AUTO(vkw_buffer) file = {0};
    VKW_AUTO(vkw_buffer) answer = {0};
    struct vkw_signing_context signing = {invite.keys.authority, vkw_hash_of(vkw_bytes_of(app)),
                                          target.name, invite.signing_key.public};
    MUST(vkw_bundle_add(&bundle, body, &signing, &invite.signing_key, &failure));
    MUST(vkw_bundle_write(&bundle, &file, &failure));
    Vkw__Target described = vkw_target_message(&target);
    Vkw__Upload upload = VKW__UPLOAD__INIT;
    upload.app_name = (char *)app;
    upload.target = &described;
    upload.bundle = vkw_binary(VKW_VIEW(file));
    post("blobs", &upload, &answer);
    vkw_buffer_clear(body);
}

static const Vkw__Lease *take_lease(struct vkw_arena *arena)
{
    VKW_AUTO(vkw_buffer) answer = {0};
    Vkw__LeaseRequest request = VKW__LEASE_REQUEST__INIT;
    request.target = vkw_binary_hash(&target.name);
    request.holder = vkw_binary(VKW_BYTES(&target.name, VKW_HOLDER_SIZE));
    request.count = LEASE_COUNT;
    post("lease", &request, &answer);
    vkw_arena_clear(arena);
    return present(vkw_fleet_unpack(&vkw__lease__descriptor, VKW_VIEW(answer), arena));
}

static uint64_t publish_all(size_t size)
{
    VKW_AUTO(vkw_arena) arena = {0};
    VKW_AUTO(vkw_buffer) body = {0};
    VKW_AUTO(vkw_buffer) blob = {0};
    const uint32_t start[] = {32, 1, target.vendor_id, target.device_id};
    vkw_buffer_append(&blob, start, sizeof start);
    vkw_buffer_append(&blob, target.cache_uuid, sizeof target.cache_uuid);
    uint8_t *filling = present(vkw_buffer_extend(&blob, size));
    uint64_t count = 0;
    for (const Vkw__Lease *lease; (lease = take_lease(&arena))->n_uses; count += lease->n_uses) {
        for (size_t i = 0; i < lease->n_uses; i++) {
            struct vkw_record record = {VKW_RECORD_BLOB, .data = VKW_VIEW(blob)};
            if (!vkw_hash_from(&record.name, VKW_FIELD(lease->uses[i]->recipe)) ||
                !vkw_hash_from(&record.profile, VKW_FIELD(lease->uses[i]->profile)) ||
                RAND_bytes(filling, (int)size) != 1)
                die("cannot make a blob");
            vkw_record_write(&body, &record);
            if (body.size >= VKW_BUNDLE_FULL)
                publish(&body);
        }
    }
    if (body.size)
        publish(&body);
    return count;
}

int main(int argc, char **argv)
{
    if (argc != 4 || number_from(argv[3]) > VKW_MIB)
        die("usage: bench_publish INVITE APP BYTES");
    app = argv[2];
    struct vkw_client client = VKW_CLIENT_INIT;
    MUST(vkw_client_connect(&client, &(struct vkw_client_options){0}, VKW_NEVER, &failure));
    target = default_target(&client);
    vkw_client_finish(&client);
    if (!vkw_target_is_null(&target))
        target.name = target.base; /* as a fleet lists the first card that it has */

    VKW_AUTO(vkw_buffer) text = {0};
    struct vkw_http_transfer link = {0};
    MUST(vkw_file_read(argv[1], VKW_INVITE_MAX, &text, &failure));
    MUST(vkw_invite_parse(VKW_VIEW(text), &invite, &failure));
    MUST(vkw_http_create(&(struct vkw_http_options){invite.url, invite.token, invite.ca, &link},
                         &server, &failure));
    printf("{\"published\":%ju}\n", (uintmax_t)publish_all(number_from(argv[3])));
    vkw_http_destroy(server);
    return 0;
}
