/* Fossilize archives, in and out (docs/fossilize.md). A reader or writer is for one thread. */
#ifndef VKW_FOZ_FOZ_H
#define VKW_FOZ_FOZ_H

#include "lib/recipe/object.h"

#define VKW_FOZ_RECORD_MAX (64 * VKW_MIB) /* stored, and inflated */
#define VKW_FOZ_RECORDS_MAX (32U << 20)   /* in all the files of one reader */
#define VKW_FOZ_JSON_MEMORY (128 * VKW_MIB)
#define VKW_FOZ_JSON_DEPTH 32
#define VKW_FOZ_PROFILES_MAX 4096
#define VKW_FOZ_UNLINKED_PROFILES_MAX 16 /* for a pipeline that no link names */

/* A callback's failure ends the reading with its code. */
struct vkw_foz_sink {
    /* Comes after everything that it refers to. Records that differ only in what Vulkan ignores
     * give the same object again. */
    enum vkw_code (*object)(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                            struct vkw_error *err);
    /* Comes after both objects. */
    enum vkw_code (*use)(void *context, const struct vkw_hash *recipe,
                         const struct vkw_hash *profile, struct vkw_error *err);
    /* These two may be NULL. `total` is 0 while files are being added. */
    enum vkw_code (*progress)(void *context, uint64_t done, uint64_t total, struct vkw_error *err);
    void (*skipped)(void *context, const char *file, const char *why);
    void *context;
};

/* Of records. One that is in several places counts once, and then as repeated. */
struct vkw_foz_counts {
    uint64_t pipelines;
    uint64_t modules;
    uint64_t skipped;
    uint64_t repeated;
    uint64_t guessed; /* pipelines whose profile the archives do not tell */
};

/* Keeps 20 bytes for each record and 16 for each pipeline's link, and no payloads. */
struct vkw_foz_reader;

/* NULL when out of memory. */
struct vkw_foz_reader *vkw_foz_reader_create(const struct vkw_foz_sink *sink);
void vkw_foz_reader_destroy(struct vkw_foz_reader *reader);

/* Indexes one more archive. For another kind of file: VKW_INVALID or VKW_UNSUPPORTED, with a
 * message that says what it is, and the reader is as it was. */
enum vkw_code vkw_foz_reader_add_file(struct vkw_foz_reader *reader, const char *path,
                                      struct vkw_error *err);
enum vkw_foz_source {
    VKW_FOZ_NAMED,
    VKW_FOZ_FOUND,       /* in a folder */
    VKW_FOZ_READ_BEFORE, /* the sink gets only what the other files need of it, or add to it */
};

/* The same. But VKW_CONFLICT, unless it was named, for what belongs beside archives: an empty file,
 * a list of hashes, and what Mesa and Proton keep in this container. */
enum vkw_code vkw_foz_reader_add(struct vkw_foz_reader *reader, const char *path,
                                 enum vkw_foz_source source, struct vkw_error *err);
/* For pipelines whose profile the archives do not tell. The sink gets its name, and no object. */
void vkw_foz_reader_offer_profile(struct vkw_foz_reader *reader, const struct vkw_hash *profile);
/* `bytes` is borrowed for the reader's life. */
enum vkw_code vkw_foz_reader_add_bytes(struct vkw_foz_reader *reader, const char *name,
                                       struct vkw_bytes bytes, struct vkw_error *err);
/* Gives the sink everything that is whole, in all the archives together. Call it once. A bad record
 * is skipped with what needs it, and is no failure. */
enum vkw_code vkw_foz_reader_run(struct vkw_foz_reader *reader, struct vkw_foz_counts *counts,
                                 struct vkw_error *err);

/* Appends an archive to `out`, which the caller may drain between calls. */
struct vkw_foz_writer;

/* NULL when out of memory. */
struct vkw_foz_writer *vkw_foz_writer_create(struct vkw_buffer *out);
void vkw_foz_writer_destroy(struct vkw_foz_writer *writer);

/* Give each object once, after all that it refers to. VKW_UNSUPPORTED, and nothing is written, if
 * it has a struct that these headers lack. */
enum vkw_code vkw_foz_write_object(struct vkw_foz_writer *writer, struct vkw_bytes bytes,
                                   struct vkw_error *err);
/* After the recipe's object. */
enum vkw_code vkw_foz_write_use(struct vkw_foz_writer *writer, const struct vkw_hash *recipe,
                                const struct vkw_hash *profile, struct vkw_error *err);

#endif
