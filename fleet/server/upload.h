/* A member's upload of recipes or blobs. A reply comes once the head holds the write, and sending a
 * write again changes nothing. */
#ifndef VKW_FLEET_SERVER_UPLOAD_H
#define VKW_FLEET_SERVER_UPLOAD_H

#include "fleet/server/handlers.h"
#include "lib/recipe/target.h"

/* Starts as {.call = call}. */
struct upload {
    struct group_item item;
    struct http_call *call;
    bool has_room; /* it holds one of the server's `large_uploads` */
    const Vkw__Upload *message;
    struct vkw_bundle bundle;
    /* With blobs. */
    struct vkw_target target;
    struct vkw_buffer statuses;
    struct vkw_bundle summary;
    struct vkw_map uses;
    Vkw__BundleList__Entry entry;
    uint64_t gc_generation; /* from before the entry's objects were stored */
};

void upload_finish(struct upload *upload);
/* Inflates it, and checks its form, its signature if it has blobs, and that its app is enabled. */
enum vkw_code upload_open(struct upload *upload, bool blobs, struct vkw_error *err);

#endif
