/* Where the records of several archives are, and which application used which pipeline. */
#ifndef VKW_FOZ_INDEX_H
#define VKW_FOZ_INDEX_H

#include "lib/foz/archive.h"

#define FOZ_POSITION_BITS 48

struct foz_entry {
    uint64_t hash;
    uint64_t position : FOZ_POSITION_BITS; /* in all the files, end to end */
    uint64_t tag : 8;
    uint64_t state : 8; /* starts as 0, and is the reader's */
};

struct foz_file {
    struct foz_archive archive;
    uint64_t start;
    bool read_before;
    bool names_application;
    uint64_t application; /* the hash in its name */
    uint64_t bucket;      /* 0 outside one */
    size_t first_held;    /* among the index's `held_applications` */
    size_t held_count;
};

struct foz_link {
    uint64_t hash;
    uint16_t tag;
    uint16_t read_before;
    uint32_t application; /* an index into `applications` */
};

struct foz_index {
    struct vkw_foz_sink sink;
    struct foz_scratch scratch;
    struct vkw_buffer files;
    size_t files_open;
    struct vkw_buffer entries; /* in the files' order */
    uint32_t *sorted;          /* indexes of entries, by tag, hash and position */
    struct vkw_buffer links;
    struct vkw_buffer applications;      /* the hashes that links name */
    struct vkw_buffer held_applications; /* the hashes of those that files hold */
    struct vkw_map application_numbers;
    uint64_t skipped;
};

void foz_index_init(struct foz_index *index, const struct vkw_foz_sink *sink);
void foz_index_finish(struct foz_index *index);
/* `bytes` is NULL for the file of that name. */
enum vkw_code foz_index_add(struct foz_index *index, const char *name,
                            const struct vkw_bytes *bytes, enum vkw_foz_source source,
                            struct vkw_error *err);
/* Counts a record as skipped, and tells the sink. */
void foz_index_skip(struct foz_index *index, const struct foz_file *file, const char *why);

/* After the last file, and before any of the calls below. */
enum vkw_code foz_index_sort(struct foz_index *index, struct vkw_error *err);

static inline size_t foz_index_size(const struct foz_index *index)
{
    return index->entries.size / sizeof(struct foz_entry);
}

static inline struct foz_entry *foz_index_entry(const struct foz_index *index, size_t number)
{
    return (struct foz_entry *)index->entries.data + number;
}

/* The numbers of the entries that are copies of one record, in the files' order. */
struct foz_copies {
    const uint32_t *numbers;
    size_t count;
};

struct foz_copies foz_index_find(const struct foz_index *index, enum foz_tag tag, uint64_t hash);
/* A pipeline's links, one for each application. */
const struct foz_link *foz_index_links(const struct foz_index *index, const struct foz_entry *entry,
                                       size_t *count);
struct foz_file *foz_index_file(const struct foz_index *index, const struct foz_entry *entry);
/* As foz_archive_load. */
enum vkw_code foz_index_load(struct foz_index *index, const struct foz_entry *entry,
                             json_object **record, struct vkw_bytes *tail, struct vkw_error *err);

#endif
