/* Gives modules and pipelines to the daemon: names first, then only the bytes that it lacks. */
#ifndef VKW_CLIENT_CORE_RECORD_SUBMIT_H
#define VKW_CLIENT_CORE_RECORD_SUBMIT_H

#include "client/core/connection.h"
#include "client/core/encoded_object.h"

/* About what one request carries. */
#define SUBMITTER_BYTES (512 * VKW_KIB)

/* A module with at most one alias, or a use of a pipeline. */
/* What the daemon is told of a use, besides that the app has it. */
enum submit_news {
    SUBMIT_PLAIN,
    SUBMIT_MISSED,   /* it is to count it, and to say why */
    SUBMIT_REJECTED, /* it is to replace the blob */
};

struct submit_item {
    struct submit_item *next;
    struct encoded_object *object;
    enum submit_news news;
    bool captured;  /* its blob will follow, so the daemon is not to compile it */
    bool delivered; /* the daemon has all of it */
    Vkw__Outcome outcome;
    size_t alias_size;
    uint8_t alias[];
};

/* Holds `object`. NULL when out of memory. */
struct submit_item *submit_item_create(struct encoded_object *object, struct vkw_bytes alias);
/* Copies the SPIR-V. */
struct submit_item *submit_item_of_module(const struct vkw_hash *name, struct vkw_bytes spirv,
                                          struct vkw_bytes alias);
/* Destroys a list. */
void submit_items_destroy(struct submit_item *first);

static inline bool submit_item_is_module(const struct submit_item *item)
{
    return item->object->named.ref.kind == VKW_KIND_MODULE;
}

struct submitter {
    struct daemon_connection *connection;
    struct encoded_object *profile; /* may be NULL if there are only modules */
    Vkw__Submit__Priming priming;
    struct vkw_error *reason; /* if not NULL, gets the daemon's reason for an outcome */
};

/* Where a list should be cut to fit a request: the link after the last item that belongs. */
struct submit_item **submit_items_cut(struct submit_item **first, size_t count);

/* A use may stay undelivered without any failure, when the daemon needs something that is not at
 * hand. A use with unresolved identifiers is passed over. */
enum vkw_code submit_all(const struct submitter *submitter, struct submit_item *first,
                         struct vkw_error *err);
/* Writes names and bytes at once, waits for nothing, and marks nothing. False if the socket is
 * full. */
bool submit_without_reply(const struct submitter *submitter, struct submit_item *first);
/* Asks for the modules of all unresolved identifiers, and renames the uses for which all are known.
 */
enum vkw_code submit_resolve_identifiers(struct daemon_connection *connection,
                                         struct submit_item *first, struct vkw_error *err);

#endif
