/* The container: a header, then records. Nothing here trusts the bytes. */
#ifndef VKW_FOZ_ARCHIVE_H
#define VKW_FOZ_ARCHIVE_H

#include "lib/foz/format.h"

/* Starts with a name and an fd of -1, and with `bytes` if it is not the file of that name. */
struct foz_archive {
    char *name;
    struct vkw_bytes bytes;
    bool in_memory;
    int fd; /* opened again when needed, as there may be more files than descriptors */
    uint64_t size;
    bool companion; /* it failed the check as a file that belongs beside archives */
};

/* What reading needs from one record to the next. Starts as {0}. */
struct foz_scratch {
    struct libdeflate_decompressor *inflater;
    json_tokener *tokener;
    struct vkw_buffer window; /* the part of a file that was read last */
    const char *window_of;
    uint64_t window_at;
    struct vkw_buffer inflated;
};

void foz_scratch_finish(struct foz_scratch *scratch);
void foz_archive_close(struct foz_archive *archive);

/* Sets the size, and checks that it is an archive of pipelines, or says what else it is. */
enum vkw_code foz_archive_check(struct foz_archive *archive, struct foz_scratch *scratch,
                                struct vkw_error *err);

struct foz_place {
    uint64_t offset;
    uint64_t tag; /* UINT64_MAX if it is larger */
    uint64_t hash;
};

/* Finds the record at `*at`, and moves past it. VKW_CORRUPT where there is none: `*at` then moves
 * to the next header that looks right, or to the end. */
enum vkw_code foz_archive_next(struct foz_archive *archive, struct foz_scratch *scratch,
                               uint64_t *at, struct foz_place *place, struct vkw_error *err);

/* Checks, inflates and parses a record. The caller frees `record`. `tail` lasts until the next call
 * with this scratch. */
enum vkw_code foz_archive_load(struct foz_archive *archive, struct foz_scratch *scratch,
                               uint64_t offset, json_object **record, struct vkw_bytes *tail,
                               struct vkw_error *err);

#endif
