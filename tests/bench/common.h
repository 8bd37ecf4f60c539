/* What the benchmark's programs share. Any failure ends the program with a message. */
#ifndef VKW_BENCH_COMMON_H
#define VKW_BENCH_COMMON_H

#include "lib/net/client.h"
#include "lib/recipe/object.h"
#include "lib/util/arena.h"

/* For the calls inside MUST. */
extern struct vkw_error failure;

_Noreturn void die(const char *format, ...) VKW_PRINTF(1, 2);
#define MUST(call) ((call) == VKW_OK ? (void)0 : die("%s", failure.message))
/* Gives `memory` unless it is NULL. */
void *present(void *memory);
uint64_t number_from(const char *text);
uint64_t now_ns(void);
/* That of the daemon's first device. */
struct vkw_target default_target(struct vkw_client *client);

struct item {
    struct vkw_ref ref;
    struct vkw_bytes bytes;
    struct vkw_object object;
    uint64_t handle; /* for the program's use */
};

/* A whole Fossilize archive in memory. */
struct archive {
    struct item *items;
    size_t item_count;
    size_t *pipelines; /* indexes of items */
    size_t pipeline_count;
    struct item *profile; /* the first pipeline's */
    struct vkw_map indexes;
    struct vkw_arena arena;
};

void archive_load(struct archive *archive, const char *path);
struct item *archive_find(const struct archive *archive, const struct vkw_hash *name);

#endif
