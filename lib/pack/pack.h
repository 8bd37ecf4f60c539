/* Packs: immutable, indexed, checksummed files of blobs and identifiers for one target.
 *
 * The index is a hash table on disk, so opening a pack costs the same at any size and a lookup is
 * one read. Packs are read with pread, never through a mapping: a file that is cut or unreadable
 * under a mapping raises SIGBUS, and code inside a game may not catch signals. Every slot and every
 * blob has its own checksum, checked on each read. docs/formats.md specifies the bytes.
 *
 * Reading is thread-safe. A list of packs is searched in order, so put the newest first. */
#ifndef VKW_PACK_PACK_H
#define VKW_PACK_PACK_H

#include "lib/recipe/object.h"
#include "lib/recipe/target.h"
#include "lib/util/file.h"

struct vkw_pack {
    int fd;
    uint64_t id;            /* for the owner's use */
    struct vkw_hash signer; /* the builder's key; zero for the daemon's own workers */
    uint64_t size;
    uint64_t slots_offset;
    uint64_t home_count;
    uint64_t slot_count;
    uint64_t entry_count;
    struct pack_slot *index; /* a copy that spares searches their read, or NULL */
};

/* Checks the header. The descriptor stays the caller's to close. VKW_CORRUPT for a damaged or cut
 * file or one of another target, VKW_UNSUPPORTED for a newer format. */
enum vkw_code vkw_pack_open(int fd, const struct vkw_hash *target, struct vkw_pack *pack,
                            struct vkw_error *err);

uint64_t vkw_pack_index_size(const struct vkw_pack *pack);
/* Sets `index`, which is the caller's to free. If that fails, searches go on reading the file. */
void vkw_pack_load_index(struct vkw_pack *pack);

/* Where a blob is. Many entries can name one blob: they then have one `offset` and `checksum`. */
struct vkw_blob_entry {
    const struct vkw_pack *pack;
    struct vkw_variant variant;
    bool exact;
    uint32_t cost_us; /* the CPU time that this recipe added to compiling the blob */
    uint64_t offset;
    uint64_t checksum;
    uint32_t stored_size;
    uint32_t size;
};

struct vkw_blob_choices {
    struct vkw_blob_entry entries[4]; /* those of the profile first, then the nearest others */
    size_t count;
    bool damaged; /* an index was unreadable where the recipe would be */
};

void vkw_packs_find_blobs(const struct vkw_pack *packs, size_t count, const struct vkw_hash *recipe,
                          struct vkw_variant variant, struct vkw_blob_choices *choices);
/* The same first choice, for less: it searches no further than the first pack with a blob of this
 * profile, and then returns true, as there may be more choices than it gives. */
bool vkw_packs_find_best_blob(const struct vkw_pack *packs, size_t count,
                              const struct vkw_hash *recipe, struct vkw_variant variant,
                              struct vkw_blob_choices *choices);
bool vkw_packs_find_identifier(const struct vkw_pack *packs, size_t count,
                               const struct vkw_hash *module, struct vkw_identifier *identifier);
bool vkw_packs_find_module(const struct vkw_pack *packs, size_t count,
                           const struct vkw_identifier *identifier, struct vkw_hash *module);

/* Memory for reading blobs, worth keeping between reads. Starts as {0}. For one thread at a time.
 */
struct vkw_blob_reader {
    struct ZSTD_DCtx_s *zstd;
    struct vkw_buffer stored;
    struct vkw_buffer plain;
};

void vkw_blob_reader_finish(struct vkw_blob_reader *reader);
/* `blob` lasts until the reader's next use. With a NULL `blob`, only checks. VKW_CORRUPT on damage.
 */
enum vkw_code vkw_blob_read(struct vkw_blob_reader *reader, const struct vkw_blob_entry *entry,
                            struct vkw_bytes *blob, struct vkw_error *err);

struct vkw_pack_health {
    uint64_t blobs;
    uint64_t damaged;
};

/* Reads and checks everything. */
struct vkw_pack_health vkw_pack_scrub(const struct vkw_pack *pack);

/* Blobs go to a temporary file as they come, and 64 bytes an entry stay in memory. For one thread
 * at a time. After a failure, the only thing left to do is to destroy it. */
struct vkw_pack_writer;

/* `signer` may be NULL. */
enum vkw_code vkw_pack_writer_create(const char *folder, const struct vkw_hash *target,
                                     const struct vkw_hash *signer, struct vkw_pack_writer **writer,
                                     struct vkw_error *err);
void vkw_pack_writer_destroy(struct vkw_pack_writer *writer);
/* Of two entries with one key and variant, the later stays. Equal blobs are stored once. */
enum vkw_code vkw_pack_add_blob(struct vkw_pack_writer *writer, const struct vkw_hash *recipe,
                                struct vkw_variant variant, uint32_t cost_us, struct vkw_bytes blob,
                                struct vkw_error *err);
/* A further entry for the blob that was added last. */
enum vkw_code vkw_pack_share_blob(struct vkw_pack_writer *writer, const struct vkw_hash *recipe,
                                  struct vkw_variant variant, uint32_t cost_us,
                                  struct vkw_error *err);
/* Can be looked up both ways. */
enum vkw_code vkw_pack_add_identifier(struct vkw_pack_writer *writer, const struct vkw_hash *module,
                                      const struct vkw_identifier *identifier,
                                      struct vkw_error *err);
/* Makes vkw_pack_add_packs pass over a recipe's blob for this profile, or with a zeroed `variant` a
 * module's identifier. */
enum vkw_code vkw_pack_leave_out(struct vkw_pack_writer *writer, const struct vkw_hash *recipe,
                                 struct vkw_variant variant, struct vkw_error *err);
/* Streams in all that is whole in `packs`, the first one's entry winning, and equal blobs once.
 * For a new writer only, and nothing may be added afterwards. */
enum vkw_code vkw_pack_add_packs(struct vkw_pack_writer *writer, const struct vkw_pack *packs,
                                 size_t count, struct vkw_error *err);
/* About how large the file would be now. */
uint64_t vkw_pack_writer_size(const struct vkw_pack_writer *writer);
/* Whether it is time to commit and start another. */
bool vkw_pack_writer_is_full(const struct vkw_pack_writer *writer);
/* Writes the index and makes the pack durable at `path`, read-only. */
enum vkw_code vkw_pack_writer_commit(struct vkw_pack_writer *writer, const char *path,
                                     struct vkw_error *err);

#endif
