/* Reads a fleet's objects from a server or a mirror, and trusts neither. One thread at a time.
 *
 * The folder holds what was fetched before: documents and summaries under their names, and the
 * start of any download that was cut. All of it is checked when read, so none of it is synced. */
#ifndef VKW_FLEET_FETCH_H
#define VKW_FLEET_FETCH_H

#include "lib/fleet/bundle.h"
#include "lib/fleet/metadata.h"
#include "lib/http/client.h"

struct vkw_source {
    struct vkw_http *http;
    const char *folder;
    struct vkw_hash app;
};

/* Replaces `out` with a document or summary, whose hash is checked. */
enum vkw_code vkw_source_object(const struct vkw_source *source, const struct vkw_hash *name,
                                struct vkw_buffer *out, struct vkw_error *err);
enum vkw_code vkw_source_manifest(const struct vkw_source *source, const struct vkw_hash *name,
                                  struct vkw_arena *arena, Vkw__Manifest **manifest,
                                  struct vkw_error *err);
/* An empty `name` gives an empty list. */
enum vkw_code vkw_source_list(const struct vkw_source *source, ProtobufCBinaryData name,
                              enum vkw_list_kind kind, struct vkw_arena *arena,
                              Vkw__BundleList **list, struct vkw_error *err);
/* Visits the records of an entry's summary. */
enum vkw_code vkw_source_summary(const struct vkw_source *source,
                                 const Vkw__BundleList__Entry *entry, vkw_record_visit *visit,
                                 void *context, struct vkw_error *err);

/* Replaces `file` with an entry's bundle, unchecked, carrying on from where a download was cut. */
enum vkw_code vkw_source_download(const struct vkw_source *source,
                                  const Vkw__BundleList__Entry *entry, struct vkw_buffer *file,
                                  struct vkw_error *err);
/* Opens what was downloaded. VKW_CORRUPT unless it is what the entry names. Any thread. */
enum vkw_code vkw_entry_open(const Vkw__BundleList__Entry *entry, struct vkw_bytes file,
                             const struct vkw_signing_context *signing, struct vkw_bundle *bundle,
                             struct vkw_error *err);

/* Sets aside a bundle that was downloaded but not used, for the next vkw_source_download. */
void vkw_source_keep(const struct vkw_source *source, const Vkw__BundleList__Entry *entry,
                     struct vkw_bytes file);

#endif
