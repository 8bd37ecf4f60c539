/* Signed requests to one bucket, on libcurl. Thread-safe. */
#ifndef VKW_FLEET_STORAGE_S3_CLIENT_H
#define VKW_FLEET_STORAGE_S3_CLIENT_H

#include "fleet/storage/storage.h"

struct s3_request {
    const char *method;
    const char *key;       /* "" for the bucket itself. Needs no escaping */
    const char *query;     /* escaped, and sorted by name, as signing requires. May be NULL */
    const char *condition; /* a header line, or NULL */
    struct vkw_bytes body;
    /* The reply's body is appended to `reply` or, if that is NULL, written to `fd` unless it is -1.
     */
    struct vkw_buffer *reply;
    int fd;
    uint64_t limit;

    /* Set by s3_send. */
    uint64_t received;
    struct storage_version etag; /* without quotes */
};

struct s3;

/* The environment's endpoint and region beat those in `place`. Makes no request. */
enum vkw_code s3_create(const char *bucket, const struct storage_place *place, struct s3 **s3,
                        struct vkw_error *err);
void s3_destroy(struct s3 *s3);

/* Repeats what S3 says is worth repeating. VKW_NOT_FOUND is only ever about the key, and
 * VKW_CONFLICT about the condition. Whatever is wrong with the bucket is VKW_UNAVAILABLE. */
enum vkw_code s3_send(struct s3 *s3, struct s3_request *request, struct vkw_error *err);

/* `place` with what the environment says of it. An endpoint that is empty means AWS. */
struct storage_place s3_resolve(const struct storage_place *place);

/* Calls `visit` as each element of a reply ends, with the text since the last tag. */
typedef void s3_element_visit(void *context, const char *name, const char *text);
bool s3_parse(struct vkw_bytes xml, s3_element_visit *visit, void *context);

#endif
