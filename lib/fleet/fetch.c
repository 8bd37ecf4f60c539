#include "lib/fleet/fetch.h"

#include <fcntl.h>
#include <unistd.h>

#include "lib/util/clock.h"
#include "lib/util/file.h"

/* A download goes to disk this often, so a fast one never does, and a kill loses little. */
#define SPILL_MS 100
/* Past this size a bundle is checked by its digest alone, which saves hashing it twice. */
#define HASH_TWICE_MAX (4 * VKW_MIB)

/* The copy on disk of a download. Failing to write it costs only a longer download next time. */
struct spill {
    struct vkw_path path;
    size_t written;
    uint64_t due;
};

static struct vkw_path path_of(const struct vkw_source *source, const struct vkw_hash *name)
{
    return vkw_path("%s/%s", source->folder, vkw_hash_hex(name).text);
}

static void spill_write(struct spill *spill, struct vkw_bytes bytes)
{
    if (bytes.size <= spill->written)
        return;
    int fd = open(spill->path.text, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return;
    if (lseek(fd, (off_t)spill->written, SEEK_SET) >= 0 &&
        vkw_write_all(fd, bytes.data + spill->written, bytes.size - spill->written))
        spill->written = bytes.size;
    close(fd);
}

static void on_growth(void *context, const struct vkw_buffer *reply)
{
    struct spill *spill = context;
    if (vkw_now_us() < spill->due)
        return;
    spill_write(spill, VKW_VIEW(*reply));
    spill->due = vkw_deadline_in_ms(SPILL_MS);
}

static void load_kept(struct spill *spill, size_t limit, struct vkw_buffer *out)
{
    vkw_buffer_clear(out);
    if (vkw_file_read(spill->path.text, limit, out, NULL) != VKW_OK)
        vkw_buffer_clear(out);
    spill->written = out->size;
}

static enum vkw_code fetch_rest(const struct vkw_source *source, const struct vkw_hash *name,
                                size_t limit, struct spill *spill, struct vkw_buffer *out,
                                struct vkw_error *err)
{
    struct vkw_object_path path = vkw_object_path(&source->app, name);
    struct vkw_request request = {path.text, NULL, out, limit, NULL, on_growth, spill};
    spill->due = vkw_deadline_in_ms(SPILL_MS);
    enum vkw_code code = vkw_http_send(source->http, &request, err);
    if (code != VKW_OK && code != VKW_CORRUPT)
        spill_write(spill, VKW_VIEW(*out));
    return code;
}

static bool has_name(struct vkw_bytes bytes, const struct vkw_hash *name)
{
    struct vkw_hash actual = vkw_hash_of(bytes);
    return vkw_hash_equal(&actual, name);
}

static enum vkw_code fail_altered(const struct vkw_hash *name, struct vkw_error *err)
{
    return vkw_fail(err, VKW_CORRUPT, "object %.16s was altered: it does not match its hash",
                    vkw_hash_hex(name).text);
}

/* If a download that carried on turns out wrong, its kept start may be to blame: start afresh. */
static enum vkw_code fetch(const struct vkw_source *source, const struct vkw_hash *name,
                           size_t limit, struct spill *spill, struct vkw_buffer *out,
                           struct vkw_error *err)
{
    load_kept(spill, limit, out);
    if (out->size) {
        if (has_name(VKW_VIEW(*out), name))
            return VKW_OK;
        enum vkw_code code = fetch_rest(source, name, limit, spill, out, err);
        if (code == VKW_OK ? has_name(VKW_VIEW(*out), name) : code != VKW_CORRUPT)
            return code;
        unlink(spill->path.text);
        spill->written = 0;
        vkw_buffer_clear(out);
    }
    return fetch_rest(source, name, limit, spill, out, err);
}

enum vkw_code vkw_source_object(const struct vkw_source *source, const struct vkw_hash *name,
                                struct vkw_buffer *out, struct vkw_error *err)
{
    struct spill spill = {path_of(source, name)};
    VKW_TRY(fetch(source, name, VKW_BUNDLE_MAX, &spill, out, err));
    if (!has_name(VKW_VIEW(*out), name)) {
        unlink(spill.path.text);
        return fail_altered(name, err);
    }
    spill_write(&spill, VKW_VIEW(*out));
    return VKW_OK;
}

enum vkw_code vkw_source_manifest(const struct vkw_source *source, const struct vkw_hash *name,
                                  struct vkw_arena *arena, Vkw__Manifest **manifest,
                                  struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_source_object(source, name, &bytes, err));
    return vkw_manifest_parse(VKW_VIEW(bytes), &source->app, arena, manifest, err);
}

enum vkw_code vkw_source_list(const struct vkw_source *source, ProtobufCBinaryData name,
                              enum vkw_list_kind kind, struct vkw_arena *arena,
                              Vkw__BundleList **list, struct vkw_error *err)
{
    if (!name.len) {
        *list = vkw_message_create(&vkw__bundle_list__descriptor, arena);
        return *list ? VKW_OK : vkw_fail_memory(err);
    }
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_source_object(source, VKW_HASH_AT(name), &bytes, err));
    return vkw_list_parse(VKW_VIEW(bytes), kind, arena, list, err);
}

enum vkw_code vkw_source_download(const struct vkw_source *source,
                                  const Vkw__BundleList__Entry *entry, struct vkw_buffer *file,
                                  struct vkw_error *err)
{
    const struct vkw_hash *name = VKW_HASH_AT(entry->name);
    struct spill spill = {path_of(source, name)};
    vkw_buffer_clear(file);
    if (!vkw_buffer_reserve(file, (size_t)entry->size + 1))
        return vkw_fail_memory(err);
    enum vkw_code code = fetch(source, name, (size_t)entry->size, &spill, file, err);
    if (code == VKW_OK || code == VKW_CORRUPT)
        unlink(spill.path.text);
    return code == VKW_CORRUPT ? fail_altered(name, err) : code;
}

void vkw_source_keep(const struct vkw_source *source, const Vkw__BundleList__Entry *entry,
                     struct vkw_bytes file)
{
    struct spill spill = {path_of(source, VKW_HASH_AT(entry->name))};
    spill_write(&spill, file);
}

enum vkw_code vkw_entry_open(const Vkw__BundleList__Entry *entry, struct vkw_bytes file,
                             const struct vkw_signing_context *signing, struct vkw_bundle *bundle,
                             struct vkw_error *err)
{
    const struct vkw_hash *name = VKW_HASH_AT(entry->name);
    if (file.size != entry->size || (file.size <= HASH_TWICE_MAX && !has_name(file, name)))
        return fail_altered(name, err);
    enum vkw_code code = vkw_bundle_open(bundle, file, signing, err);
    if (code == VKW_OK)
        return vkw_field_is(entry->digest, &bundle->digest) ? VKW_OK : fail_altered(name, err);
    if (!has_name(file, name))
        return fail_altered(name, err);
    return vkw_wrap(err, code, "object %.16s", vkw_hash_hex(name).text);
}

enum vkw_code vkw_source_summary(const struct vkw_source *source,
                                 const Vkw__BundleList__Entry *entry, vkw_record_visit *visit,
                                 void *context, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) file = {0};
    VKW_AUTO(vkw_bundle) summary = {0};
    if (entry->summary.len != VKW_HASH_SIZE)
        return vkw_fail(err, VKW_CORRUPT, "a bundle has no summary");
    VKW_TRY(vkw_source_object(source, VKW_HASH_AT(entry->summary), &file, err));
    VKW_TRY(vkw_bundle_open(&summary, VKW_VIEW(file), NULL, err));
    return vkw_bundle_each(&summary, visit, context, err);
}
