#include "client/core/record/captured_blob.h"

#include <stdlib.h>

struct captured_blob *captured_blob_create(void)
{
    struct captured_blob *blob = malloc(sizeof *blob);
    if (blob)
        *blob = (struct captured_blob){
            .costs = VKW_MAP(struct vkw_hash, uint32_t),
            .identifiers = VKW_MAP(struct vkw_hash, struct vkw_identifier),
        };
    return blob;
}

void captured_blobs_destroy(struct captured_blob *first)
{
    for (struct captured_blob *next; first; first = next) {
        next = first->next;
        vkw_buffer_finish(&first->data);
        vkw_map_finish(&first->costs);
        vkw_map_finish(&first->identifiers);
        free(first);
    }
}

enum vkw_code captured_blob_send(const struct captured_blob *blob, const struct vkw_hash *profile,
                                 struct daemon_connection *connection, struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    Vkw__PutBlob put = VKW__PUT_BLOB__INIT;
    put.data = vkw_binary(VKW_VIEW(blob->data));
    put.profile = vkw_binary_hash(profile);
    VKW_MAP_EACH (uint32_t, cost, &blob->costs) {
        VKW_PUSH(&arena, &put, recipes, vkw_binary_hash(vkw_map_key(&blob->costs, cost)));
        VKW_PUSH(&arena, &put, costs_us, *cost);
    }
    VKW_MAP_EACH (struct vkw_identifier, identifier, &blob->identifiers) {
        Vkw__Identifier *named = vkw_message_create(&vkw__identifier__descriptor, &arena);
        if (!named || put.n_identifiers == VKW_BATCH_MAX)
            break;
        named->module = vkw_binary_hash(vkw_map_key(&blob->identifiers, identifier));
        named->identifier = vkw_binary(VKW_IDENTIFIER_VIEW(*identifier));
        VKW_PUSH(&arena, &put, identifiers, named);
    }
    if (arena.failed)
        return vkw_fail_memory(err);
    Vkw__Reply *reply;
    return connection_call(connection, CONNECTION_REQUEST(PUT_BLOB, put_blob, &put),
                           VKW__REPLY__BODY_DONE, &reply, err);
}
