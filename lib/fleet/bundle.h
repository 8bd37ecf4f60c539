/* Bundles: records that travel together under one zstd frame (docs/fleet-protocol.md).
 *
 * A bundle holds sections and a section holds records. A builder signs a section before it is
 * compressed, so the server can merge bundles without any builder's key. */
#ifndef VKW_FLEET_BUNDLE_H
#define VKW_FLEET_BUNDLE_H

#include "lib/crypto/key.h"

/* Writers end a bundle at the first record that takes it past these. SPIR-V comes in smaller
 * bundles because a reader often needs only a few modules. */
#define VKW_BUNDLE_FULL (12 * VKW_MIB)
#define VKW_UPLOAD_FULL (4 * VKW_MIB)
/* Room for a nearly full bundle and the largest blob. */
#define VKW_BUNDLE_RAW_MAX (80 * VKW_MIB)
#define VKW_BUNDLE_MAX (81 * VKW_MIB)
#define VKW_SECTIONS_MAX 65536
#define VKW_RECORDS_MAX (1 << 20)
#define VKW_REASON_MAX 500

/* The values of both enums are stored. */
enum vkw_record_type {
    VKW_RECORD_OBJECT = 1,         /* data */
    VKW_RECORD_USE = 2,            /* name (the recipe), profile */
    VKW_RECORD_ALIAS = 3,          /* name (the module), data (the key) */
    VKW_RECORD_MODULE = 4,         /* name; stands for a module in a summary */
    VKW_RECORD_BLOB = 5,           /* name, profile, number (microseconds to compile), data */
    VKW_RECORD_IDENTIFIER = 6,     /* name (the module), data */
    VKW_RECORD_COMPILE_STATUS = 7, /* name, profile, number (the status), data (the reason) */
    VKW_RECORD_SENDER = 8,         /* data (8 bytes for the member who sent what follows) */
    /* As a blob, with the data of the one before it in its section. Visitors get it as that. */
    VKW_RECORD_SHARED_BLOB = 9,
    VKW_RECORD_FIRST_USE = 10, /* name (the recipe), number (its position in a run) */
    VKW_RECORD_TITLE = 11,     /* data; only in an upload */
    VKW_RECORD_END
};

enum vkw_compile_status {
    VKW_COMPILE_READY = 1, /* stands for a blob in a summary */
    VKW_COMPILE_UNSUPPORTED = 2,
    VKW_COMPILE_FAILED = 3,
    VKW_COMPILE_CRASHED = 4,
    VKW_COMPILE_OTHER_TARGET = 5, /* on that device, the use's profile gets another target */
};

struct vkw_record {
    enum vkw_record_type type;
    struct vkw_hash name;
    struct vkw_hash profile;
    uint64_t number;
    struct vkw_bytes data;
};

/* What a signature binds a section to, so that it is worthless anywhere else. */
struct vkw_signing_context {
    struct vkw_hash authority;
    struct vkw_hash app;
    struct vkw_hash target;
    struct vkw_hash signer;
};

/* Starts as {0}, and can be used for one bundle after another. */
struct vkw_bundle {
    struct vkw_buffer sections;
    struct vkw_hash digest; /* of every section's hash and signature */
};

void vkw_bundle_finish(struct vkw_bundle *bundle);

/* Appends a record to the body of a section. */
void vkw_record_write(struct vkw_buffer *body, const struct vkw_record *record);
/* Appends a section. `signing` and `key` are NULL for an unsigned one. */
enum vkw_code vkw_bundle_add(struct vkw_bundle *bundle, const struct vkw_buffer *body,
                             const struct vkw_signing_context *signing, const struct vkw_key *key,
                             struct vkw_error *err);
/* Appends the bundle's file to `out`, and sets `digest`. */
enum vkw_code vkw_bundle_write(struct vkw_bundle *bundle, struct vkw_buffer *out,
                               struct vkw_error *err);

/* Inflates a file, checks the form of every record, and sets `digest`. With `signing`, every
 * section must be signed under it. Nothing in a bundle may be used unless this succeeds. */
enum vkw_code vkw_bundle_open(struct vkw_bundle *bundle, struct vkw_bytes file,
                              const struct vkw_signing_context *signing, struct vkw_error *err);

/* Visits the records in order, until a visit fails. Types of a later version are passed over. */
typedef enum vkw_code vkw_record_visit(void *context, const struct vkw_record *record,
                                       struct vkw_error *err);
enum vkw_code vkw_bundle_each(const struct vkw_bundle *bundle, vkw_record_visit *visit,
                              void *context, struct vkw_error *err);

#endif
