/* A blob that was taken from a program's own compiles, on its way to the daemon. */
#ifndef VKW_CLIENT_CORE_RECORD_CAPTURED_BLOB_H
#define VKW_CLIENT_CORE_RECORD_CAPTURED_BLOB_H

#include "client/core/connection.h"
#include "lib/util/map.h"

struct captured_blob {
    struct captured_blob *next;
    struct vkw_buffer data;
    struct vkw_map costs;       /* recipe to uint32_t, in microseconds */
    struct vkw_map identifiers; /* module to struct vkw_identifier */
};

/* NULL when out of memory. */
struct captured_blob *captured_blob_create(void);
/* Destroys a list, which may be empty. */
void captured_blobs_destroy(struct captured_blob *first);
enum vkw_code captured_blob_send(const struct captured_blob *blob, const struct vkw_hash *profile,
                                 struct daemon_connection *connection, struct vkw_error *err);

#endif
