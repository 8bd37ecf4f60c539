/* The small files of a fleet's tree: four letters, a version byte, a protobuf message and, on heads
 * and grants, an Ed25519 signature of all that (docs/fleet-protocol.md).
 *
 * What a parser returns lives in the caller's arena, and its hashes have the right size. */
#ifndef VKW_FLEET_METADATA_H
#define VKW_FLEET_METADATA_H

#include "lib/crypto/key.h"
#include "lib/recipe/object.h"
#include "lib/recipe/target.h"
#include "lib/util/message.h"
#include "proto/fleet.pb-c.h"

#define VKW_METADATA_MAX (16 * VKW_MIB)
#define VKW_FLEET_APPS_MAX 65536
#define VKW_REVOKED_MAX 65536
#define VKW_TARGETS_MAX 4096
#define VKW_ENTRIES_MAX 65536
#define VKW_GRANTS_MAX 1024
#define VKW_WITHDRAWN_MAX 1024
#define VKW_TIMELINES_MAX 64
/* Limits on requests. */
#define VKW_OFFER_MAX 16384 /* in each list */
#define VKW_LEASE_MAX 4096
#define VKW_HOLDER_SIZE 16
#define VKW_REPORT_MAX (256 * VKW_KIB)
#define VKW_REPORT_APPS_MAX 1024
#define VKW_REPORT_TARGETS_MAX 16

#define VKW_HEAD_PATH "v1/head"

/* A bytes field whose size is known to be a hash's. */
#define VKW_HASH_AT(field) ((const struct vkw_hash *)(field).data)

/* What members know a fleet by. The authority signs grants and roots (root.h), and a server does
 * not need it. */
struct vkw_fleet_keys {
    struct vkw_hash authority; /* the first, which names the fleet for good */
    struct vkw_hash head;      /* until a root names another */
    struct vkw_hash root;      /* the hash of the last root that is known; zeros for none */
};

struct vkw_object_path {
    char text[160];
};

static inline struct vkw_hash vkw_app_hash(const char *name)
{
    return vkw_hash_of(vkw_bytes_of(name));
}

static inline bool vkw_field_is(ProtobufCBinaryData field, const struct vkw_hash *hash)
{
    return vkw_bytes_equal(VKW_FIELD(field), VKW_BYTES(hash, sizeof *hash));
}

/* "v1/apps/APP/NAME": an object's place in storage, on the server and on a mirror. */
struct vkw_object_path vkw_object_path(const struct vkw_hash *app, const struct vkw_hash *name);

/* vkw_message_unpack, with memory bounded by a multiple of the input's size. */
void *vkw_fleet_unpack(const ProtobufCMessageDescriptor *type, struct vkw_bytes bytes,
                       struct vkw_arena *arena);

/* Appends any stored message. Only a Head, a Root and a Grant take a key. */
enum vkw_code vkw_metadata_write(const void *message, const struct vkw_key *key,
                                 struct vkw_buffer *out, struct vkw_error *err);
/* Checks only the envelope, and the signature if there is a `signer`. */
enum vkw_code vkw_metadata_parse(const ProtobufCMessageDescriptor *type, struct vkw_bytes bytes,
                                 const struct vkw_hash *signer, struct vkw_arena *arena,
                                 void **message, struct vkw_error *err);
/* The two halves of that, for a signed document whose contents tell who must have signed it. */
enum vkw_code vkw_metadata_peek(const ProtobufCMessageDescriptor *type, struct vkw_bytes bytes,
                                struct vkw_arena *arena, void **message, struct vkw_error *err);
bool vkw_metadata_verify(struct vkw_bytes bytes, const struct vkw_hash *signer);

/* Follows the head's roots from `keys`. With NULL for those, no signature is checked. */
enum vkw_code vkw_head_parse(struct vkw_bytes bytes, const struct vkw_fleet_keys *keys,
                             struct vkw_arena *arena, Vkw__Head **head, struct vkw_error *err);
/* The index of the app, or of where it would go. */
size_t vkw_head_search(const Vkw__Head *head, const struct vkw_hash *app);
/* NULL if the head lacks the app. */
Vkw__Head__App *vkw_head_entry(const Vkw__Head *head, const struct vkw_hash *app);
/* The name of the app's manifest, or NULL. */
const struct vkw_hash *vkw_head_find(const Vkw__Head *head, const struct vkw_hash *app);
bool vkw_head_revokes(const Vkw__Head *head, const struct vkw_hash *signer);

enum vkw_descent {
    VKW_DESCENDS,
    VKW_DIVERGES,  /* the fleet was rolled back to before it */
    VKW_TOO_EARLY, /* the head no longer tells */
};

/* The id of the head's own timeline; 0 if it has none. */
uint64_t vkw_head_timeline(const Vkw__Head *head);
/* Whether a head is, or comes from, the one of its epoch with this timeline and sequence. */
enum vkw_descent vkw_head_descent(const Vkw__Head *head, uint64_t timeline, uint64_t sequence);

enum vkw_code vkw_manifest_parse(struct vkw_bytes bytes, const struct vkw_hash *app,
                                 struct vkw_arena *arena, Vkw__Manifest **manifest,
                                 struct vkw_error *err);
Vkw__Manifest__TargetBlobs *vkw_manifest_target_blobs(const Vkw__Manifest *manifest,
                                                      const struct vkw_hash *target);
/* The name that a target's blobs are listed under, and signed for. The first release knows only
 * base names, so a base name goes to the first card that is built for it. */
const struct vkw_hash *vkw_manifest_list_name(const Vkw__Manifest *manifest,
                                              const struct vkw_target *target);
/* Whether the use's recipe is withdrawn or, unless `target` is NULL, its blob for that target. */
bool vkw_manifest_withdraws(const Vkw__Manifest *manifest, const struct vkw_pipeline_key *use,
                            const struct vkw_hash *target);
/* How many uses no builder has dealt with. */
uint64_t vkw_manifest_missing(const Vkw__Manifest *manifest, const struct vkw_hash *target);

enum vkw_list_kind {
    VKW_LIST_RECIPES,
    VKW_LIST_MODULES, /* entries have a summary */
    VKW_LIST_BLOBS,   /* entries have a summary and a signer */
};

enum vkw_code vkw_list_parse(struct vkw_bytes bytes, enum vkw_list_kind kind,
                             struct vkw_arena *arena, Vkw__BundleList **list,
                             struct vkw_error *err);

/* The key that a grant names, whoever signed it. False if it is malformed. */
bool vkw_grant_signer(struct vkw_bytes bytes, struct vkw_hash *signer);
/* Sets `signer` to the key that the authority lets sign for `app`. VKW_DENIED for another app. */
enum vkw_code vkw_grant_parse(struct vkw_bytes bytes, const struct vkw_hash *authority,
                              const struct vkw_hash *app, struct vkw_hash *signer,
                              struct vkw_error *err);

#endif
